"""The leap engine: draws the sums of many blocks at once, so that its cost is flat in T."""
