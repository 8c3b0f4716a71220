"""Makes a long batch on CPU narrower, so that its first runs end sooner.

The runs of a batch end together, and until then a kill would lose them all. But a pass of a
compiled loop has a cost of its own, whatever the width, so a narrow batch is less efficient.
"""

import math

from jaxdg._src.sweep import sizes
from jaxdg._src.sweep.shards import PausedBatch
from jaxdg._src.sweep.sizes import Shape

# The seconds that a batch of a stored sweep may take: until the first runs are stored, and after.
FIRST_PATIENCE, PATIENCE = 12.0, 45.0
_MINUTE = 60.0
# Under so many runs a pass's own cost may matter, so a width is then timed again at each quarter.
_NARROW, _MOST_A_STEP = 16, 4
_NEARLY = 0.75  # A batch stays whole if this share of it is affordable, as slices' times vary.
_COMPILING_SECONDS = 5.0  # A new width must save more than this.


def narrower(shape: Shape, paused: PausedBatch, whole: float | None, patience: float) -> Shape:
    """Returns the shape in which to go on with the first runs of a paused batch.

    Args:
        shape: The batch's, with its padding.
        paused: The batch.
        whole: The seconds that it would take from start to end, or None if its pace is not steady.
        patience: The seconds that a batch may take.
    """
    width, real = math.prod(shape), (len(paused.rows), len(paused.columns))
    left = paused.seconds if whole is None else whole * (1 - paused.reached.share)
    if left > patience:
        least = min(_NARROW, width / _MOST_A_STEP)
        wanted = max(_affordable(width, paused, whole, patience), least)
        if wanted < _NEARLY * width and (runs := sizes.power_of_two_within(wanted)) < math.prod(
            real
        ):
            return sizes.within(runs, real)
    without_padding = len(paused.rows), sizes.rounded_up(len(paused.columns))
    saved = left * (1 - math.prod(without_padding) / width)
    return without_padding if saved > _COMPILING_SECONDS else shape


def _affordable(width: int, paused: PausedBatch, whole: float | None, patience: float) -> float:
    """Returns how many runs a batch should have, whose time is a fixed part and a part for each.

    Where the fixed part alone passes a minute, so does a single run. The batch may then take three
    times as long as that.
    """
    if whole is None:
        return 0
    fixed = 0.0
    if paused.wider is not None:
        wider, wider_whole = paused.wider
        fixed = max(0, whole - width * (wider_whole - whole) / (wider - width))
    if fixed >= whole:  # The wider batch was no slower.
        return width
    allowed = max(patience - fixed, fixed / 2) if fixed < _MINUTE else 2 * fixed
    return width * allowed / (whole - fixed)


def after_a_whole_batch(shape: Shape, seconds: float, patience: float) -> Shape:
    """Returns the shape of the next batches, once one that cannot be paused has taken so long."""
    if seconds <= max(patience, PATIENCE):
        return shape
    return sizes.within(sizes.power_of_two_within(math.prod(shape) * PATIENCE / seconds), shape)
