"""DG-ETC as the paper prints it: Algorithm 2, to be read beside it line by line.

`sample_sets` is Algorithm 3 (DG-Sp), and `update_exploration` is Algorithm 4 (UpdExp). The engines
play the same algorithm faster, and a test holds `step` to this one in law. There are two departures
from the page: items count from 0, and exploration too ends at round T.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.kernels.constants import confidence_width, tau_max
from jaxdg._src.kernels.gains import estimate_gains
from jaxdg._src.kernels.sampling import sample_sets
from jaxdg._src.kernels.update import update_exploration
from jaxdg._src.problems.problem import (
    Problem,
    prepared,
    require_papers_setting,
)

__all__ = ["dg_etc_as_printed"]
_MANY_ROUNDS = 4e9  # Over all the seeds. On one core they take about an hour.


class _Variables(NamedTuple):
    t: Array  # The round, from 1.
    i: Array  # The item being explored.
    alpha: Array  # float[d]
    beta: Array  # float[d]
    p: Array  # float[d]
    tau: Array  # int[d]
    regret: Array


def _algorithm_2(key: Array, problem: Instance, T: Array, delta: Array) -> _Variables:
    """One run. The numbers on the right are the paper's lines."""
    f, d = problem.f, problem.f.d  # 3
    g, cap = confidence_width(d, T, problem.c, problem.sigma, delta), tau_max(d, T)  # 4, 5

    def explore(variables: _Variables) -> _Variables:
        t, i, alpha, beta, p, tau, regret = variables
        sets_key, noise_key = jax.random.split(jax.random.fold_in(key, t))
        X, Y = sample_sets(sets_key, p, i)  # 14
        A = jnp.stack([X, X.at[i].set(True), Y, Y.at[i].set(False)])  # 15 to 17
        Z = rewards.draw(problem, noise_key, f(A), lambda: A)  # 18, 19
        alpha_i, beta_i, tau_i = estimate_gains(alpha[i], beta[i], tau[i], Z)  # 20 to 23
        p_i, is_done = update_exploration(alpha_i, beta_i, tau_i, g, cap)  # 24

        is_played = t + jnp.arange(4) <= T
        regret += jnp.sum(is_played * (problem.optimum - f(A)))
        is_updated = (jnp.arange(d) == i) & is_played.all()  # A block that T cuts off is lost.
        return _Variables(
            t=t + 4,  # 25
            i=i + is_done,
            alpha=jnp.where(is_updated, alpha_i, alpha),
            beta=jnp.where(is_updated, beta_i, beta),
            p=jnp.where(is_updated, p_i, p),
            tau=jnp.where(is_updated, tau_i, tau),
            regret=regret,
        )

    def exploit(v: _Variables) -> _Variables:
        X, _ = sample_sets(jax.random.fold_in(key, v.t), v.p, v.i)  # 29
        return v._replace(t=v.t + 1, regret=v.regret + problem.optimum - f(X))  # 30, 31

    t, i = jnp.array(1), jnp.array(0)  # 7
    alpha, beta = jnp.zeros(d), jnp.zeros(d)  # 8
    p, tau = jnp.full(d, 1 / 2), jnp.zeros(d, int)  # 9, 10
    v = _Variables(t, i, alpha, beta, p, tau, regret=jnp.zeros(()))
    v = jax.lax.while_loop(lambda v: (v.i < d) & (v.t <= T), explore, v)  # 12 to 26
    return jax.lax.while_loop(lambda v: v.t <= T, exploit, v)  # 28 to 32


_for_each_key = jax.jit(jax.vmap(_algorithm_2, in_axes=(0, None, None, None)))


def dg_etc_as_printed(
    problem: Problem, horizon: Any, seeds: int = 1, seed: int = 0, delta: float = 1.0
) -> dict[str, np.ndarray]:
    """Runs the paper's Algorithm 2 round by round, in code that can be read beside it.

    It is for checking. For speed, give `DGETC` to `sweep`.

    Args:
        problem: The problem, with a fixed order of the items.
        horizon: The number of rounds T, under 2**32.
        seeds: The number of runs.
        seed: The root seed.
        delta: The confidence level, in (0, 1].

    Returns:
        A dict with `tau`, int[seeds, d], `p`, float[seeds, d], and `regret`, float[seeds].

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0]), dg.Gaussian(0))
        >>> runs = dg.dg_etc_as_printed(problem, 100_000)
        >>> runs["tau"].tolist(), runs["p"].tolist(), runs["regret"].tolist()
        ([[393]], [[1.0]], [786.0])
    """
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    require_papers_setting(problem, "dg_etc_as_printed")
    horizon = checks.count("horizon", horizon, 1, 2**32 - 1)  # `fold_in` takes 32 bits.
    seeds = checks.count("seeds", seeds, 1, MAX_SEEDS)
    delta = checks.real("delta", delta, 0, 1, above=True)
    if horizon * seeds > _MANY_ROUNDS:
        message = (
            f"{horizon * seeds:.2g} rounds will be played in one call, which Ctrl-C cannot stop"
        )
        warnings.warn(f"{message}: jaxdg.sweep has the same law, and is faster", stacklevel=2)
    with jax.enable_x64(True):
        instance, position = Instance.of(prepared(problem)).in_fixed_order("dg_etc_as_printed")
        keys = jax.random.split(jax.random.key(checks.seed(seed)), seeds)
        runs = _for_each_key(keys, as_arrays(instance), float(horizon), delta)
        found = {"tau": runs.tau[:, position], "p": runs.p[:, position], "regret": runs.regret}
    return jax.device_get(found)
