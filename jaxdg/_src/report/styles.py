"""Gives each policy a colour, a marker and a dash of its own, so that any one of them tells it."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

from jaxdg._src.policies.registry import policy_options

# Okabe and Ito's colours, which most colour-blind readers can tell apart, without their yellow, and
# then eight of Tol's muted ones. The lists' lengths share no factor, so pairs seldom recur.
_COLOURS = ["#0072B2", "#009E73", "#56B4E9", "#D55E00", "#CC79A7", "#E69F00", "#444444"]
_COLOURS += ["#882255", "#999933", "#332288", "#CC6677", "#44AA99", "#AA4499", "#117733", "#DDCC77"]
_MARKERS = "o^<sDpvP*Xh>d"
_DASHES = [(), (7, 2, 1, 2), (2, 2), (5, 2), (1, 1.5), (5, 2, 1, 2, 1, 2), (11, 3)]
_DASHES += [(3, 1, 1, 1), (7, 1), (9, 2, 3, 2), (4, 5)]
_DASHES += [(1, 4), (1, 1, 1, 4), (3, 1, 3, 4), (12, 2, 1, 2, 1, 2), (2, 1)]
_FILLS = ["full", "left", "bottom", "right", "top"]
_SWEEPS_REMEMBERED = 64  # More than one paper draws from.


@functools.lru_cache(maxsize=_SWEEPS_REMEMBERED)
def policies_drawn(experiment: str) -> dict[str, None]:
    """Returns the names drawn so far from datasets with this record, for the caller to add to.

    A join keeps only its first sweep's record. This list keeps the others' policies in one order,
    and so in one style, whichever of them a figure shows.
    """
    return {}


def policy_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Returns each policy's style. A built-in's is fixed, and the others take the rest in turn."""
    numbers = {name: k for k, name in enumerate(policy_options())}
    free = itertools.count(len(numbers))
    return {
        name: _style(numbers[name] if name in numbers else next(free))
        for name in dict.fromkeys(names)
    }


def _style(number: int) -> dict[str, Any]:
    dashes = _DASHES[number % len(_DASHES)]
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": (0, dashes) if dashes else "-",
    }


def instance_style(number: int) -> dict[str, Any]:
    """Returns what tells instances apart where they must share one pair of axes."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "fillstyle": _FILLS[number % len(_FILLS)],
        "markerfacecoloralt": "black",
    }
