"""Pytrees, precision, argument checks and random streams."""
