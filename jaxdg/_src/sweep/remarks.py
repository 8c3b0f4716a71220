"""What a sweep says about its runs."""

import warnings

import numpy as np
import xarray as xr

from jaxdg._src.engines.assumed import marks_of, warn_of_mark
from jaxdg._src.engines.one_run import CUT_TAU, Findings
from jaxdg._src.problems.problem import best_of, constraint_of
from jaxdg._src.store.layout import CELL, MARK_SEPARATOR, Block, Mark, Place
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.program import findings_in, has_findings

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

    def inspect(self, block: Block, flags: np.ndarray) -> set[Mark]:
        """Returns the marks that a block's cells need, from its flags [instances, columns]."""
        e, marks = self.experiment, set()
        for place, part in block.places(len(e.horizons), e.seeds) if has_findings(flags) else ():
            marks |= self._inspect(place, flags[:, part])
        return marks

    def _inspect(self, place: Place, flags: np.ndarray) -> set[Mark]:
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
                    self._warn_of(mark, stacklevel=5)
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
        beaten = self._beaten(instance)
        remarks = {
            f"policy {str(self.experiment.policy_names[policy])!r} {CUT_TAU}": findings.has_cut_tau,
            f"runs on {name!r} found sets worth more than {beaten}": findings.beats_optimum,
            f"runs on {name!r} {_UNVERIFIED}": findings.has_unverified_code,
        }
        for remark, holds in remarks.items():
            if holds and remark not in self._said:
                self._said.add(remark)
                warnings.warn(remark, stacklevel=5)

    def _beaten(self, instance: int) -> str:
        """Names the bound that some of an instance's runs have passed, and what to do."""
        problem = self.experiment.problems[instance]
        if best_of(problem).is_greedy:
            return f"c = {problem.c:.10g}, which policies take as a bound: give a higher c"
        if instance in self.experiment.best_fixed:
            return "the best found for their phase, so their dynamic regret is too low"
        return (
            f"its optimum, {problem.optimum:.10g} ({problem.optimum_source}), so their regret is "
            "too low: give a higher optimum"
        )
