"""The bounds on DG-ETC and on its settled variant, with their explicit constants."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.precision import in_x64, is_traced
from jaxdg._src.cell.instance import Instance
from jaxdg._src.cell.noise_tails import is_told_too_little
from jaxdg._src.kernels import constants
from jaxdg._src.policies.dg_etc import DGETC, SettledDGETC
from jaxdg._src.problems.problem import Problem, prepared, require_papers_setting
from jaxdg._src.theory.hardness import Hardness, hardness
from jaxdg._src.xla.jit import cached_jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """What the paper states for DG-ETC. [...] is the shape of the horizons.

    For Settled DG-ETC, g and γ are both 3σ√L, `tau` is min(144σ²L·h, the cap), `half_regret` bounds
    the *expected* ½-regret, `failure_probability` is δ/T and concerns `tau` alone, and there is no
    condition on T. docs/settled.md derives them.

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
        policy: "dg-etc" or "settled-dg-etc".

    Example:
        >>> dg.bounds(dg.Problem(dg.Modular([1.0])), [1e6, 1e9]).failure_probability.tolist()
        [1e-05, 1e-08]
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
    policy: str = dataclasses.field(default="dg-etc", metadata={"static": True})


def _warn_if_unproved(instance: Instance) -> None:
    """Warns if the noise breaks an assumption of the proofs."""
    reason = None
    if not instance.facts.noise.unbiased:
        reason = "may shift the mean reward, as it does not declare unbiased = True"
    elif is_told_too_little(instance):
        reason = "has a standard deviation above the σ that its sub_gaussian gives"
    if reason:
        name = type(instance.noise).__name__
        warnings.warn(
            f"these bounds are not proved, and runs may break them: {name} {reason}", stacklevel=4
        )


@in_x64
def bounds(
    problem: Problem,
    horizon: Any,
    delta: float = 1.0,
    *,
    policy: DGETC | SettledDGETC | None = None,
) -> Bounds:
    """Evaluates the proved bounds on exploration and on the ½-regret.

    Args:
        problem: The problem.
        horizon: One horizon or a sequence of them.
        delta: DG-ETC's confidence level.
        policy: A `DGETC` with scale 1 or a `SettledDGETC`, in place of `delta`.

    Returns:
        A `Bounds`: `horizon`, `g`, `gamma`, `tau_max`, `tau`, `half_regret`,
        `failure_probability`, `condition_holds`, `method` and `policy`.

    Warns:
        UserWarning: If the noise may be biased, or varies more than the σ that policies are told.
            The proofs then do not hold.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), noise=dg.Gaussian(0.1))
        >>> dg.bounds(problem, 1e6).tau.round().tolist()
        [23500.0, 2611.0]
    """
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    require_papers_setting(problem, "bounds")
    delta = checks.real("delta", delta, 0, 1, above=True)
    if policy is not None:
        scale = getattr(policy, "scale", 1.0)
        if type(policy) not in (DGETC, SettledDGETC) or not (is_traced(scale) or scale == 1):
            raise ValueError("bounds are proved only for DGETC with scale 1, and for SettledDGETC")
        if is_traced(delta) or delta not in (1, policy.delta):
            raise ValueError("give delta through the policy alone")
        delta = policy.delta
    is_settled = isinstance(policy, SettledDGETC)
    if not is_traced(horizon):
        horizon = np.vectorize(checks.horizon)(np.array(horizon, object))
    f, order = problem.f, problem.order
    instance, position = Instance.of(prepared(problem)).in_fixed_order("bounds")
    _warn_if_unproved(instance)
    h = hardness(f if order is None else f.reorder(order))
    numbers = horizon, problem.c, problem.sigma, delta
    return _bounds(h, position, numbers, is_settled, skip_optimisation=True)


@functools.partial(cached_jit, static_argnums=3)
def _bounds(h: Hardness, position: Array, numbers: tuple[Any, ...], is_settled: bool) -> Bounds:
    """Works the bounds out from the items' hardness, in the order met, and from T, c, σ and δ."""
    horizon, c, sigma, delta = (jnp.asarray(x, float) for x in numbers)
    setting = (d := len(position), horizon, c, sigma, delta)
    g, gamma = constants.confidence_width(*setting), constants.estimation_width(*setting)
    cap, needed = constants.tau_max(d, horizon), (g + gamma) ** 2
    if is_settled:
        g = gamma = constants.settled_width(d, horizon, sigma, delta)
        cap, needed = jnp.ceil(constants.settled_blocks(horizon, c, g)), 16 * g**2

    def blocks(local: Array) -> Array:
        finite = jnp.isfinite(local)
        most = needed * jnp.where(finite, local, 0)
        most = most + 1 if is_settled else most  # Blocks are whole.
        return jnp.where(finite, jnp.minimum(most, cap), cap)

    tau = jax.vmap(blocks, out_axes=-1)(h.local[position])
    if is_settled:
        at_cap = jnp.sum(tau >= cap[..., None], axis=-1)
        regret = 4 * c * tau.sum(axis=-1) + at_cap * horizon * g / jnp.sqrt(cap)
        regret += c * delta * (0.75 + 4 * d * cap / horizon)
        failure, condition_holds = delta / horizon, horizon > 0
    else:
        a_block = 2 * c + safe_divide(g, jnp.sqrt(jnp.log(d * horizon)))
        regret = a_block * tau.sum(axis=-1)
        failure, condition_holds = jnp.minimum(10 * delta / horizon, 1), d * cap <= horizon / 2
    return Bounds(
        horizon=horizon,
        g=g,
        gamma=gamma,
        tau_max=cap,
        tau=tau,
        half_regret=regret,
        failure_probability=failure,
        condition_holds=condition_holds,
        method=h.method,
        policy="settled-dg-etc" if is_settled else "dg-etc",
    )
