"""A whole run: each item in turn, the commit phase, and the regret of both."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, look_up, safe_divide
from jaxdg._src.base.control import batched_like, update_if
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines import blocks
from jaxdg._src.engines.interface import Engine, Features, Outcome
from jaxdg._src.engines.leap import laws as block_laws
from jaxdg._src.engines.leap.curve import Stretches, regret_at
from jaxdg._src.engines.leap.explore import SHORT, Explored, Task, explore_and_draw
from jaxdg._src.engines.leap.reach import Tails, tails
from jaxdg._src.engines.leap.small_counts import SLOTS, Item
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import SetFunction, local_gains_of, mean_gains_of
from jaxdg._src.functions.local import gains_along
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import Table
from jaxdg._src.noises.calls import is_additive
from jaxdg._src.policies.anytime import in_blocks
from jaxdg._src.policies.base import Policy, Progress, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.policies.rule import Rule, first_memory
from jaxdg._src.problems.problem import Problem, gap, values_of

_FEW = 256  # In a short run, stretches of up to this many blocks or rounds are drawn for real.
_AFTER = 1 << 32  # The counter of the streams that follow the items'.


class Items(NamedTuple):
    """Every item's exploration, stacked, and the commit phase."""

    laws: BlockLaw
    found: Explored
    starts: Array  # The round at which each item began, and then the commit phase.
    commit_gap: Array
    commit_variance: Array


def explore_items(
    stream: Stream,
    problem: Problem,
    policy: DoubleGreedyPolicy,
    setting: Setting,
    rounds: Array,
    features: Features,
    explore: Callable[[Task], Explored] = explore_and_draw,
) -> Items:
    """Explores the items within so many rounds. Those from `setting.d` on are padding."""
    size, is_random = problem.f.d, features.random_prefix and not policy.fixed_set
    laws = block_laws.choose_laws(problem, is_random)
    sigma = None if problem.noise.has_shortcut.is_normal else jnp.asarray(problem.sigma, float)
    swings = _swings(problem) if is_random else None

    def step(carry: Any, index: Array) -> tuple[Any, Any]:
        memo, p, memory, played, rarest = carry
        own, law_stream = stream.stored_child(2 * index), stream.child(2 * index + 1)
        law, work = laws.block(memo, p, index, law_stream)
        rule, item, shape = Rule(policy, setting, index, memory), None, Tails()
        limit = jnp.minimum(rule.cap, jnp.floor((rounds - played) / 4))
        if not isinstance(setting.d, int):
            limit *= index < setting.d
        if is_random or sigma is not None:
            item = Item(problem, p, index, is_random)
            shape = tails(
                law, sigma, problem.c, swings if swings is None else swings[index], rarest
            )
            is_few = (rarest < 1) & (setting.horizon < SHORT) & (limit < _FEW)
            shape = shape._replace(prefix_blocks=jnp.maximum(shape.prefix_blocks, is_few * _FEW))
        task = Task(own, item, law, shape, rule, limit, policy.fixed_set, features.small_counts)
        found = explore(task)
        if not isinstance(setting.d, int):
            is_padding = index >= setting.d
            found = found._replace(p=found.p * ~is_padding, done=found.done | is_padding)
        end = jnp.where(found.done, played + 4 * found.state.walk.tau, rounds)
        spread = found.p * (1 - found.p) * found.done
        rarest = jnp.where(spread > 0, jnp.minimum(rarest, spread), rarest)
        memo = laws.settle(memo, work, index, found.p, law_stream.child(1))
        p = jax.lax.dynamic_update_index_in_dim(p, found.p, index, 0)
        return (memo, p, found.memory, end, rarest), (law, found._replace(memory=None), played)

    start = (
        laws.start(),
        jnp.zeros(size),
        first_memory(policy, setting),
        jnp.zeros(()),
        jnp.ones(()),
    )
    (memo, _, _, played, _), (stacked, found, starts) = jax.lax.scan(
        step, batched_like(start, stream.low), jnp.arange(size)
    )
    # T multiplies the committed gap, so a fixed set's value is taken from f itself.
    p, variance = found.p, jnp.zeros(())
    value = values_of(problem, p > 0.5)
    if is_random:
        stacked, mean, variance = laws.finish(memo, p, stacked, stream.child(_AFTER))
        value = jnp.where(blocks.is_random(p), mean, value)
        variance = blocks.is_random(p) * variance
    return Items(stacked, found, jnp.append(starts, played), gap(problem, value), variance)


