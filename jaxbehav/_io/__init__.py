"""The readers of tracks, labels and facts, and `save` and `load`."""
