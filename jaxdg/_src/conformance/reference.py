"""Holds the engines, on a device, to the laws of an independent round-by-round program."""

import functools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from jaxdg._src.functions.table import Table
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.policies.baselines import RGL
from jaxdg._src.policies.dg_etc import DGETC
from jaxdg._src.policies.registry import make_policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.sweep.sweep import sweep

LAWS = json.loads(Path(__file__).with_name("laws.json").read_text(encoding="utf-8"))
LEARNERS = json.loads(Path(__file__).with_name("learners.json").read_text(encoding="utf-8"))
LEVEL = 1e-4  # The chance that a right device fails any of the tests.
# Each engine's seeds, and the longest horizon that it is tried on.
_EFFORT = {"leap": (8192, 1e15), "batch": (256, 1e6), "step": (64, 2e5)}
_LEARNERS_SEEDS = 4096


class Trial(NamedTuple):
    """One test of a device. Its `p_value` takes the device's name, and makes the runs."""

    engine: str
    case: str
    runs: int
    p_value: Callable[[str | None], float]


def _problem(case: dict[str, Any]) -> Problem:
    return Problem(
        Table(case["values"]), Gaussian(case["sigma"]), c=case["c"], max_size=case.get("max_size")
    )


def p_value(runs: dict[str, np.ndarray], case: dict[str, Any]) -> float:
    """Returns the least p-value, times their number, of tests on the means and deciles.

    They are of every τ, every p and the regret, as far as the case gives them. A value that is
    certain must match to 1e-9.
    """
    found = []
    for name in (name for name in ("tau", "p", "regret") if name in case):
        sample, law = np.asarray(runs[name], float).reshape(len(runs[name]), -1), case[name]
        mean, sd, n = np.ravel(law["mean"]), np.ravel(law["sd"]), len(sample)
        error = np.sqrt(np.maximum(sample.var(axis=0, ddof=1), sd**2) / n + sd**2 / case["runs"])
        distance = np.maximum(np.abs(sample.mean(axis=0) - mean) - 1e-9 * np.abs(mean), 0)
        found += [*2 * scipy.stats.t.sf(distance / np.maximum(error, 1e-300), n - 1)]
        deciles, levels = np.reshape(law["deciles"], (1, -1, 9)), np.arange(1, 10) / 10
        slack = 1e-9 * np.abs(deciles)  # The laws have atoms, so each side is tested apart.
        above = (sample[..., None] < deciles - slack).mean(axis=0) - levels
        below = levels - (sample[..., None] <= deciles + slack).mean(axis=0)
        distance = np.maximum(above, below).max(axis=1)
        found += [*scipy.stats.kstwobign.sf(distance / np.sqrt(1 / n + 1 / case["runs"]))]
    return float(min(1, np.nan_to_num(np.min(found)) * len(found)))


def trials() -> Iterator[Trial]:
    """Yields each engine's tests on the cases that it can finish soon, and then the learners'."""
    for engine, (seeds, longest) in _EFFORT.items():
        cases = {name: case for name, case in LAWS.items() if case["horizon"] <= longest}
        if engine != "leap":  # Each new size would be compiled again.
            cases = {name: case for name, case in cases.items() if len(case["values"]) <= 16}
        for name, case in cases.items():
            policy = RGL() if case["policy"] == "rgl" else DGETC(case["delta"])
            yield Trial(
                engine, name, seeds, functools.partial(_against, case, policy, seeds, engine)
            )
    for name, case in LEARNERS.items():
        test = functools.partial(
            _against, case, make_policy(name, **case["options"]), _LEARNERS_SEEDS, "step"
        )
        yield Trial("step", name, _LEARNERS_SEEDS, test)


def _against(
    case: dict[str, Any], policy: Any, seeds: int, engine: str, device: str | None
) -> float:
    """Returns the p-value of an engine's runs of a reference case."""
    data = sweep(_problem(case), policy, case["horizon"], seeds, 0, engine, device=device)
    return p_value({str(key): values.values[0, 0, 0] for key, values in data.items()}, case)


def runs_a_second(device: str | None, seeds: int = 1 << 18) -> float:
    """Times `leap` on the eight-item example at T = 1e12, after compiling."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        sweep(_problem(LAWS["example-8-long"]), DGETC(), 1e12, seeds, device=device)
        times.append(time.perf_counter() - start)
    return seeds / min(times)
