"""One run of a policy on a problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_CHECKPOINTS
from jaxdg._src.base.precision import as_arrays, is_traced, require_x64
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines import batch, choice, cost, leap, step
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy, Progress, Setting
from jaxdg._src.problems.problem import Problem

CHECKPOINTS = 32
_PLAY: dict[str, Callable[..., tuple[Progress, Array]]] = {
    "step": step.play,
    "batch": batch.play,
    "leap": leap.play,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The outcome of one run. Under `vmap`, every array gains the batch axes in front.

    Attributes:
        tau: int[d], the complete four-round blocks played on each item.
        p: float[d], each item's probability of being played after exploration; ½ if unfinished.
        stopped_early: bool[d], whether the stopping rule ended the item before the cap.
        committed: bool[], whether every item was finished within the horizon.
        regret: float[], Σ f(A*) - f(A_t).
        half_regret: float[], the paper's Σ f(A*)/2 - f(A_t). It is negative whenever the policy
            beats half the optimum, as double greedy usually does.
        rounds: int[checkpoints], log-spaced from 1 to T.
        curve: float[checkpoints], `regret` after those rounds.
        engine: The engine that made the run.
    """

    tau: Array
    p: Array
    stopped_early: Array
    committed: Array
    regret: Array
    half_regret: Array
    rounds: Array
    curve: Array
    engine: str = dataclasses.field(metadata={"static": True})


def simulate(
    key: Array,
    problem: Problem,
    policy: Policy,
    horizon: Any,
    engine: str = "auto",
    *,
    checkpoints: int = CHECKPOINTS,
) -> Run:
    """Plays one run. It is pure: `jit` it, and `vmap` it over keys, problems or policies.

    It needs 64 bits: `jax.config.update("jax_enable_x64", True)`.

    Args:
        key: A JAX random key.
        problem: The problem.
        policy: The policy.
        horizon: The number of rounds T, from 1 to 1e15. It may be traced.
        engine: "step", "batch", "leap", or "auto" for the fastest that is accurate.
        checkpoints: How many points the regret curve has.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> runs = jax.vmap(lambda key: dg.simulate(key, problem, dg.DGETC(), 1e12))(keys)
        >>> runs.engine, runs.tau.shape, runs.p[0].tolist()
        ('leap', (100, 2), [1.0, 0.0])
    """
    require_x64("simulate")
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if np.ndim(problem.c):
        raise ValueError("simulate takes one problem: use jax.vmap over a stack of them")
    horizon = checks.horizon(horizon)
    count = checks.count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS)
    engine = choice.choose_engine(engine, problem, policy, horizon)
    if not is_traced(horizon):
        seconds = cost.seconds_a_run(engine, problem, policy, horizon)
        cost.warn_if_slow(seconds, f"a run of {horizon:g} rounds on the {engine!r} engine")
    return run(Stream.of(key), problem, policy, checkpoint_rounds(horizon, count), engine)


def checkpoint_rounds(horizon: Any, count: int) -> Any:
    """Returns whole float[count], log-spaced from 1 to T. Short horizons repeat some rounds."""
    xp: Any = jnp if is_traced(horizon) else np
    exact = horizon ** (np.arange(count - 1) / max(count - 1, 1))
    return xp.append(xp.round(exact), xp.round(horizon))


@functools.partial(jax.jit, static_argnames="engine")
def run(stream: Stream, problem: Problem, policy: Policy, rounds: Array, engine: str) -> Run:
    """Plays one run on checked arguments. The last of `rounds` is the horizon."""
    problem, policy = as_arrays((problem, policy))
    d, order = problem.f.d, problem.order
    if order is not None:
        if isinstance(order, str):
            order = jnp.argsort(stream.uniform(jnp.arange(d)))
        problem = problem._in_order(order)
    setting = as_arrays(Setting(d, rounds[-1], problem.c, problem.sigma))
    if engine != "step" and isinstance(policy, Anytime):
        progress, curve = _in_epochs(_PLAY[engine], stream, problem, policy, setting, rounds)
    else:
        progress, curve = _PLAY[engine](stream, problem, policy, setting, rounds)
    tau, p, early = (x if order is None else x[jnp.argsort(order)] for x in progress[:3])
    chex.assert_shape([tau, p, early], (d,))
    regret = curve[-1]
    half_regret = regret - rounds[-1] * problem.optimum / 2
    rounds = rounds.astype(int)
    return Run(tau, p, early, progress.committed, regret, half_regret, rounds, curve, engine)


def _in_epochs(
    play: Callable[..., tuple[Progress, Array]],
    stream: Stream,
    problem: Problem,
    policy: Anytime,
    setting: Setting,
    rounds: Array,
) -> tuple[Progress, Array]:
    """Runs an anytime policy on a fast engine, one fresh run for each epoch."""

    def play_epoch(state: tuple[Array, Progress, Array]) -> tuple[Array, Progress, Array]:
        played, earlier, curve = state
        length = played + policy.first_epoch
        epoch, within = setting._replace(horizon=length), jnp.clip(rounds - played, 0, length)
        progress, regret = play(stream.child(played), problem, policy.policy, epoch, within)
        return played + length, progress._replace(tau=earlier.tau + progress.tau), curve + regret

    start = (jnp.zeros(()), Progress.none(setting.d), jnp.zeros_like(rounds))
    return jax.lax.while_loop(lambda state: state[0] < rounds[-1], play_epoch, start)[1:]
