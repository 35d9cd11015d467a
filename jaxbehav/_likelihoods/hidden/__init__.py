"""Hidden states, seen through measurements."""
