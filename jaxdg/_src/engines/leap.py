"""The leap engine: draws the sums of many blocks at once, so that its cost is flat in T."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import computed_once, divide, per_lane, root, when
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.curve import Stretches, regret_at
from jaxdg._src.engines.feeling import first_stop
from jaxdg._src.engines.passage import first_passage
from jaxdg._src.engines.walk import Walk, cholesky, origin
from jaxdg._src.engines.walkers import SMALL, choose_walker, tabulated
from jaxdg._src.functions.block_law import BlockLaw
from jaxdg._src.policies.base import Progress, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem


def play(
    stream: Stream,
    problem: Problem,
    policy: DoubleGreedyPolicy,
    setting: Setting,
    checkpoints: Array,
) -> tuple[Progress, Array]:
    """Plays up to the last checkpoint, and returns the progress and the regret at each one."""
    d, rounds = setting.d, checkpoints[-1]
    problem = tabulated(problem, SMALL)
    walker = choose_walker(problem)
    cap, g = policy._cap(setting), policy._threshold(setting)

    def stop(alpha: Array, beta: Array, tau: Array) -> Array:
        return policy.stop(alpha, beta, tau, setting)

    def explore(carry: tuple[Any, Array, Array], item: Array) -> tuple[Any, Any]:
        memo, p, played = carry
        walk_stream, law_stream, coin_stream = (stream.child(3 * item + k) for k in range(3))
        walk_stream = computed_once(walk_stream)
        law = walker.block(memo, p, item, law_stream)
        limit = jnp.minimum(cap, jnp.floor((rounds - played) / 4))
        if policy._never_stops:
            walk, stopped = origin().leap(law, limit, walk_stream.normal_pair(0)), jnp.array(False)
        elif g is not None:
            walk, stopped = first_passage(walk_stream, law, g, limit)
        else:
            walk, stopped = first_stop(walk_stream, law, stop, limit)
        p_item, done, early = policy._conclude(*walk.estimates(law), walk.tau, stopped, cap)
        p_item = policy._settle(p_item, done, coin_stream)
        end = jnp.where(done, played + 4 * walk.tau, rounds)
        carry = (walker.advance(memo, law, item, p_item), p.at[item].set(p_item), end)
        return carry, (law, walk, played, early, done)

    start = per_lane((walker.start(), jnp.zeros(d), jnp.zeros(())), stream.low)
    (memo, p, played), (laws, walks, starts, early, done) = jax.lax.scan(
        explore, start, jnp.arange(d)
    )
    law_stream, luck_stream, curve_stream = (stream.child(3 * d + k) for k in range(3))
    laws, mean, variance = walker.finish(memo, p, laws, law_stream)
    is_fixed = jnp.all(p * (1 - p) == 0)
    # T multiplies the committed gap, so a fixed set's value is taken from f itself.
    commit_gap = problem._gap(jnp.where(is_fixed, problem.f(p > 0.5), mean))

    starts = jnp.append(starts, played)
    lengths = jnp.append(4 * walks.tau, rounds - played)
    variances = jnp.append(laws.var_total / 4, jnp.where(is_fixed, 0, variance))

    def draw_luck(_: Array) -> Array:
        explained, explained_variance = _explained_luck(laws, walks, problem.c)
        rest = root(lengths * variances - jnp.pad(explained_variance, (0, 1)))
        return jnp.pad(explained, (0, 1)) + rest * luck_stream.normal_pair(jnp.arange(d + 1))[0]

    gaps = tuple(jnp.append(problem._gap(value), commit_gap) for value in laws.values)
    luck = when(jnp.any(variances > 0), draw_luck, jnp.zeros(d + 1))
    stretches = Stretches(starts, lengths, gaps, variances, luck)
    curve = regret_at(curve_stream, problem, p, stretches, checkpoints)
    return Progress(walks.tau.astype(int), p, early, done[-1]), curve


def _explained_luck(laws: BlockLaw, walks: Walk, c: Array) -> tuple[Array, Array]:
    """Returns the part of each item's excess regret that its gains' deviations imply, by
    regression, and the variance that this part accounts for."""
    own, shared, rest = cholesky(laws)
    # Directions in which the gains vary only by rounding tell nothing.
    own, rest = (jnp.where(x > 1e-9 * c + 1e-6 * jnp.abs(shared), x, 0) for x in (own, rest))
    first = divide(walks.off_alpha, own)
    second = divide(walks.off_beta - shared * first, rest)
    on_first = divide(laws.cov_alpha_total, own)
    on_second = divide(laws.cov_beta_total - shared * on_first, rest)
    return -on_first * first - on_second * second, walks.tau * (on_first**2 + on_second**2)
