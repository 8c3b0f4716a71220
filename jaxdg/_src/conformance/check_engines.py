"""Holds `leap` to `batch` in law, for one rule on one problem at any horizon."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.stats
from jax import Array

from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.conformance.common import LEVEL, require
from jaxdg._src.engines.batch import Batch, seconds_for_rounds
from jaxdg._src.engines.runs import run
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store.layout import CELL
from jaxdg._src.sweep.sweep import sweep
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_EXACT_RUNS, _FAST_RUNS = 1024, 2048
_SECONDS_A_RUN = 0.02  # For `batch`, so that all its runs take about 20 s on one core.
_ROUNDING = 1e-9  # Values that differ by less, relatively, are tied.
_LEAST_SCALE = 1e-3  # Values near 0 come from differences of larger ones, and keep their rounding.


class Difference(NamedTuple):
    """How two samples of runs differ most."""

    column: int
    shift: float  # The largest of the means', in standard deviations.
    p_value: float  # The least, times the number of tests.


def difference(a: np.ndarray, b: np.ndarray) -> Difference:
    """Tests each column of two samples by Kolmogorov-Smirnov and, for its tails, by its mean."""
    both = np.vstack([a, b])
    step = _ROUNDING * np.maximum(np.abs(both).max(axis=0), _LEAST_SCALE)
    a, b, both = (np.round((x - both[0]) / step) for x in (a, b, both))
    (varying,) = np.nonzero(np.ptp(both, axis=0) > 1)  # Rounding can fall either side of a step.
    if not varying.size:
        return Difference(0, 0.0, 1.0)
    a, b, both = a[:, varying], b[:, varying], both[:, varying]
    shifts = np.abs(a.mean(axis=0) - b.mean(axis=0)) / both.std(axis=0)
    of_means = 2 * scipy.stats.norm.sf(shifts / np.sqrt(1 / len(a) + 1 / len(b)))
    values = np.minimum(of_means, scipy.stats.ks_2samp(a, b, method="asymp").pvalue)
    worst = values.argmin()
    return Difference(int(varying[worst]), shifts.max(), min(1, 2 * len(values) * values[worst]))


class Comparison(NamedTuple):
    """How an engine's runs compare with those of `batch`."""

    difference: Difference
    worst: str  # The result that differs most.
    engine: str
    approximate: str


def check_engines(problem: Problem, policy: Policy, horizon: float) -> None:
    """Raises AssertionError if `leap` disagrees with `batch` on a rule."""
    found = compare_with_batch(policy, problem, horizon, "leap")
    require(
        found.difference.p_value > LEVEL,
        f"leap and batch disagree on {found.worst} (p-value {found.difference.p_value:.1g}): "
        "leap may be missing this rule's stops, so run it with engine='batch'",
    )


def compare_with_batch(policy: Policy, problem: Problem, horizon: float, engine: str) -> Comparison:
    """Compares every τ and p, and the regret too if `batch` can play the whole horizon."""
    cell = resolve(problem, policy, horizon)
    a_round = seconds_for_rounds(cell, MAX_HORIZON) / MAX_HORIZON
    most = 4 * np.ceil(_SECONDS_A_RUN / a_round / 4)
    # A run that meets the items in another order, or many times, cannot be cut short afterwards.
    if horizon > most and (cell.instance.has_order or cell.facts.restarts):
        warnings.warn(f"the engines are compared at a horizon of only {most:g}", stacklevel=4)
        horizon = most
    data = sweep(problem, policy, horizon, _FAST_RUNS, 1, engine, checkpoints=1).squeeze(CELL)
    tau, p, regret = (data[name].values for name in ("tau", "p", "regret"))
    explored = 4 * tau.sum(axis=1).max()
    rounds = horizon if horizon <= most else min(most, 2 * explored)  # Twice, for slower runs.
    if rounds < explored:
        warnings.warn(
            f"exploration takes up to {explored:.2g} rounds, and the engines are compared on the "
            f"first {rounds:.2g} only",
            stacklevel=4,
        )
    exact = _played(
        Stream.from_seed(2), cell._replace(horizon=float(horizon)), np.array([rounds], float)
    )
    if rounds == horizon:
        found = difference(np.column_stack([tau, p, regret]), np.column_stack(exact))
    else:
        exact_tau, exact_p, _ = exact
        found = difference(_cut_short(tau, p, rounds), np.column_stack([exact_tau, exact_p]))
    names = [f"{field}[{j}]" for field in ("tau", "p") for j in range(problem.f.d)] + ["regret"]
    return Comparison(found, names[found.column], data["engine"].item(), data["approximate"].item())


def _cut_short(tau: np.ndarray, p: np.ndarray, rounds: float) -> np.ndarray:
    """Returns the τ and p that runs had after so many rounds, a multiple of 4."""
    left = rounds / 4 - (tau.cumsum(axis=1) - tau)
    return np.column_stack([np.clip(left, 0, tau), np.where(tau <= left, p, 0.5)])


@cached_jit
def _played(root: Stream, cell: Cell, rounds: Array) -> tuple[Array, ...]:
    """Returns τ, p and the regret of runs on `batch` that are told the horizon, and end sooner."""

    def one(k: Array) -> tuple[Array, ...]:
        found = run(root.child(k), cell, rounds, Batch())
        return found.progress.tau, found.progress.p, found.curve[-1]

    return jax.lax.map(one, np.arange(_EXACT_RUNS), batch_size=Batch.cpu_lanes)
