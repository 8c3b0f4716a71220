"""Pytrees, precision, argument checks, and the calling of users' methods."""