def _swings(problem: Problem) -> Array:
    """Returns how far the earlier items can move each item's gains. By submodularity, the extremes
    are with none of them and with all."""
    d, local = problem.f.d, local_gains_of(problem.f)
    alpha, beta = jax.vmap(lambda p: gains_along(local, jnp.full(d, p)))(jnp.array([0.0, 1.0]))
    return jnp.maximum(jnp.abs(alpha[0] - alpha[1]), jnp.abs(beta[0] - beta[1]))


def regret_curve(
    stream: Stream,
    problem: Problem,
    items: Items,
    checkpoints: Array,
    is_short: Array | None,
    is_random: bool,
) -> Array:
    """Returns the regret at each checkpoint."""
    laws, found, starts, commit_gap, commit_variance = items
    p, walks = found.p, found.state.walk
    lengths = jnp.append(4 * walks.tau, checkpoints[-1] - starts[-1])
    gaps = tuple(jnp.append(gap(problem, value), commit_gap) for value in laws.values)
    stretches = Stretches(starts, lengths, gaps)
    luck_stream, commit_stream, curve_stream = (stream.child(_AFTER + k) for k in (1, 2, 3))

    def draw_luck(_: Array) -> Array:
        count, alpha, beta, total = found.state.real.T
        rest = walks.tau - count
        luck, explained = _explained(laws, walks.off[0] - alpha, walks.off[1] - beta, problem.c)
        luck = jnp.append(jnp.where(rest > 0, luck, 0) - total, 0)
        variances = jnp.append(rest * (laws.var_total - explained), lengths[-1] * commit_variance)
        counters = jnp.append(jnp.arange(len(p)) + 1, 0)
        luck += clipped_sqrt(variances) * luck_stream.normal_pair(counters)[0]
        if is_short is None:
            return luck
        values = blocks.Sampler(problem, p, len(p), _FEW).values(commit_stream)
        gaps = gap(problem, values) - commit_gap
        real = jnp.sum(gaps * (jnp.arange(_FEW) < lengths[-1]))
        return luck.at[-1].set(jnp.where(is_short & (lengths[-1] <= _FEW), real, luck[-1]))

    if is_random:
        variances = jnp.append(laws.var_total / 4, commit_variance)
        luck = update_if(jnp.any(variances > 0), draw_luck, jnp.zeros(len(p) + 1))
        stretches = stretches._replace(variance=variances, luck=luck)
    return regret_at(curve_stream, problem, p, stretches, checkpoints, is_short)


def _explained(laws: BlockLaw, off_alpha: Array, off_beta: Array, c: Array) -> tuple[Array, Array]:
    """Returns the part of each item's excess regret that its gains' deviations imply, by
    regression, and the variance of a block that this part accounts for."""
    (own,), (shared, rest) = laws.factor
    # Directions in which the gains vary only by rounding tell nothing.
    own, rest = (jnp.where(x > 1e-9 * c + 1e-6 * jnp.abs(shared), x, 0) for x in (own, rest))
    first = safe_divide(off_alpha, own)
    second = safe_divide(off_beta - shared * first, rest)
    on_first = safe_divide(laws.cov_alpha_total, own)
    on_second = safe_divide(laws.cov_beta_total - shared * on_first, rest)
    return -on_first * first - on_second * second, on_first**2 + on_second**2


def play(
    stream: Stream,
    problem: Problem,
    policy: DoubleGreedyPolicy,
    setting: Setting,
    checkpoints: Array,
    features: Features,
) -> Outcome:
    """Plays up to the last checkpoint."""
    items = explore_items(stream, problem, policy, setting, checkpoints[-1], features)
    found, is_random = items.found, features.random_prefix and not policy.fixed_set
    has_coins = blocks.is_random(found.p * found.done)
    is_short = has_coins & (setting.horizon < SHORT)
    known = is_short if features.small_counts else None
    curve = regret_curve(stream, problem, items, checkpoints, known, is_random)
    committed = look_up(found.done, setting.d - 1)
    progress = Progress(found.state.walk.tau.astype(int), found.p, found.early, committed)
    needs = Features(has_coins, found.needs_small_counts.any() | is_short)
    return Outcome(progress, curve, needs, found.state.is_rough.any())


