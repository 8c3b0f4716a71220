"""Plan shards, run them, store and summarise the results."""
