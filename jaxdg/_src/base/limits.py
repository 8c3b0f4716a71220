"""The stated limits. This module imports nothing, so the command line can read it at once."""

MAX_HORIZON = 10**15  # Round counts stay exact in float64.
MAX_EPOCH = 1e100  # The longest horizon that `Anytime` tells a policy. Its cube is still finite.
MAX_ENUMERATED_ITEMS = 24
MAX_ITEMS = 1_000_000
MAX_SEEDS = 10**8
MAX_GRID_POINTS = 10**6
MAX_CHECKPOINTS = 10_000
MAX_QUANTITIES = 100  # Of one policy. Each is an array of its own in a store.
MAX_FUNCTIONS, MAX_CHANGES = 1_000, 1_000_000  # In a changing function, and in its list of changes.
# Of an influence function. It keeps a bit for each pair of nodes in each world, here 256 MB, and a
# run may hold a number for each node in each world, here 128 MB.
MAX_PAIRS_BY_WORLDS, MAX_NODES_BY_WORLDS = 2**31, 2**24
MAX_FILE_BYTES = 2**30  # After decompression.
