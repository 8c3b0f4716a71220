"""One run of a policy on a problem."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.assumptions.account import Assumed, assumptions_of, warn_of_assumed
from jaxdg._src.base import checks, machine
from jaxdg._src.base.control import raise_if, without_gradient
from jaxdg._src.base.limits import MAX_CHECKPOINTS
from jaxdg._src.base.precision import as_arrays, is_traced, require_x64
from jaxdg._src.base.streams import Stream
from jaxdg._src.compiling.jit import cached_jit
from jaxdg._src.engines import choice
from jaxdg._src.engines.interface import Engine, Features, Outcome
from jaxdg._src.engines.reporting import CUT_TAU, reported
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies.anytime import in_blocks
from jaxdg._src.policies.base import Policy, Progress, Setting, too_large
from jaxdg._src.problems.problem import Problem, in_order, prepared, tabulated

CHECKPOINTS = 32
_NO_GRADIENT = (
    "simulate has no gradient: a run is made of whole blocks and coins, so its slope is not that "
    "of the mean. Differentiate jaxdg.predict, or put jax.lax.stop_gradient on the arguments."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The outcome of one run. Under `vmap`, every array gains the batch axes in front.

    Attributes:
        tau: int[d], the complete four-round blocks played on each item.
        p: float[d], each item's probability of being played after exploration; ½ if unfinished.
            With `max_size`, results show NaN for a ½ that cannot be that probability.
        stopped_early: bool[d], whether the stopping rule ended the item before the cap.
        committed: bool[], whether every item was finished within the horizon.
        regret: float[], Σ f(A*) - f(A_t).
        half_regret: float[], the paper's Σ f(A*)/2 - f(A_t). It is negative whenever the policy
            beats half the optimum, as double greedy usually does.
        rounds: int[checkpoints], by default log-spaced from 1 to T.
        curve: float[checkpoints], `regret` after those rounds.
        engine: The engine that made the run.
        approximate: bool[], whether `leap` had to assume what it could not show. Outside a
            transformation, a warning says what.

    Example:
        >>> run = dg.simulate(jax.random.key(0), dg.Problem(dg.Table([0, 1])), dg.RGL(), 1e6)
        >>> run.tau.tolist(), run.regret.item()
        ([22100], 44200.0)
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
    approximate: Any = False


class _Remarks(NamedTuple):
    """What `simulate` must warn or raise of, once the run is made."""

    assumed: Assumed
    played_too_many: Array
    has_cut_tau: Array


def simulate(
    key: Array,
    problem: Problem,
    policy: Policy,
    horizon: Any,
    engine: str = "auto",
    *,
    checkpoints: int | Sequence[float] = CHECKPOINTS,
) -> Run:
    """Plays one run. It is pure: `jit` it, and `vmap` it over keys, problems or policies.

    It needs 64 bits: `jax.config.update("jax_enable_x64", True)`.

    Args:
        key: A JAX random key.
        problem: The problem.
        policy: The policy.
        horizon: The number of rounds T, from 1 to 1e15. It may be traced.
        engine: "step", "batch", "leap", or "auto" for the fastest that is accurate.
        checkpoints: How many points the regret curve has, or the rounds at which it has them.
            Rounds past T count as T, which is always added as the last.

    Returns:
        A `Run`: `tau`, `p`, `stopped_early`, `committed`, `regret`, `half_regret`, `rounds`,
        `curve`, `engine` and `approximate`. It has no gradient, and `grad` or `jvp` raises.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> runs = jax.vmap(lambda key: dg.simulate(key, problem, dg.DGETC(), 1e12))(keys)
        >>> runs.engine, runs.tau.shape, runs.p[0].tolist()
        ('leap', (100, 2), [1.0, 0.0])
    """
    require_x64("simulate")
    machine.require_64_bit_device(machine.default_platform())
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if np.ndim(problem.c):
        raise ValueError("simulate takes one problem: use jax.vmap over a stack of them")
    horizon = checks.horizon(horizon)
    rounds = checkpoint_rounds(horizon, checked_checkpoints(checkpoints))
    problem = prepared(problem)
    policy = with_code_digest(policy, problem.f.d, max_size=problem.max_size)
    chosen = choice.choose_engine(engine, problem, policy, horizon)
    if not is_traced(horizon):
        seconds = chosen.seconds(problem, policy, horizon)
        choice.warn_if_slow(seconds, f"a run of {horizon:g} rounds on the {chosen.name!r} engine")
    features = all_features(chosen, problem, policy, horizon)
    found, remarks = _simulate(Stream.of(key), problem, policy, rounds, chosen, features)
    if problem.max_size is not None:
        found = raise_if(remarks.played_too_many, too_large(policy.name, problem.max_size), found)
    if not is_traced(remarks):
        warn_of_assumed(remarks.assumed, "this run is")
        if remarks.has_cut_tau:
            warnings.warn(f"policy {policy.name!r} {CUT_TAU}", stacklevel=2)
    return found


def all_features(engine: Engine, problem: Problem, policy: Policy, horizon: Any) -> Features:
    """Returns the features with which no run has to be made again."""
    if engine is not choice.ENGINES["leap"]:
        return Features()
    return Features(rule_shape=assumptions_of(problem, policy, horizon).rule_shape)


@functools.partial(cached_jit, static_argnums=(4, 5))
def _simulate(
    stream: Stream,
    problem: Problem,
    policy: Policy,
    rounds: Array,
    engine: Engine,
    features: Features,
) -> tuple[Run, _Remarks]:
    problem, policy, rounds = without_gradient((problem, policy, rounds), _NO_GRADIENT)
    outcome = run(stream, problem, policy, rounds, engine, features)
    progress, has_cut_tau = reported(policy, outcome.progress, problem.max_size)
    curve, assumed = outcome.curve, outcome.assumed
    curve = without_gradient(curve, _NO_GRADIENT)  # A user's closure may carry one in.
    half_regret = curve[-1] - rounds[-1] * problem.optimum / 2
    is_approximate = jnp.any(jnp.array(assumed))
    found = Run(*progress, curve[-1], half_regret, rounds.astype(int), curve, engine.name)
    remarks = _Remarks(assumed, outcome.played_too_many, has_cut_tau)
    return dataclasses.replace(found, approximate=is_approximate), remarks


def checked_checkpoints(checkpoints: Any) -> int | list[int]:
    """Returns a number of checkpoints, or their rounds in order."""
    if np.ndim(checkpoints) == 0:
        return checks.count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS)
    checks.count("the number of checkpoints", len(checkpoints), 1, MAX_CHECKPOINTS)
    return sorted({checks.count("each checkpoint", x, 1, 10**15) for x in checkpoints})


def checkpoint_rounds(horizon: Any, checkpoints: int | list[int]) -> Any:
    """Returns whole floats that end at T. Short horizons repeat some rounds."""
    xp: Any = jnp if is_traced(horizon) else np
    if isinstance(checkpoints, int):
        exact = horizon ** (np.arange(checkpoints - 1) / max(checkpoints - 1, 1))
    else:
        exact = xp.minimum(np.array(checkpoints, float), horizon)
    return xp.append(xp.round(exact), xp.round(horizon))


def arranged(stream: Stream, problem: Problem, engine: Engine, d: Any) -> tuple[Problem, Any]:
    """Returns the problem as an engine plays it, and the order of its items if they have one."""
    problem, order = tabulated(problem, engine.tabulates), problem.order
    if isinstance(order, str):
        items = jnp.arange(problem.f.d)
        order = jnp.argsort(jnp.where(items < d, stream.uniform(items), items + 1))
    if order is not None:
        problem = tabulated(in_order(problem, order), engine.tabulates)
    return problem, order


def run(
    stream: Stream,
    problem: Problem,
    policy: Policy,
    rounds: Array,
    engine: Engine,
    features: Features,
    d: Array | None = None,
    horizon: Any = None,
) -> Outcome:
    """Plays one run on checked arguments, up to the last of `rounds`.

    `d` is the true number of items, if the problem is padded. `horizon` is what the policy is told,
    if the run is to end sooner.
    """
    problem, policy = as_arrays((problem, policy))
    horizon = rounds[-1] if horizon is None else horizon
    setting = as_arrays(Setting(problem.f.d, horizon, problem.c, problem.sigma, problem.max_size))
    setting = setting if d is None else setting._replace(d=d)
    problem, order = arranged(stream, problem, engine, setting.d)
    core, first_epoch = (engine.plays_rules and in_blocks(policy)) or (policy, None)

    def play(stream: Stream, setting: Setting, rounds: Array) -> Outcome:
        return engine.play(stream, problem, core, setting, rounds, features)

    if first_epoch is None:
        outcome = play(stream, setting, rounds)
    else:
        outcome = _in_epochs(play, stream, setting, rounds, first_epoch, problem.f.d)
    *of_items, committed = outcome.progress
    tau, p, early = (x if order is None else x[jnp.argsort(order)] for x in of_items)
    chex.assert_shape([tau, p, early], (problem.f.d,))
    return outcome._replace(progress=Progress(tau, p, early, committed))


def _in_epochs(
    play: Any, stream: Stream, setting: Setting, rounds: Array, first_epoch: Array, size: int
) -> Outcome:
    """Runs an anytime policy on a fast engine, one fresh run for each epoch."""

    def play_epoch(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        played, old = state
        length = played + first_epoch
        epoch, within = setting._replace(horizon=length), jnp.clip(rounds - played, 0, length)
        new = play(stream.child(played), epoch, within)
        progress = new.progress._replace(tau=old.progress.tau + new.progress.tau)
        flags = jax.tree.map(jnp.logical_or, (old.needs, old.assumed), (new.needs, new.assumed))
        least_gap = jnp.minimum(old.least_gap, new.least_gap)
        return played + length, Outcome(progress, old.curve + new.curve, least_gap, *flags)

    zero = jnp.zeros(())
    start = (zero, Outcome(Progress.none(size), jnp.zeros_like(rounds), least_gap=zero))
    return jax.lax.while_loop(lambda state: state[0] < rounds[-1], play_epoch, start)[1]
