"""Results on disk: their layout, identity, checksums, growth and merging."""
