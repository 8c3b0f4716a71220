"""The law of each item's blocks in turn, for any function and noise. The means are always exact."""
