"""What a run had to take for granted, and how that is said.

`leap` and the theory rest on three assumptions:

1. The region where the rule stops moves smoothly with τ.
2. Sums of blocks are near normal, as far out as matters.
3. The gains' variance is known.

Where a cell's facts do not show one to hold, a run takes an exact way for as long as it can afford
to, and `Assumed` says if it then had to give up.
"""

import warnings
from typing import Any, NamedTuple


class Assumed(NamedTuple):
    """What a run took for granted in the end, each as a boolean."""

    smooth_rule: Any = False
    normal_sums: Any = False
    known_variance: Any = False


# What a result's `approximate` says for each. Stores hold these texts.
MARKS = Assumed(
    smooth_rule="there were too many blocks to test the rule after each, so it was taken to be "
    "smooth in τ, and a stop may have been missed",
    normal_sums="there were too many blocks to draw one by one, so sums of rare events were taken "
    "to be normal",
    known_variance="the variance that the rule sees was estimated, and may be off by over 1%",
)
_REMEDIES = Assumed(
    smooth_rule="lower the policy's max_blocks, or use engine 'batch'",
    normal_sums="define the noise's sample_mean and use a rule without variances, or use 'batch'",
    known_variance="use engine 'batch', or define moments in the function's LocalGains and use a "
    "noise with one variance, such as Gaussian",
)


def marks_of(assumed: Assumed) -> list[str]:
    """Returns the texts for what was assumed."""
    return [mark for mark, flag in zip(MARKS, assumed, strict=True) if flag]


def warn_of_mark(mark: str, subject: str, stacklevel: int) -> None:
    """Warns that something is approximate, and says what to do about it."""
    remedy = dict(zip(MARKS, _REMEDIES, strict=True)).get(mark, "run it again in a new folder")
    warnings.warn(
        f"{subject} approximate: {mark}. To avoid that, {remedy}.", stacklevel=stacklevel + 1
    )


def warn_of_assumed(assumed: Assumed, subject: str) -> None:
    """Warns of each thing that was assumed, at the line that called the caller."""
    for mark in marks_of(assumed):
        warn_of_mark(mark, subject, stacklevel=3)
