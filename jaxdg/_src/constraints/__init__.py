"""Which sets may be played."""
