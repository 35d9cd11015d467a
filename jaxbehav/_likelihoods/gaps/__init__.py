"""The gap likelihood, which allows for any number of switches between two rows."""
