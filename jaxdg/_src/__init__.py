"""The private implementation. Nothing here is a stable interface."""
