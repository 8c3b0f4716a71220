"""The counters of `leap`'s random streams, all in one place so that none is used twice.

A stream gives one draw and one child stream for each counter, and the two are independent. Each
heading names a stream. Draws that are numbered from 0 stay under 2**30, where the next ones start.
"""

from jax import Array

# A run's stream. Its draws order the items, if the order is random. Its children:


def law_of(item: Array) -> Array:
    """Returns the counter of the stream that estimates an item's law."""
    return item


# These lie past those of any item. The siblings of the last are the items' streams.
COMMIT_LAW, REGRET_RESIDUALS, SHORT_COMMIT, CURVE, ITEMS = ((1 << 32) + k for k in range(5))
# On a changing function, the first plays the blocks that a change cuts. The second has a child for
# each phase's first round, which serves that phase as a run's stream.
CUT_BLOCKS, PHASES = ((1 << 32) + k for k in range(5, 7))
REPLAY = 1 << 33  # `expected_regret` plays the run again on this one, with its errors put right.

# The stream of an item's law. Its own draws are sets for a noise that looks at them. Its children:
SAMPLED_PREFIXES, SETTLING, MORE_PREFIXES = range(3)

# The stream for settling. Its draws:
PATH_SHIFT, FIRST_PATH = 1, 2

# An item's stream. Its draws from 0 move the walk: `walls` takes one to open and DRAWS_A_MOVE for
# each move, and `crossing` takes three for its bracket and one for each halving.
OPENING, FIRST_MOVE, DRAWS_A_MOVE = 0, 1, 3
BRACKET_START, BRACKET_LIMIT, BRACKET_END, FIRST_HALVING = range(4)
FOR_SQUARES = 1 << 30  # Added to any of those, for a rule that reads variances.
ROUNDING_TAU = 1 << 32
COIN, WHICH_TILT, IS_TILTED = ((1 << 41) + k for k in range(3))  # Two are `expected_regret`'s.
# Its children:
SLOT_WALK, SHAPE_BLOCKS = range(2)

# The slot walk has a child for each τ at which a pass starts. Its draws are the slots' normal sums.
# Its children, which serve the stream of SHAPE_BLOCKS too:
REAL_SETS, REAL_REWARDS = range(2)
COIN_HEADS, OTHER_COINS, NORMAL_NOISE, MEAN_REWARDS, NONZERO_GAINS, POSITIVE_GAINS = range(2, 8)
# Where a noise is pooled for each outcome of a prefix, this and MEAN_REWARDS have a child for each.
OUTCOME_COUNTS = 8

# The curve's stream. Its draws are the bridges. Its child:
CUT_OFF_SETS = 0
