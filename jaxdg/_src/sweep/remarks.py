"""What a sweep says about its runs, and about its own speed."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from jaxdg._src.assumptions.account import MARKS, warn_of_mark
from jaxdg._src.engines.choice import HOUR, in_hours
from jaxdg._src.engines.reporting import CUT_TAU
from jaxdg._src.policies.base import too_large
from jaxdg._src.store.layout import CELL, MARK_SEPARATOR, Mark, Place
from jaxdg._src.sweep import program
from jaxdg._src.sweep.experiment import Experiment

_FIRST_LOOK = 300.0  # Seconds, after which compiling is mostly over.


class Remarks:
    """Reads the runs' flags. It refuses NaN and oversized sets, and warns once of the rest."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._said: set[tuple[int, int] | str] = set()

    def inspect(self, place: Place, flags: np.ndarray) -> set[Mark]:
        """Returns the marks that a shard's cells need, from its flags [instances, seeds]."""
        e, marks = self.experiment, set()
        flags = np.bitwise_or.reduce(flags, axis=1) & ~np.uint16(sum(program.NEEDS))
        for row in np.flatnonzero(flags):
            instance = int(place.instances[row])
            self._remark_on(instance, place.policy, flags[row])
            cell = str(e.names[instance]), str(e.policy_names[place.policy])
            for bit, text in zip(program.ASSUMED, MARKS, strict=True):
                if flags[row] & bit:
                    marks.add(mark := Mark(*cell, int(e.horizons[place.horizon]), text))
                    self._warn_of(mark, stacklevel=4)
        return marks

    def warn_of_marks(self, data: xr.Dataset) -> None:
        """Warns also of the marks on runs that were already stored."""
        texts = data["approximate"].values
        for index in np.argwhere(texts != ""):
            cell = (data[dim].values[k] for dim, k in zip(CELL, index, strict=True))
            instance, policy, horizon = cell
            for text in texts[tuple(index)].split(MARK_SEPARATOR):
                self._warn_of(Mark(str(instance), str(policy), int(horizon), text), stacklevel=4)

    def _warn_of(self, mark: Mark, stacklevel: int) -> None:
        if mark.text not in self._said:
            self._said.add(mark.text)
            cell = f"{mark.policy!r} on {mark.instance!r} at T = {mark.horizon:g}"
            subject = f"the runs of {cell}, like any others marked in data['approximate'], are"
            warn_of_mark(mark.text, subject, stacklevel)

    def _remark_on(self, instance: int, policy: int, flags: int) -> None:
        name, problem = str(self.experiment.names[instance]), self.experiment.problems[instance]
        if flags & program.TOO_LARGE:
            raise too_large(self.experiment.policy_names[policy], problem.max_size)
        if flags & program.BROKEN:
            raise ValueError(
                f"runs on {name!r} gave NaN, or a p outside [0, 1]: check its function, noise "
                "and policy"
            )
        cut_tau = f"policy {str(self.experiment.policy_names[policy])!r} {CUT_TAU}"
        if flags & program.FRACTIONAL_TAU and cut_tau not in self._said:
            self._said.add(cut_tau)
            warnings.warn(cut_tau, stacklevel=4)
        beaten = (
            f"its optimum, {problem.optimum:.10g} ({problem.optimum_source}), so their regret is "
            "too low: give a higher optimum"
        )
        if problem.optimum_source == "greedy":
            beaten = f"c = {problem.c:.10g}, which policies take as a bound: give a higher c"
        remarks = {
            program.BEATS_OPTIMUM: f"found sets worth more than {beaten}",
            program.UNVERIFIED_CODE: "came from a worker whose copy of your code cannot be shown "
            "to be the same, as it uses a callback or another operation that jaxdg cannot inspect, "
            "or the worker has another version of JAX or of jaxdg: make sure that it is",
        }
        for bit, remark in remarks.items():
            if flags & bit and (instance, bit) not in self._said:
                self._said.add((instance, bit))
                warnings.warn(f"runs on {name!r} {remark}", stacklevel=4)


@contextlib.contextmanager
def watching_the_pace(runs: int, expected_seconds: float) -> Iterator[Callable[[int], None]]:
    """Warns if the clock shows hours of work that the estimate did not. Yields a run counter."""
    done = 0

    def count(more: int) -> None:
        nonlocal done
        done += more

    def look() -> None:
        left = _FIRST_LOOK * (runs - done) / done if done else math.inf
        # While no shard is back, a long estimate may yet be right.
        is_late = done > 0 or expected_seconds < _FIRST_LOOK
        if is_late and expected_seconds <= HOUR < left:
            warnings.warn(
                f"this sweep is slower than was estimated: {done:,} of {runs:,} runs are done "
                f"after {_FIRST_LOOK / 60:.0f} minutes, and the rest may take "
                f"{in_hours(left) if done else 'hours'}",
                stacklevel=1,
            )

    timer = threading.Timer(_FIRST_LOOK, look)  # One shard alone may take those hours.
    timer.daemon = True  # Or Python would wait for it at exit, if Ctrl-C kept it from its end.
    try:
        timer.start()
        yield count
    finally:
        timer.cancel()
