"""Holds what a probe for regret has found to runs on fresh seeds."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.stacks import joined, row_of
from jaxdg._src.theory.family import Family, Start
from jaxdg._src.theory.objectives import RegretObjective
from jaxdg._src.theory.search import Found, fresh_seeds
from jaxdg._src.theory.simulated import BROKEN_RUNS, warn_if_approximate
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_RUNS_AT_ONCE = 256  # As many as `step` plays at once on CPU.
_MORE_SEEDS = 8  # For a small function with a prediction, whose runs take microseconds.
# Runs refute a prediction if they differ by so many standard errors, and by a share of the optimum.
_ERRORS, _LEAST_DIFFERENCE = 3.0, 0.005
_SHRUNK = 0.25  # An optimum that has fallen to this share of its start's is warned of.


def confirmed(
    found: Found,
    family: Family,
    starts: Start,
    regret: RegretObjective,
    is_predicted: bool,
    seeds: int,
    seed: int,
) -> tuple[Found, np.ndarray]:
    """Returns a search's results with the objectives to report, and those objectives' errors.

    They come from the runs, unless there is a prediction that the runs do not refute.
    """
    is_small = starts.phases[0].d <= MAX_ENUMERATED_ITEMS
    seeds *= _MORE_SEEDS if is_predicted and is_small else 1
    simulate = _simulator(family, regret, is_predicted, seed)
    runs, optimum = simulate(starts, found.best.point, seeds)
    mean, errors = runs.mean(axis=1), runs.std(axis=1, ddof=1) / np.sqrt(seeds)
    history = found.history.copy()
    if is_predicted:
        is_refuted = np.abs(mean - found.best.objective) > _ERRORS * errors + _LEAST_DIFFERENCE
        if is_refuted[k := is_refuted.argmax()]:
            warnings.warn(
                f"runs refute the prediction for {is_refuted.sum()} of the results: for one it is "
                f"{found.best.objective[k]:.3f}, but they give {mean[k]:.3f}. "
                "probe reports the runs' means, and may miss worse cases",
                stacklevel=3,
            )
        history[:, -1] = objective = np.where(is_refuted, mean, found.best.objective)
        best = found.best._replace(objective=objective)
        return found._replace(best=best, history=history), errors * is_refuted
    of_starts, optimum_at_first = simulate(starts, found.first.point, seeds)
    if (is_shrunk := optimum < _SHRUNK * optimum_at_first).any():
        warnings.warn(
            f"probe shrank the optimum of {is_shrunk.sum()} of the results, to as little as "
            f"{optimum.min():.2g} of c: a short phase or a forbidden set holds c up. Their regret "
            "is a large share of very little",
            stacklevel=3,
        )
    history[:, 0], history[:, -1] = (before := of_starts.mean(axis=1)), mean
    first = found.first._replace(objective=before, score=before)
    score = np.where(np.isfinite(found.best.score), mean, -np.inf)
    best = found.best._replace(objective=mean, score=score)
    return found._replace(first=first, best=best, history=history), errors


def _simulator(
    family: Family, regret: RegretObjective, is_predicted: bool, seed: int
) -> Callable[[Start, np.ndarray, int], tuple[np.ndarray, np.ndarray]]:
    """Returns what gives the runs' objectives [points, seeds] and the optima [points]."""

    @cached_jit
    def batch(start: Start, point: Array, runs: Array, root: Stream, as_data: Any) -> Any:
        own, f = as_data or regret, family.function(start.at(point))
        each = jax.vmap(lambda run: own.simulated(f, root.child(run)))(runs)
        return each, own.cell(f).instance.optimum

    def simulate(starts: Start, points: np.ndarray, seeds: int) -> tuple[np.ndarray, np.ndarray]:
        size = min(seeds, _RUNS_AT_ONCE)
        numbers = fresh_seeds(-(-seeds // size) * size).reshape(-1, size)
        shared = Stream.from_seed(seed), regret.as_data() if is_predicted else None
        found = [
            jax.device_get(batch(row_of(starts, k), point, runs, *shared))
            for k, point in enumerate(points)
            for runs in numbers
        ]
        (objectives, findings), optima = joined(found)
        if np.any(findings.is_broken):
            raise ValueError(BROKEN_RUNS)
        warn_if_approximate(findings)
        return objectives.reshape(len(points), -1)[:, :seeds], optima[:: len(numbers)]

    return simulate
