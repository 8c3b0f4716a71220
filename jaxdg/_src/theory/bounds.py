"""The paper's bounds, with their explicit constants."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.control import divide
from jaxdg._src.base.precision import in_x64, is_traced
from jaxdg._src.kernels import constants
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.hardness import hardness


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """What the paper states for DG-ETC. [...] is the shape of the horizons.

    Attributes:
        horizon: float[...].
        g: float[...], the confidence width.
        gamma: float[...], the paper's γ.
        tau_max: float[...].
        tau: float[..., d], each item's bound min((g + γ)² h, τ_max) on its blocks. Runs can exceed
            it when an earlier p is fractional: see docs/conventions.md.
        half_regret: float[...], the bound (2c + g / √log(dT)) Σ tau on the ½-regret.
        failure_probability: float[...], 10δ / T, the chance with which the bounds may fail.
        condition_holds: bool[...], whether d (T √log(dT))^(2/3) ≤ T / 2, as the theorem requires.
        method: How h was found. With "searched lower bound", the true bounds may be higher.
    """

    horizon: Array
    g: Array
    gamma: Array
    tau_max: Array
    tau: Array
    half_regret: Array
    failure_probability: Array
    condition_holds: Array
    method: str = dataclasses.field(metadata={"static": True})


@in_x64
def bounds(problem: Problem, horizon: Any, delta: float = 1.0) -> Bounds:
    """Evaluates the paper's bounds on exploration and on the ½-regret.

    Args:
        problem: The problem.
        horizon: One horizon or a sequence of them.
        delta: DG-ETC's confidence level.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), noise=dg.Gaussian(0.1))
        >>> dg.bounds(problem, 1e6).tau.round().tolist()
        [23500.0, 2611.0]
    """
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    delta = checks.real("delta", delta, 0, 1, above=True)
    if not is_traced(horizon):
        horizon = np.vectorize(checks.horizon)(np.array(horizon, object))
    horizon = jnp.asarray(horizon, float)
    problem, position = problem._in_fixed_order("bounds")
    d, h = problem.f.d, hardness(problem.f)
    setting = (d, horizon, problem.c, problem.sigma, delta)
    g, gamma = constants.confidence_width(*setting), constants.estimation_width(*setting)
    cap = constants.tau_max(d, horizon)

    def blocks(local: Array) -> Array:
        finite = jnp.isfinite(local)
        return jnp.where(
            finite, jnp.minimum((g + gamma) ** 2 * jnp.where(finite, local, 0), cap), cap
        )

    tau = jax.vmap(blocks, out_axes=-1)(jnp.asarray(h.local)[position])
    regret = (2 * problem.c + divide(g, jnp.sqrt(jnp.log(d * horizon)))) * tau.sum(axis=-1)
    failure = jnp.minimum(10 * delta / horizon, 1)
    return Bounds(horizon, g, gamma, cap, tau, regret, failure, d * cap <= horizon / 2, h.method)
