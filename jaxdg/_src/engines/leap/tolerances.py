"""Every tolerance of `leap`, with its reason. docs/leap.md is a guide to the files."""

# Reach.

# Standard deviations kept between a leap and any boundary that it does not watch. A normal sum goes
# further with a chance of 4e-11.
Z = 6.5
# The stretches into which a span is cut, evenly on a log scale. With the first, each is tested on a
# reach at most twice too wide. The second does for UpdExp's concave margin, and as a first try.
RUNGS, FEW_RUNGS = 24, 8
INNER_POINTS = 0.4  # Of the reach: 2.6 deviations, so they meet a small region where walks do go.

# When sums are normal.

# A sum on a lattice is smooth once its variance is this many steps squared. Its largest atom is
# then 1.2%, and its skewness at most 1/32.
LATTICE_VARIANCE = 1024
LARGEST_SKEWNESS = 1 / 16  # It moves the distribution function by skewness/15, or 0.4%.
FEWEST_JUMPS = 64  # The jumps that a sum must hold. Its excess kurtosis is then under 1/64.
FEWEST_FOR_VARIANCES = 512  # A sample variance has a skewness of √(8/τ), which is then 1/8.
NEGLIGIBLE_SHARE = 1e-6  # A part of the variance this small moves a sum by 0.001 deviations.
# Variances under these times c² are rounding: the noise's comes from a difference of squares, and
# the prefix's from squares of differences, unless it was added to the noise's.
NOISE_ROUNDING, PREFIX_ROUNDING = 1e-14, 1e-24
SHORT_RUN = 10**5  # With fewer rounds, the regret of a few blocks shows, so it is drawn for real:
FEW_BLOCKS = 256  # that of stretches with up to this many blocks or rounds.

# Slots.

SLOTS = 64  # In one pass. More would be wasted on the many items that stop within a few blocks.
# Near a boundary, the rule is tested every τ/RESOLUTION blocks. By Siegmund's correction, that
# moves the boundary by 0.58/√RESOLUTION, or 0.013, standard deviations.
RESOLUTION = 2048
# The most blocks that are drawn one by one: about 0.5 s for an item, and 2 s for a run.
SINGLE_BLOCKS_AN_ITEM, SINGLE_BLOCKS_A_RUN = 1 << 22, 1 << 24
# A real block that must evaluate f costs about 0.1 µs for each item of f. A run may spend some
# seconds on such items, and every item gets the blocks that are single in any case.
EVALUATED_ITEMS_A_RUN, FEWEST_EVALUATED_BLOCKS = 1 << 26, 2 * RESOLUTION
TABULATED_COINS = 10  # Up to so many, their outcomes are evaluated once for all real blocks.
COUNTED_COINS = 4  # Those with the largest effects have their heads counted exactly.
# Up to so many, a noise that sees the set is pooled for each of their outcomes. Those 64 draws for
# a slot cost less than the thousands of real blocks that they stand for.
POOLED_COINS = 6
ALL_COUNTED = 1 - 1e-9  # They then hold all of a variance, but for rounding.
FLIPPED_UP_TO = 64  # Items, each flipped in turn to find its effect. Past that, a gradient does it.
# A part of the variance that may be left out to keep a lattice. It is 1% of a standard deviation.
MINOR_SHARE = 0.02
SHAPE_BLOCKS = 256  # They give the gains' third and fourth moments, which only spread τ.
HALVINGS_IN_A_SLOT = 32  # They leave one block of a slot at τ = 1e13.

# A stop in one draw.

# The most that a block's standard deviation may be, as a share ε of g. The series for the stop's
# law then errs by about ε⁴, or 1e-4, standard deviations.
NOISIEST_BLOCK = 0.1
FEWEST_BLOCKS_OF_SPREAD = 4  # τ's standard deviation. The last overshoot is then stationary.
NEGLIGIBLE_BEND = 1e-3  # The mean by which ℓ* may leave its tangent, in standard deviations.

# Walls.

ARRIVAL_DEVIATIONS = 4.5  # A move's span lets all but 3e-6 of the walks arrive. The rest move on.
LAST_STRETCH_SHARE = 2e-3  # The last stretch is replaced by its mean once it is this part of τ,
LAST_STRETCH_BLOCKS = 32  # if τ's standard deviation is at least this many blocks,
LAST_STRETCH_SPREAD = 1 / 4  # and under this share of τ, so that the wall is nearly straight.
LEAST_DISTANCE = 1e-60  # A walk that rounding has put on its wall is taken to be just inside.
FLAT_WALL = 1e-13  # The walk runs along a wall whose variance is this small a part: by rounding.

# Halving.

WIDEST_SPREAD = 0.1  # The most that τ's standard deviation may be, as a share of τ.
# The same where the rule has steps. A crossing is not moved back, lest it pass one, so its
# mean is late by half of this, in standard deviations.
WIDEST_SPREAD_WITH_STEPS = 0.01
TILT = 2.0  # Standard deviations by which the walk is moved, to see how τ responds.
# The bracket's half width, in τ's standard deviations. It must start clear of the reach: a box
# whose corners are √2·Z out, taken up to 1.7 times too wide.
BRACKET_DEVIATIONS = 2.5 * Z
MOST_ROOM = 0.9  # The most that it may be, as a share of √τ, so that its start is positive.
# Added to the half width, as a share of τ. It is well over the error in the mean walk's stop.
LEAST_BRACKET = 0.004
AIMING_HALVINGS, AIMING_SECANTS = 16, 5  # Either finds that stop to about 3e-5 of τ.
# A bracket this short beside τ is crossed in a straight line, which loses 0.1% of τ's variance.
STRAIGHT_SHARE = 1 / 160
FINEST_BRACKET = 0.02  # Halving ends at this share of τ's standard deviation.
PAST_THE_CAP = 3  # That stop is sought up to so many caps, as real walks may stop earlier.
MISS_WEIGHT = 8  # A margin that the secants leave off 0 counts as spread, so that slots take over.
# The shares of τ by which a stop is put off, in search of one that passes the rule's own test. The
# least is one block at τ = 1e12, and each is twice the last.
LATER_SHARES = (0.0, *(2.0**-k for k in range(41)))

# Regret.

# A direction in which the gains vary by less than these times c, and times the other direction's
# deviation, is rounding: the square root of a variance's. Regret is not regressed on it.
FLAT, FLAT_BESIDE_ANOTHER = 1e-9, 1e-6

# Variances.

PATHS = 32  # The prefixes from which second moments are estimated, each to about 25%.
VARIANCE_ERROR = 0.01  # The standard error allowed, relatively, in a variance that a rule reads.
PREFIXES_AT_ONCE = 64
MOST_ENUMERATED_COINS = 12  # Sampling would need more prefixes than their 4,096 outcomes.
# The most prefixes that are sampled for an item, and the most numbers that those of a run may
# touch, which takes about a second.
MOST_PREFIXES, MOST_NUMBERS_A_RUN = 1 << 16, 1 << 30
UNSEEN_EVENTS = 3  # What n samples have missed has a chance under 3/n, with 95% confidence.
NO_EFFECT = 1e-12  # A coin's mean effect on a gain is rounding under this times c.
