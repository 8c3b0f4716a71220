"""The expected regret, with the wrong commits that plain runs never meet.

Some walks are drawn with a drift that is aimed at a wrong decision, and some unlikely coins are
made to fall their unlikely way. Each run is then weighted by its likelihood ratio against that
whole mixture, which keeps the mean unbiased and the weights bounded.
"""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, machine
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.control import select
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.statistics import rests_on_few
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.interface import Features
from jaxdg._src.engines.leap import engine as leap
from jaxdg._src.engines.leap.explore import COIN, Explored, Task, explore, is_small
from jaxdg._src.engines.leap.reach import Tails
from jaxdg._src.engines.leap.walk import Walk
from jaxdg._src.engines.simulate import arranged
from jaxdg._src.policies.base import Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.policies.rule import uses_variance
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.predict import checked
from jaxdg._src.theory.risk import is_wrong, wrong_turns

_RARE = 0.02  # Anything likelier is left to plain sampling.
_TEMPER = 0.75  # Flattens the aims' weights, as their chances are only estimates.


class ExpectedRegret(NamedTuple):
    """An estimate of the expected regret.

    Attributes:
        mean: The estimate.
        se: Its standard error.
        wrong_commits: The part of `mean` that is lost after exploration, in runs that decided some
            item otherwise than its true gains would.
        approximate: None if the estimate is unbiased, and otherwise what is approximate about it.

    Example:
        >>> dg.expected_regret(dg.Problem(dg.Modular([1.0])), dg.RGL(), 1e6, seeds=16)
        ExpectedRegret(mean=44200.0, se=0.0, wrong_commits=0.0, approximate=None)
    """

    mean: float
    se: float
    wrong_commits: float
    approximate: str | None


class _Extra(NamedTuple):
    """What one item adds to a run's record."""

    weight: Array
    is_wrong: Array
    stakes: Array  # [2], how much a wrong stop and an unlikely coin could matter.
    is_normal: Array
    is_aimed: Array


