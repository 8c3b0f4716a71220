"""Walks an item where no formula for its first stop holds: real blocks, pooled where that is safe.

Each pass draws 64 slots and applies the rule after each. A slot is one real block while counts are
small and a stop is within reach. Otherwise it pools many: the rarest coins and, if the noise has a
`sample_mean`, the rewards are then counted exactly, so the cost does not grow with the horizon.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, look_up, safe_divide
from jaxdg._src.base.control import batched_like, select, update_if
from jaxdg._src.base.streams import Stream, counters
from jaxdg._src.engines import blocks
from jaxdg._src.engines.leap.reach import Tails, clear_span
from jaxdg._src.engines.leap.walk import RESOLUTION, BlockLaw, Walk
from jaxdg._src.kernels.binomial import binomial
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.policies.rule import Rule
from jaxdg._src.problems import rewards
from jaxdg._src.problems.problem import Problem

SLOTS = 64
MOST_REAL_BLOCKS = 1 << 22
_COUNTED = 4  # Coins whose heads are counted exactly, from among
_CANDIDATES = 64  # the rarest so many.


class Item(NamedTuple):
    """The item being explored, as far as real blocks need it."""

    problem: Problem
    p: Array
    place: Array
    random_prefix: bool

    def real(self, stream: Stream, law: BlockLaw, n: int) -> Array:
        """Draws n blocks, and returns α, β and the total, less their means, as float[3, n]."""
        if self.random_prefix:
            drawn = blocks.Sampler(self.problem, self.p, self.place, n).blocks(
                stream.child(0), law.values
            )
        else:
            drawn = blocks.fixed_blocks(law.values, self.p, self.place, n)
        values = jnp.stack(drawn.values)
        seen = rewards.draw(self.problem, stream.child(1).key(), values, drawn.masks)
        alpha, beta = block_gains(seen)
        return jnp.stack([alpha - law.alpha, beta - law.beta, sum(drawn.values) - sum(law.values)])

    def pooled(self, stream: Stream, law: BlockLaw, counts: Array) -> Array:
        """Draws the summed deviations [2, slots] of α and β over so many blocks."""
        noise, spread = jnp.stack(law.noise), jnp.stack(law[3:5])
        prefix = self._prefix(stream, law, counts) if self.random_prefix else 0.0
        normals = jnp.stack(stream.child(2).normal_pair(counters(SLOTS)))
        smooth = prefix + jnp.sqrt(noise[:, None] * counts[None]) * normals
        has = self.problem.noise.has_shortcut
        if has.is_normal or not has.sample_mean:
            return smooth

        def masks() -> Array:
            return block_sets(self.p > 0.5, self.place)[:, None]

        values = jnp.repeat(jnp.stack(law.values)[:, None], SLOTS, axis=1)
        drawn = rewards.draw_mean(self.problem, stream.child(3), values, masks, counts[None])
        means, variances = rewards.moments(self.problem, values, masks)
        sums = jnp.stack(block_gains(drawn - means)) * counts[None]
        own = (variances[::2] + variances[1::2])[:, :1]
        # Rewards drawn at the mean values may hold all the variance, and keep their lattice.
        is_whole = jnp.abs(own - spread[:, None]) <= 0.02 * spread[:, None]
        rescaled = sums * clipped_sqrt(safe_divide(noise[:, None], own))
        return jnp.where(is_whole, sums, prefix + rescaled)

    def _prefix(self, stream: Stream, law: BlockLaw, counts: Array) -> Array:
        """The prefix's part: counted for the coins that are furthest from normal, else normal."""
        p = jnp.pad(self.p, (0, _COUNTED))
        spread, likeliest = p * (1 - p), self.p > 0.5
        coins = jnp.argsort(jnp.where(spread > 0, spread, 1))[: min(_CANDIDATES, len(p))]
        flips = jnp.append(coins, -1)[:, None] == jnp.arange(len(self.p))[None]
        sets = jnp.moveaxis(block_sets(likeliest[None] ^ flips, self.place), 1, 0)
        values = self.problem.f(sets)
        gains = jnp.stack(block_gains(rewards.moments(self.problem, values, lambda: sets)[0]))
        jumps = gains[:, :-1] - gains[:, -1:]
        chosen = jnp.argsort(-jnp.sum(jumps**2, axis=0) * (spread[coins] > 0))[:_COUNTED]
        jumps, chance = jumps[:, chosen], jnp.minimum(p, 1 - p)[coins[chosen]]

        variances = jnp.maximum(jnp.stack(law[3:5]) - jnp.stack(law.noise), 0)
        weights = (chance * (1 - chance))[None]
        excess = safe_divide(jnp.sum(jumps**2 * weights, axis=1), variances)
        jumps = jumps / jnp.sqrt(jnp.maximum(excess, 1))[:, None]
        counted = (jumps * weights) @ jumps.T
        left = jnp.where(excess > 1 - 1e-9, 0, variances - jnp.diag(counted))
        rest = BlockLaw((), law.alpha, law.beta, left[0], left[1], law.cov_gains - counted[0, 1])
        uniforms = stream.child(0).uniform(jnp.arange(_COUNTED * SLOTS).reshape(_COUNTED, SLOTS))
        heads = binomial(uniforms, counts[None], chance[:, None]) - counts[None] * chance[:, None]
        normal = Walk.origin(rest).leap(rest, counts, stream.child(1).normal_pair(counters(SLOTS)))
        return jumps @ heads + jnp.stack(normal.off)


