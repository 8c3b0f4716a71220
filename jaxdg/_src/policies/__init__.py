"""DG-ETC, RGL, and the interfaces for other algorithms."""
