"""What a table of unknown origin means. Each guess from a name is checked against the data."""