def _core(policy: Policy) -> tuple[DoubleGreedyPolicy, Any]:
    found = in_blocks(policy)
    assert found is not None
    return found


def _obstacle(problem: Problem, policy: Policy) -> str | None:
    if reason := blocks.why_not_blocks(policy):
        return reason
    reason = block_laws.why_mean_is_unknown(problem, _core(policy)[0].fixed_set)
    return reason and f"needs the exact mean reward, but {reason}: use 'batch'"


def _states_moments(f: SetFunction) -> bool:
    """Tells whether the fast path gives its own second moments."""

    def if_stated(f: SetFunction) -> tuple[()] | None:
        return () if mean_gains_of(as_arrays(f)).has_moments else None

    return f.has_shortcut.mean_gains and jax.eval_shape(if_stated, f) is not None


def _sets(problem: Problem, fixed_set: bool) -> float:
    """Returns how many whole evaluations of f the law of one item costs, at most."""
    f = problem.f
    if f.d <= TABULATED_UP_TO:
        return 0
    if fixed_set:
        return 2 / f.d if f.has_shortcut.fast_path else 4
    if not block_laws.has_closed_law(problem):
        return 2.0 ** (f.d + 1) / f.d
    if _states_moments(f) and is_additive(problem.noise):
        return 4 / f.d
    return block_laws.PATHS / f.d if f.has_shortcut.mean_gains else 4 * block_laws.PATHS


def _seconds(problem: Problem, policy: Policy, horizon: float) -> float:
    core, first_epoch = _core(policy)
    epochs = 1 if first_epoch is None else max(1, math.log2(horizon / 500))
    an_item = 1e-6 + 2e-9 * problem.f.numbers_touched() * _sets(problem, core.fixed_set)
    return epochs * problem.f.d * an_item


def _numbers(problem: Problem, policy: Policy, features: Features) -> float:
    f, is_random = problem.f, features.random_prefix and not _core(policy)[0].fixed_set
    work = f.d if f.d <= TABULATED_UP_TO else f.numbers_touched()
    if not is_random:
        return 2 * work + 64 * SLOTS * features.small_counts
    if not block_laws.has_closed_law(problem) and f.d > TABULATED_UP_TO:
        return 1024 * work
    copies = 4 if f.has_shortcut.mean_gains or f.d <= TABULATED_UP_TO else 8 * block_laws.PATHS
    return (copies + 2 * SLOTS * features.small_counts) * work + 2 * block_laws.PATHS * f.d


def _first_features(problem: Problem, policy: Policy, horizon: float) -> Features:
    """Guesses by a greedy pass over a table, or by whether the family knows its best set."""
    (core, first_epoch), f = _core(policy), problem.f
    is_random = not (core.fixed_set or f.has_shortcut.maximiser)
    if is_random and type(f) is Table and problem.order is None:
        values, x, y, is_random = np.asarray(f.values), 0, (1 << f.d) - 1, False
        for bit in 1 << np.arange(f.d):
            alpha, beta = values[x | bit] - values[x], values[y ^ bit] - values[y]
            is_random |= bool(alpha * beta >= 0)
            x, y = (x | bit, y) if alpha > beta else (x, y ^ bit)
    is_plain = problem.noise.has_shortcut.is_normal
    is_short = horizon < SHORT or first_epoch is not None
    is_tuned = core.rule_method() in ("stop", "margin") and not is_plain
    return Features(is_random, is_tuned or (is_short and (is_random or not is_plain)))


ENGINE = Engine(
    "leap",
    play,
    _obstacle,
    _seconds,
    _numbers,
    cpu_lanes=2048,
    tabulates=TABULATED_UP_TO,
    plays_rules=True,
    takes_padding=True,
    first_features=_first_features,
)
