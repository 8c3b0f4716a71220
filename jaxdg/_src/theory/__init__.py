"""Hardness, bounds, the mean-field prediction and probing."""
