"""The regression of what animals draw on entering a state."""
