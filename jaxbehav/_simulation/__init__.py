"""`simulate`, `expectation` and the master equation."""
