"""Compiles programs, and keeps them on disk for the next process."""
