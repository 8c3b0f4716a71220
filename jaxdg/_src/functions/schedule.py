"""Which function each round of a run plays. Phase k plays function k modulo their number.

Rounds are whole floats that count from 0. The methods serve NumPy and traced arrays alike.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import Module


class Schedule(Module):
    """The phases of one run.

    Attributes:
        functions: How many functions take turns, a Python int.
        offset: float[], the rounds that were played before round 0, as before a restart.
    """

    functions: int
    offset: Any

    def _phase_at(self, t: Any) -> Any:
        """Returns the number of the phase that holds a round, counted without the offset."""
        raise NotImplementedError

    def _start_of(self, phase: Any) -> Any:
        """Returns a phase's first round. That of the phase after the last is infinite."""
        raise NotImplementedError

    def _rounds_before(self, phase: Any) -> Any:
        """Returns how many rounds a phase's function has had in earlier phases."""
        raise NotImplementedError

    def most_phases(self, horizon: Any) -> float:
        """Returns a bound on the number of phases within a horizon. It may be infinite."""
        raise NotImplementedError

    def after(self, rounds: Any) -> Self:
        """Returns the schedule of what follows so many rounds."""
        return self._replace(offset=self.offset + rounds)

    def function_at(self, t: Any) -> Any:
        """Returns the number of the function that each round plays."""
        return self._phase_at(self.offset + t) % self.functions

    def next_change(self, t: Any) -> Any:
        """Returns the first round of the phase that follows round t's. It may be infinite."""
        return self._start_of(self._phase_at(self.offset + t) + 1) - self.offset

    def changes_within(self, horizon: float, most: int) -> list[int] | None:
        """Lists the rounds within a horizon after which a phase ends, or None if there are more."""
        changes = [0]
        while (change := self.next_change(changes[-1])) < horizon:
            if len(changes) > most:
                return None
            changes.append(int(change))
        return changes[1:]

    def rounds_of(self, function: Any, start: Any, end: Any) -> Any:
        """Counts the rounds, from `start` up to but not including `end`, that play a function."""
        xp = _arrays(self, function, start, end)

        def until(t: Any) -> Any:
            now = self._phase_at(t)
            latest = now - (now - function) % self.functions  # The function's own latest phase.
            own = xp.maximum(latest, 0)
            within = xp.minimum(t, self._start_of(own + 1)) - self._start_of(own)
            return xp.where(latest >= 0, self._rounds_before(own) + within, 0)

        return until(self.offset + end) - until(self.offset + start)

    def rounds_of_each(self, start: Any, end: Any) -> Any:
        """Returns `rounds_of` one span for every function, as float[functions]."""
        return self.rounds_of(np.arange(self.functions), start, end)


class Periodic(Schedule):
    """Phases of one length."""

    def __init__(self, functions: int, length: int) -> None:
        self.functions, self.length, self.offset = functions, np.float64(length), np.float64(0)

    def _phase_at(self, t: Any) -> Any:
        # The half keeps the quotient clear of whole numbers, so its rounding cannot matter.
        return _arrays(self, t).floor((t + 0.5) / self.length).astype(int)

    def _start_of(self, phase: Any) -> Any:
        return phase * self.length

    def _rounds_before(self, phase: Any) -> Any:
        return phase // self.functions * self.length

    def most_phases(self, horizon: Any) -> float:
        return math.inf if is_traced(self.length, horizon) else math.ceil(horizon / self.length)


class Listed(Schedule):
    """Phases between some changes, each of which comes after so many rounds."""

    def __init__(self, functions: int, changes: Any) -> None:
        xp = _arrays(changes)
        self.functions, self.offset = functions, np.float64(0)
        self.starts = xp.concatenate([np.zeros(1), changes, np.full(1, np.inf)])
        # With a row for each turn of the functions, a column holds the lengths of one's phases.
        lengths = xp.diff(self.starts[:-1])
        by_turn = xp.pad(lengths, (functions, -len(lengths) % functions)).reshape(-1, functions)
        self.earlier = by_turn.cumsum(axis=0).ravel()

    def _phase_at(self, t: Any) -> Any:
        if is_traced(self, t):
            return jnp.searchsorted(self.starts, t, side="right", method="scan_unrolled") - 1
        return np.searchsorted(self.starts, t, side="right") - 1

    def _start_of(self, phase: Any) -> Any:
        return _arrays(self, phase).asarray(self.starts)[phase]

    def _rounds_before(self, phase: Any) -> Any:
        return _arrays(self, phase).asarray(self.earlier)[phase]

    def most_phases(self, horizon: Any) -> float:
        return len(self.starts) - 1


def _arrays(*values: Any) -> Any:
    """Returns the library for some values. NumPy keeps 64 bits, and compiles nothing."""
    return jnp if is_traced(values) else np
