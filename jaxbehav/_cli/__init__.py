"""The `jaxbehav` command, which reads files, calls `analyze` and prints."""
