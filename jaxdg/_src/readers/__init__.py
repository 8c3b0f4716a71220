"""Instance and experiment files."""
