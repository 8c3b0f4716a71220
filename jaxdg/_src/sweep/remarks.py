"""What a sweep says about its runs, and about its own speed."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from jaxdg._src.engines.assumed import marks_of, warn_of_mark
from jaxdg._src.engines.choice import HOUR, in_hours
from jaxdg._src.engines.one_run import CUT_TAU, Findings
from jaxdg._src.problems.problem import constraint_of
from jaxdg._src.store.layout import CELL, MARK_SEPARATOR, Mark, Place
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.program import findings_in

_FIRST_LOOK = 300.0  # Seconds, after which compiling is mostly over.
_UNVERIFIED = (
    "came from a worker whose copy of your code cannot be shown to be the same, as it uses a "
    "callback or another operation that jaxdg cannot inspect, or the worker has another version of "
    "JAX or of jaxdg: make sure that it is"
)


class Remarks:
    """Reads the runs' flags. It refuses NaN and forbidden sets, and warns once of the rest."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._said: set[str] = set()

    def inspect(self, place: Place, flags: np.ndarray) -> set[Mark]:
        """Returns the marks that a shard's cells need, from its flags [instances, seeds]."""
        e, marks = self.experiment, set()
        of_cells = np.bitwise_or.reduce(flags, axis=1)
        for bits in np.unique(of_cells):  # Most of the cells have the same, and nothing to say.
            if (findings := findings_in(bits)) == Findings():
                continue
            for instance in place.instances[of_cells == bits].tolist():
                self._remark_on(instance, place.policy, findings)
                cell = str(e.names[instance]), str(e.policy_names[place.policy])
                for text in marks_of(findings.assumed):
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

    def _remark_on(self, instance: int, policy: int, findings: Findings) -> None:
        """Raises or warns of what was found in some runs of an instance under a policy."""
        name, problem = str(self.experiment.names[instance]), self.experiment.problems[instance]
        if findings.breaks_constraint:
            raise constraint_of(problem).broken_by(self.experiment.policy_names[policy])
        if findings.is_broken:
            raise ValueError(
                f"runs on {name!r} gave NaN, or a p outside [0, 1]: check its function, noise "
                "and policy"
            )
        beaten = (
            f"its optimum, {problem.optimum:.10g} ({problem.optimum_source}), so their regret is "
            "too low: give a higher optimum"
        )
        if problem.optimum_source == "greedy":
            beaten = f"c = {problem.c:.10g}, which policies take as a bound: give a higher c"
        remarks = {
            f"policy {str(self.experiment.policy_names[policy])!r} {CUT_TAU}": findings.has_cut_tau,
            f"runs on {name!r} found sets worth more than {beaten}": findings.beats_optimum,
            f"runs on {name!r} {_UNVERIFIED}": findings.has_unverified_code,
        }
        for remark, holds in remarks.items():
            if holds and remark not in self._said:
                self._said.add(remark)
                warnings.warn(remark, stacklevel=4)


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
