"""The mean-field run: what double greedy does when every estimate equals its mean."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.control import divide
from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.base.precision import as_arrays, in_x64, require_x64, rounding
from jaxdg._src.engines import walkers
from jaxdg._src.functions.base import SetFunction, contract
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.policies.base import Setting
from jaxdg._src.policies.dg_etc import DGETC
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.noise import Gaussian
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.hardness import from_gap, gap, prefix_values, smooth_gap

_BRANCHING_UP_TO = 16  # Up to this d, a fixed-set policy's draws are all followed.
_LONGEST = 1e30  # The last horizon at which `stops_from` looks.


class Prediction(NamedTuple):
    """A run without noise.

    Attributes:
        tau: float[d], each item's blocks.
        p: float[d], each item's probability; ½ if unfinished.
        regret: float[].
        half_regret: float[].
        hardness: float[d], the paper's formula at the mean gains on this run's path. Unlike the
            paper's maximum over prefixes, it is infinite where those means tie.
        stops_from: float[d], the horizon from which each item stops early given these gains, or
            infinity. It has no gradient.
    """

    tau: Array
    p: Array
    regret: Array
    half_regret: Array
    hardness: Array
    stops_from: Array


class _Step(NamedTuple):
    """The outcome of exploring one item."""

    tau: Array
    p: Array
    rounds: Array
    regret: Array
    alpha: Array
    beta: Array


@in_x64
def predict(problem: Problem, policy: DoubleGreedyPolicy, horizon: Any) -> Prediction:
    """Predicts a run's means in d steps, with no randomness.

    It works under `jit`, `vmap` and `grad`, for which 64 bits must be on. Away from ties and short
    horizons it is within 2% of the Monte-Carlo means; docs/theory.md says where it is not.

    Args:
        problem: A problem that the `leap` engine can run.
        policy: `DGETC`, `RGL` or another `DoubleGreedyPolicy`.
        horizon: The number of rounds T.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), noise=dg.Gaussian(0.1))
        >>> dg.predict(problem, dg.DGETC(), 1e6).tau.round().tolist()
        [12791.0, 24390.0]
    """
    require_x64("predict under jit, vmap or grad")
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, DoubleGreedyPolicy, "jaxdg.DGETC()")
    if obstacle := walkers.why_mean_is_unknown(problem):
        raise ValueError(f"predict needs the exact mean reward, but {obstacle}")
    return _predict(problem, policy, checks.horizon(horizon))


@jax.jit
def _predict(problem: Problem, policy: DoubleGreedyPolicy, horizon: Array) -> Prediction:
    problem, position = as_arrays(problem)._in_fixed_order("predict")
    setting = as_arrays(Setting(problem.f.d, horizon, problem.c, problem.sigma))
    branches = policy.fixed_set and setting.d <= _BRANCHING_UP_TO
    steps, commit = (_every_path if branches else _mean_path)(problem, policy, setting)
    regret = steps.regret.sum() + commit
    gains = jax.lax.stop_gradient((steps.alpha, steps.beta, policy, setting))
    return Prediction(
        steps.tau[position],
        steps.p[position],
        regret,
        regret - horizon * problem.optimum / 2,
        from_gap(gap(steps.alpha, steps.beta, rounding(problem.c)))[position],
        _stops_from(*gains)[position],
    )


def smooth_path_hardness(f: SetFunction, temperature: float) -> Array:
    """Returns float[d], the smoothed hardness along DG-ETC's path at the longest horizon."""
    problem = Problem(f, Gaussian(0.0), c=1.0, optimum=1.0)  # For a traced f of about unit size.
    setting = as_arrays(Setting(f.d, MAX_HORIZON, problem.c, problem.sigma))
    steps, _ = _mean_path(as_arrays(problem), DGETC(), setting)
    return from_gap(smooth_gap(steps.alpha[:, None], steps.beta[:, None], jnp.asarray(temperature)))