class State(NamedTuple):
    """A walk under way."""

    walk: Walk
    stopped: Array
    real: Array  # Over the real blocks: their number, and the deviations of α, β and the total.
    is_rough: Array


def normal_from(tails: Tails, rule: Rule) -> Array:
    """Returns the τ from which the whole walk is close to normal."""
    blocks = jnp.maximum(tails.noise_blocks, tails.prefix_blocks)
    return jnp.maximum(blocks, 512) if rule.uses_variance else blocks


def walk_on(
    stream: Stream,
    item: Item | None,
    law: BlockLaw,
    tails: Tails,
    rule: Rule,
    state: State,
    until: Array,
    limit: Array,
) -> State:
    """Carries a walk on until it stops, or has passed `until` or reached `limit` blocks.

    `item` is None if every block is normal.
    """
    smooth_from = jnp.maximum(tails.noise_blocks, tails.prefix_blocks)
    pool_from = normal_from(tails, rule)
    can_count = item is not None and not rule.uses_variance
    if item is not None and can_count:
        pool_from = jnp.minimum(tails.prefix_blocks, RESOLUTION)
        if not item.problem.noise.has_shortcut.mean_in_one_draw:
            pool_from = jnp.maximum(pool_from, tails.noise_blocks)

    def is_open(state: State) -> Array:
        return ~state.stopped & (state.walk.tau < jnp.minimum(until, limit))

    def advance(carry: tuple[State, Walk]) -> tuple[State, Walk]:
        state, _ = carry
        walk, own = state.walk, stream.child(state.walk.tau)
        left = limit - walk.tau
        fine = SLOTS * jnp.maximum(jnp.floor(walk.tau / RESOLUTION), 1)
        span = jnp.minimum(jnp.maximum(clear_span(rule, law, tails, walk, left, 24), fine), left)
        is_due = walk.tau + span >= pool_from
        is_rough = ~is_due & (walk.tau >= MOST_REAL_BLOCKS)
        span = jnp.where(is_due | is_rough, span, jnp.minimum(left, SLOTS))
        is_pooled = span > SLOTS
        ends = jnp.ceil(span * jnp.arange(SLOTS + 1) / SLOTS)
        counts = jnp.diff(ends)

        moves = jnp.stack(
            Walk.origin(law).leap(law, counts, law.normals(own, jnp.arange(SLOTS))).off
        )
        gains, totals, is_real = moves[:2], jnp.zeros(SLOTS), jnp.array(False)
        if item is not None:
            is_rare = is_open(state) & (walk.tau + is_pooled * span < smooth_from)
            is_real = is_rare & ~is_pooled
            drawn = update_if(is_real, lambda _: item.real(own, law, SLOTS), jnp.zeros((3, SLOTS)))
            gains, totals = jnp.where(is_real, drawn[:2] * counts[None], gains), drawn[2] * counts
            if can_count:
                is_counted = is_rare & is_pooled
                gains = update_if(is_counted, lambda _: item.pooled(own, law, counts), gains)
        rows = [gains, totals[None]]
        if law.squares:
            singles = gains**2 - jnp.stack(law[3:5])[:, None] * counts[None]
            rows.insert(1, jnp.where(is_pooled, moves[2:], singles))
        *sums, totals = jnp.pad(jnp.cumsum(jnp.vstack(rows), axis=1), ((0, 0), (1, 0)))
        path = Walk(walk.tau + ends, tuple(a + b for a, b in zip(walk.off, sums, strict=True)))
        stops = (ends > 0) & rule.stops(path.seen(law))
        last = jnp.where(stops, jnp.arange(SLOTS + 1), SLOTS).min()
        real = jnp.stack([look_up(x, last) for x in (ends, *sums[:2], totals)])
        after, before = (jax.tree.map(lambda x, k=k: look_up(x, k), path) for k in (last, last - 1))
        stopped = look_up(stops, last)
        return State(after, stopped, state.real + is_real * real, state.is_rough | is_rough), before

    start = batched_like((state, state.walk), stream.low)
    state, before = jax.lax.while_loop(lambda carry: is_open(carry[0]), advance, start)
    if rule.form is None:
        return state
    is_wide = state.stopped & (state.walk.tau - before.tau > 1)
    return state._replace(
        walk=update_if(is_wide, lambda end: _within(rule, law, before, end), state.walk)
    )


def _within(rule: Rule, law: BlockLaw, low: Walk, high: Walk) -> Walk:
    """Moves a stop back to where the rule first holds on the straight line across its slot."""

    def halve(_: Array, ends: tuple[Array, Array]) -> Any:
        tau = jnp.ceil((ends[0] + ends[1]) / 2)
        share = safe_divide(tau - low.tau, high.tau - low.tau)
        off = tuple(a + share * (b - a) for a, b in zip(low.off, high.off, strict=True))
        return select(rule.stops(Walk(tau, off).seen(law)), (ends[0], tau), (tau, ends[1]))

    return high.at(jax.lax.fori_loop(0, 32, halve, (low.tau, high.tau))[1])
