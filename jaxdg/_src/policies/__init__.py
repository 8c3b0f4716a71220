"""DG-ETC, its variants and baselines, and the interfaces for other algorithms."""