def expected_regret(
    problem: Problem, policy: DoubleGreedyPolicy, horizon: Any, seeds: int = 4096, seed: int = 0
) -> ExpectedRegret:
    """Estimates the expected regret, counting wrong commits with chances as small as 1e-18.

    At T = 1e15, a wrong commit with a chance of 1e-7 can be most of the expectation, and no plain
    sweep meets it. The estimate is unbiased where `leap` is exact: with normal noise and a prefix
    that is certain.

    Args:
        problem: A problem that the `leap` engine can run.
        policy: A double-greedy policy.
        horizon: The number of rounds T.
        seeds: The sample's size. With under 64 items, each seed gets up to 16 runs.
        seed: The root seed.

    Returns:
        An `ExpectedRegret`: `mean`, `se`, `wrong_commits` and `approximate`.

    Example:
        >>> found = dg.expected_regret(dg.Problem(dg.Modular([1.0])), dg.DGETC(scale=0.15), 1e15)
        >>> 7e7 < found.wrong_commits < found.mean < 9e7  # Exploring costs only 74.
        True
    """
    horizon, seeds = checks.horizon(horizon), checks.count("seeds", seeds, 2, MAX_SEEDS)
    root = Stream.from_seed(checks.seed(seed))
    with jax.enable_x64(True):
        problem, policy = checked(problem, policy, "expected_regret")
    d = problem.f.d
    runs = seeds * min(16, max(1, 64 // d))
    lanes = min(runs, machine.cpu_lanes(512, 8 * leap.ENGINE.numbers(problem, policy, Features())))

    def sample(first: int, rates: np.ndarray) -> Any:
        with jax.enable_x64(True):
            for small_counts in (policy.rule_method() in ("stop", "margin"), True):
                indices, features = first + np.arange(lanes), Features(True, small_counts)
                *found, needs = _batch(root, indices, problem, policy, horizon, rates, features)
                if small_counts or not needs:
                    break
            return jax.device_get(found)

    # A pilot, which is then thrown away, shares the effort among the items and finds a baseline.
    pilot, *_, stakes, _ = sample(runs + lanes, np.zeros((d, 2)))
    shares = np.sqrt(stakes)
    shares = 0.9 * shares / np.maximum(shares.sum(axis=0), 1e-300) + 0.1 / d
    rates, baseline = np.minimum(0.8 * shares, 0.5), np.median(pilot)
    with concurrent.futures.ThreadPoolExecutor(machine.cores()) as pool:
        found = list(pool.map(lambda first: sample(first, rates), range(0, runs, lanes)))
    regret, lost, weight = (np.concatenate([x[k] for x in found])[:runs] for k in range(3))
    if not np.isfinite(regret * weight).all():
        raise ValueError("the runs gave NaN: check the function, the noise and the policy")
    excess = weight * (regret - baseline)  # The weights have mean 1.
    notes = _notes(policy, np.any([x[4] for x in found], axis=0), excess)
    se = excess.std(ddof=1) / runs**0.5
    mean, wrong = baseline + excess.mean(), np.mean(weight * lost)
    return ExpectedRegret(float(mean), float(se), float(wrong), "; ".join(notes) or None)


def _notes(policy: DoubleGreedyPolicy, flags: np.ndarray, excess: np.ndarray) -> list[str]:
    reasons = {
        "the prefix is random or the noise not normal, so normal tails stand in": flags[0],
        "some items drew real blocks, and their rare wrong stops are not counted": flags[1],
        "past 2,048 blocks the rule is tested only every τ/2,048": flags[2],
        "wrong stops that come from a low sample variance are not aimed at": uses_variance(policy),
        "the mean rests on a few runs, so se is unreliable: use more seeds": rests_on_few(excess),
    }
    return [reason for reason, holds in reasons.items() if holds]


def _tilted(task: Task, rates: Array, index: Array) -> Explored:
    """Explores an item under the mixture, and works out its weight."""
    law, rule, stream = task.law, task.rule, task.stream
    turns, can_aim = wrong_turns(rule, law), ~is_small(task)
    mixture = jnp.where((turns.chance < _RARE) & can_aim, turns.harm**_TEMPER, 0).ravel()
    rate = rates[index, 0] * (mixture.sum() > 0)
    mixture, drifts = safe_divide(mixture, mixture.sum()), turns.drift.reshape(2, -1)
    chosen = jnp.sum(jnp.cumsum(mixture)[:-1] < stream.uniform(COIN + 1))
    drift = drifts[:, chosen] * (stream.uniform(COIN + 2) < rate)
    shift = Walk.origin(law).leap(law, jnp.ones(()), list(drift)).off
    shifted = law._replace(alpha=law.alpha + shift[0], beta=law.beta + shift[1])
    tails = select(can_aim, Tails(), task.tails)
    found = explore(task._replace(law=shifted, tails=tails), is_whole=True)

    tau, off = found.state.walk
    off = (off[0] + tau * shift[0], off[1] + tau * shift[1], *off[2:])
    (own,), (shared, rest) = law.factor
    first = safe_divide(off[0], own)
    sums = jnp.stack([first, safe_divide(off[1] - shared * first, rest)])
    drifts *= (jnp.stack([own, rest]) > 0)[:, None]  # A drift along no noise is no change of law.
    ratios = jnp.exp(jnp.minimum(sums @ drifts - tau * jnp.sum(drifts**2, axis=0) / 2, 600))
    weight = 1 / (1 - rate + rate * mixture @ ratios)

    p, size = found.p, jnp.maximum(jnp.abs(law.alpha), jnp.abs(law.beta))
    wrong, unlikely = is_wrong(p, turns.right), jnp.minimum(p, 1 - p)
    stakes = size * jnp.stack([jnp.sum(turns.harm * (turns.chance < _RARE)), unlikely])
    if task.fixed_set:
        is_rare = (unlikely > 0) & (unlikely < _RARE)
        raised = jnp.where(is_rare, jnp.maximum(rates[index, 1] / 2, unlikely), unlikely)
        flips = found.done & (stream.uniform(COIN) < raised)
        weight *= jnp.where(flips, safe_divide(unlikely, raised), (1 - unlikely) / (1 - raised))
        p = jnp.where(found.done, (p > 0.5) ^ flips, p)
        wrong = jnp.where(turns.right * (1 - turns.right) == 0, p != turns.right, wrong)
        stakes = stakes.at[1].multiply(is_rare)
    is_normal = jnp.maximum(task.tails.noise_blocks, task.tails.prefix_blocks) == 0
    extra = _Extra(weight, wrong & found.done, stakes, is_normal, can_aim)
    return found._replace(p=p, state=found.state._replace(walk=Walk(tau, off)), extra=extra)


@functools.partial(machine.jit, static_argnums=6)
def _batch(
    root: Stream,
    indices: Array,
    problem: Problem,
    policy: DoubleGreedyPolicy,
    horizon: Array,
    rates: Array,
    features: Features,
) -> tuple[Array, ...]:
    """Returns each run's regret, loss to wrong commits and weight, then facts about the batch."""
    problem, policy = as_arrays((problem, policy))
    setting = as_arrays(Setting(problem.f.d, horizon, problem.c, problem.sigma))

    def one(stream: Stream) -> tuple[Array, ...]:
        own, _ = arranged(stream, problem, leap.ENGINE, setting.d)

        def tilted(task: Task) -> Explored:
            return _tilted(task, rates, task.rule.item)

        items = leap.explore_items(stream, own, policy, setting, horizon, features, tilted)
        found, is_random = items.found, not policy.fixed_set
        regret = leap.regret_curve(stream, own, items, horizon[None], None, is_random)[0]
        lost = found.extra.is_wrong.any() * (horizon - items.starts[-1]) * items.commit_gap
        is_coarse = (found.early & (found.state.walk.tau > 2048)).any()
        is_coarse &= policy.rule_method() in ("stop", "margin")
        flags = jnp.stack([~found.extra.is_normal.all(), ~found.extra.is_aimed.all(), is_coarse])
        weight, needs = found.extra.weight.prod(), found.needs_small_counts.any()
        return regret, lost, weight, found.extra.stakes, flags, needs

    *each, stakes, flags, needs = jax.vmap(lambda k: one(root.child(k)))(indices)
    return *each, stakes.mean(axis=0), flags.any(axis=0), needs.any()
