"""The likelihood that allows for switches between rows."""
