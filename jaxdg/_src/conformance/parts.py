"""Holds each family's fast path and each noise's shortcuts, on a device, to their plain forms.

The plain forms are tables and real blocks, which `reference.py` holds to an independent program.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.stats

from jaxdg._src.base import machine
from jaxdg._src.base.precision import on_host
from jaxdg._src.conformance.check_noise import check_noise
from jaxdg._src.conformance.check_policy import difference
from jaxdg._src.conformance.reference import Trial
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.generators import FAMILIES, random_functions
from jaxdg._src.functions.influence import Influence
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import Table
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Bernoulli, ClippedGaussian, Gaussian, Uniform
from jaxdg._src.noises.cascade import Cascade
from jaxdg._src.policies.baselines import UniformRandom
from jaxdg._src.policies.dg_etc import DGETC, SettledDGETC
from jaxdg._src.problems.problem import Problem
from jaxdg._src.sweep.sweep import sweep

CHECKED_FAMILIES = (*FAMILIES, "influence")
CHECKED_NOISES = (Gaussian(1.0), ClippedGaussian(1.0), Uniform(1.0), Bernoulli(), Cascade())
_RUNS, _UNIFORM_ROUNDS = 1024, 256


def trials() -> Iterator[Trial]:
    """Yields the tests of every family, and then of every noise."""
    for family in CHECKED_FAMILIES:
        yield Trial("leap", family, _RUNS, functools.partial(_of_gains, family))
        yield Trial("step", family, _RUNS, functools.partial(_of_values, family))
    for noise in CHECKED_NOISES:
        yield Trial(
            "leap", f"{type(noise).__name__} noise", _RUNS, functools.partial(_of_noise, noise)
        )


def _function(family: str, d: int) -> tuple[SetFunction, np.ndarray]:
    """Returns a seeded member of a family, and its table as the host works it out."""
    with on_host():
        if family == "influence":
            arcs = np.random.default_rng(0).random((d, d)) < 0.3
            f: SetFunction = Influence(arcs, chance=0.3, costs=1.0, worlds=64)
        else:
            (f,) = random_functions(family, d, 1)
        return f, np.maximum(f.table(), 0)


def _columns(problem: Problem, policy: Any, horizon: float, **options: Any) -> np.ndarray:
    """Returns a row for each run, with every τ, every p and the regret."""
    data = sweep(problem, policy, horizon, _RUNS, checkpoints=1, **options)
    return np.column_stack([data[name].values[0, 0, 0] for name in ("tau", "p", "regret")])


def _of_gains(family: str, device: str | None) -> float:
    """Compares `leap` on a function that is too large for it to tabulate, and on its table."""
    f, values = _function(family, TABULATED_UP_TO + 2)
    problems = (Problem(x, Gaussian(0.5)) for x in (f, Table(values)))
    fast, plain = (_columns(x, DGETC(), 1e12, engine="leap", device=device) for x in problems)
    return difference(fast, plain).p_value


def _of_values(family: str, device: str | None) -> float:
    """Tests the mean regret of uniform sets, of a function that `step` does not tabulate."""
    f, values = _function(family, WORD + 1)
    data = sweep(Problem(f), UniformRandom(), _UNIFORM_ROUNDS, _RUNS, checkpoints=1, device=device)
    error = values.std() / (_UNIFORM_ROUNDS * _RUNS) ** 0.5
    mean = values.max() - float(data["regret"].mean()) / _UNIFORM_ROUNDS
    return float(2 * scipy.stats.norm.sf(abs(mean - values.mean()) / error))


def _of_noise(noise: Noise, device: str | None) -> float:
    """Holds a noise's shortcuts to its draws, and then compares `leap` with `batch` under it."""
    f = Influence([[0, 1], [0, 0]], chance=0.5, costs=[0.2, 1.5])
    with jax.default_device(machine.find_devices(device)[0]):
        check_noise(noise, f)
    problem = Problem(f, noise)
    fast, plain = (
        _columns(problem, SettledDGETC(), 1e9, seed=seed, engine=engine, device=device)
        for seed, engine in enumerate(["leap", "batch"])
    )
    return difference(fast, plain).p_value
