"""Fitting a model with hidden states, and decoding them."""
