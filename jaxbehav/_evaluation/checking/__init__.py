"""`check`: the switches that a fit expects, against those that happened."""
