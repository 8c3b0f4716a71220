"""Cuts long compiled work into calls of about a second, as a call cannot be interrupted."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdg._src.base import waiting
from jaxdg._src.xla.jit import cached_jit, is_little, is_transforming

T = TypeVar("T")
SLICE_SECONDS = 1.0
_MOST_GROWTH = 32  # From one slice to the next. A very short slice says little of the pace.
_LONG_SEARCH = 60.0  # Seconds. The searches that have a budget take up to about so long.


class SliceSize:
    """Finds by the clock how much work, in any unit, one slice can do.

    Args:
        amount: That of the first slice.
        setups_a_slice: A slice may also last so many times as long as the quickest one. That keeps
            the cost of setting up small beside the work, where it is itself long.

    Attributes:
        quickest: The seconds of the quickest slice so far. Setting one up takes no longer.
    """

    def __init__(self, amount: float, setups_a_slice: float = 0) -> None:
        self.amount, self._setups, self.quickest = amount, setups_a_slice, math.inf

    def note(self, amount: float, seconds: float, is_used_up: bool = True) -> None:
        """Learns from a slice that was allowed so much work, and either did it all or ended."""
        self.quickest = min(self.quickest, seconds)
        wanted = max(SLICE_SECONDS, self._setups * self.quickest)
        if is_used_up or seconds > wanted:
            self.amount = amount * min(wanted / max(seconds, 1e-9), _MOST_GROWTH)


def in_slices(
    advance: Callable[[Any, T, Any, Any], T],
    data: Any,
    state: T,
    steps: int,
    advice: str = "",
    numbers_a_step: float = math.inf,
) -> T:
    """Returns `advance(data, state, 0, steps)`. Outside a transformation, Ctrl-C can stop it.

    Args:
        advance: A module's own function, which makes the steps from `start` up to `stop`.
        data: A pytree of all else that it reads.
        state: The state before the first step.
        steps: Their number.
        advice: How to avoid the work. With that, it warns if the pace shows over a minute to go.
        numbers_a_step: About how many numbers a step touches. Little work is not optimised.
    """
    if is_transforming():
        return advance(data, state, 0, steps)
    size, start, data = SliceSize(1), 0, jax.device_put(data)
    timed = functools.partial(_advance.timed, skip_optimisation=is_little(steps * numbers_a_step))
    with waiting.announced("Searching") as work:
        while start < steps:
            stop = min(steps, start + max(1, int(size.amount)))
            state, seconds = timed(advance, data, state, np.int64(start), np.int64(stop))
            size.note(stop - start, seconds)
            # The first call may also load a library, such as LAPACK, so it does not show the pace.
            if advice and start > 0 and seconds > SLICE_SECONDS / 2:
                work.foresee(seconds * (steps - stop) / (stop - start), advice, _LONG_SEARCH)
            start = stop
    return state


def _steps(advance: Any, data: Any, state: T, start: Any, stop: Any) -> T:
    return advance(data, state, start, stop)


_advance = cached_jit(_steps, static_argnums=0)
