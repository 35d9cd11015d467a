"""Fitting the laws of motion."""