def _explore(
    problem: Problem,
    policy: DoubleGreedyPolicy,
    setting: Setting,
    values: Any,
    rewards: Any,
    left: Array,
) -> _Step:
    """Explores an item, given its four mean values and rewards and the rounds that are left."""
    alpha, beta = (
        x - jax.lax.stop_gradient(jnp.where(jnp.abs(x) <= rounding(problem.c), x, 0))
        for x in block_gains(rewards)
    )
    cap = policy._cap(setting)
    stopped = policy.stop(alpha, beta, cap + 0 * alpha, setting)
    if (g := policy._threshold(setting)) is not None:
        needed = divide(g, jnp.where(stopped, smallest_loss(alpha, beta)[1], 0)) ** 2
    else:
        needed = _first_true(lambda tau: policy.stop(alpha, beta, tau, setting), 1, cap + 0 * alpha)
    needed = jnp.where(stopped, jnp.maximum(needed, 1), cap)
    done = 4 * needed <= left
    rounds = jnp.where(done, 4 * needed, left)
    p = jnp.where(done, policy.probability(alpha, beta, stopped), 0.5)
    return _Step(rounds / 4, p, rounds, rounds / 4 * sum(map(problem._gap, values)), alpha, beta)


def _tables(problem: Problem) -> tuple[Array, Array]:
    """Returns every set's value and mean reward."""
    values = problem.f._table()
    return values, problem.noise.moments(values, problem.c)[0]


def _mean_path(
    problem: Problem, policy: DoubleGreedyPolicy, setting: Setting
) -> tuple[_Step, Array]:
    """Follows the one path on which each item sees the mean over the earlier items' coins."""
    f = problem.f
    tables = None if walkers.has_closed_law(problem) else _tables(problem)

    def means(x: Array) -> tuple[Array, Array]:
        if tables is not None:
            return contract(tables[0], x), contract(tables[1], x)
        # T multiplies any error in the committed value, so a certain set goes to f itself.
        value = jnp.where(jnp.all(x * (1 - x) == 0), f(x > 0.5), f.mean(x))
        return value, value

    @jax.checkpoint
    def explore(carry: tuple[Array, Array], item: Array) -> tuple[tuple[Array, Array], _Step]:
        p, left = carry
        step = _explore(problem, policy, setting, *jax.vmap(means)(block_sets(p, item)), left)
        return (p.at[item].set(step.p), left - step.rounds), step

    (p, left), steps = jax.lax.scan(explore, (jnp.zeros(f.d), setting.horizon), jnp.arange(f.d))
    return steps, left * problem._gap(means(p)[0])


def _every_path(
    problem: Problem, policy: DoubleGreedyPolicy, setting: Setting
) -> tuple[_Step, Array]:
    """Averages over the draws of a policy that fixes each item before it meets the next."""
    values, rewards = _tables(problem)
    chance, left, steps = jnp.ones(1), setting.horizon[None], []
    for item in range(setting.d):
        blocks = prefix_values(values, item), prefix_values(rewards, item)
        step = _explore(problem, policy, setting, *blocks, left)
        steps.append(jnp.stack(step) @ chance)
        chance = jnp.concatenate([chance * (1 - step.p), chance * step.p])
        left = jnp.tile(left - step.rounds, 2)
    return _Step(*jnp.stack(steps).T), jnp.sum(chance * left * problem._gap(values))


def _stops_from(alpha: Array, beta: Array, policy: DoubleGreedyPolicy, setting: Setting) -> Array:
    def one(alpha: Array, beta: Array) -> Array:
        def stops(horizon: Array) -> Array:
            other = setting._replace(horizon=horizon)
            return policy.stop(alpha, beta, policy._cap(other), other)

        longest = jnp.asarray(_LONGEST)
        return jnp.where(stops(longest), _first_true(stops, 2, longest), jnp.inf)

    return jax.vmap(one)(alpha, beta)


def _first_true(test: Callable[[Array], Array], low: float, high: Array) -> Array:
    """Bisects, on a log scale, for where a test that holds at `high` starts to hold."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = test(jnp.exp(middle))
        return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

    high = jnp.log(jax.lax.stop_gradient(high))
    return jnp.exp(jax.lax.fori_loop(0, 48, halve, (jnp.full_like(high, math.log(low)), high))[1])
