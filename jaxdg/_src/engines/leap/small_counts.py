"""Draws an item's blocks where their sums are not yet normal: one by one, or by exact counts.

Pooled rewards and the largest coins are drawn from their binomial laws. For a rule that reads
variances, that works only with `Bernoulli`. If the noise sees the set, no one prefix stands for the
others. The blocks are then shared among the outcomes of a few coins, and each outcome's rewards are
pooled apart. With more coins, blocks are real until their sums are normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import blocks, counters
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.coins import Coins, CoinTable, outcomes
from jaxdg._src.engines.leap.reach import Tails, tails_of, with_mixed_variances
from jaxdg._src.engines.leap.tolerances import COUNTED_COINS, SLOTS
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.kernels.binomial import binomial
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.xla.control import in_any_lane, select
from jaxdg._src.xla.streams import Stream
from jaxdg._src.xla.streams import counters as numbered


class _Pool(NamedTuple):
    """A pass's blocks, part of the way through the outcomes of the prefix."""

    outcome: Array  # int[], the number of the next one.
    chance_left: Array  # float[], that of this outcome and all later ones.
    blocks_left: Array  # float[slots]
    sums: Array  # float[2, slots], of the gains so far, less their means.


class Item(NamedTuple):
    """The item being explored, as far as real blocks need it."""

    instance: Instance
    p: Array
    place: Array
    has_random_prefix: bool
    noise_scale: Array | None  # As `tails_of` takes it.
    variance_bound: Array | None  # On one reward's, for a normal noise whose variance varies.
    fewest_real: Array  # A short run's few blocks are real even where their sums are normal.
    is_taken_as_normal: Any = False  # `expected_regret` sets it.

    def tails(self, law: BlockLaw, effect: Array | None, jump: Array | None = None) -> Tails:
        """Returns the tails of a block. The other arguments are those of `tails_of`."""
        tails = tails_of(law, self.noise_scale, self.instance.c, effect, jump)
        if self.variance_bound is not None:
            mixed = with_mixed_variances(tails, law, self.variance_bound)
            tails = select(blocks.is_random(self.p), mixed, tails)
        tails = tails._replace(prefix_blocks=jnp.maximum(tails.prefix_blocks, self.fewest_real))
        return select(self.is_taken_as_normal, Tails(), tails)

    def real(
        self, stream: Stream, law: BlockLaw, n: int, table: CoinTable | None = None
    ) -> tuple[Array, Array]:
        """Draws n blocks. Returns their gains [2, n] and their totals [n], less the means."""
        drawn = self._blocks(stream.child(counters.REAL_SETS), law, n, table)
        key, values = stream.child(counters.REAL_REWARDS).key(), jnp.stack(drawn.values)
        alpha, beta = block_gains(rewards.draw(self.instance, key, values, drawn.masks))
        totals: Any = sum(drawn.values) - sum(law.values)
        return jnp.stack([alpha - law.alpha, beta - law.beta]), totals

    def _blocks(
        self, stream: Stream, law: BlockLaw, n: int, table: CoinTable | None
    ) -> blocks.Blocks:
        if not self.has_random_prefix:
            return blocks.fixed_blocks(law.values, self.p, self.place, n)
        if table is None:
            return blocks.Sampler(self.instance, self.p, self.place, n).blocks(stream, law.values)
        # With a table, the sampler is given no coins, and so evaluates nothing.
        p = jnp.where(table.is_filled, self.p > 0.5, self.p)
        evaluated = blocks.Sampler(self.instance, p, self.place, n).blocks(stream, law.values)
        values, prefixes = table.draw(stream, self.p, n)
        values = jnp.where(table.is_filled, values, jnp.stack(evaluated.values))
        sets = blocks.sets_after(prefixes, self.place)

        def masks() -> Array:
            return jnp.where(table.is_filled, sets, evaluated.masks())

        return blocks.Blocks(list(values), masks)

    def counted_from(self, law: BlockLaw, coins: Coins, tails: Tails) -> Array:
        """Returns the τ from which `counted` is right. It may be infinite."""
        if law.squares:
            if not self.instance.facts.noise.pays_all_or_nothing:
                return jnp.asarray(jnp.inf)
            correlation = safe_divide(law.cov_gains, jnp.sqrt(law.var_alpha * law.var_beta))
            is_independent = jnp.abs(correlation) <= tolerances.MINOR_SHARE
            return jnp.where(is_independent, self.fewest_real, jnp.inf)
        # While slots are single blocks, real ones cost no more, and show how the coins interact.
        fewest = jnp.minimum(tails.prefix_blocks, tolerances.RESOLUTION)
        fewest = jnp.maximum(fewest, coins.others_normal_from(law, self.instance.c))
        noise = self.instance.facts.noise
        is_drawn_exactly: Any = noise.sample_mean and not noise.is_normal
        if is_drawn_exactly and self._mixes_noises:
            is_drawn_exactly = self._can_pool()
        # Otherwise the noise is drawn as a normal sum, which it must be close to by then.
        return jnp.where(is_drawn_exactly, fewest, jnp.maximum(fewest, tails.noise_blocks))

    @property
    def _mixes_noises(self) -> bool:
        """Whether the noise sees sets that may differ between blocks. No one set stands for all."""
        return self.has_random_prefix and self.instance.facts.noise.sees_sets

    def _can_pool(self) -> Array:
        """Tells whether the prefix has so few outcomes that each can have its own `sample_mean`."""
        return jnp.sum(self.p * (1 - self.p) > 0) <= tolerances.POOLED_COINS

    def counted(self, stream: Stream, law: BlockLaw, coins: Coins, counts: Array) -> Array:
        """Draws the walk's moves [coordinates, slots] over so many blocks, from exact counts."""
        if law.squares:
            return _all_or_nothing(stream, law, self.instance.c, counts)
        noise, has = jnp.stack(law.noise), self.instance.facts.noise
        prefix = self._of_prefix(stream, law, coins, counts) if self.has_random_prefix else 0.0
        normals = jnp.stack(stream.child(counters.NORMAL_NOISE).normal_pair(numbered(SLOTS)))
        with_normal_noise = prefix + jnp.sqrt(noise[:, None] * counts[None]) * normals
        if has.is_normal or not has.sample_mean:
            return with_normal_noise
        if self._mixes_noises:
            return jnp.where(
                self._can_pool(), self._by_outcome(stream, law, counts), with_normal_noise
            )

        def masks() -> Array:
            return block_sets(self.p > 0.5, self.place)[:, None]

        values = jnp.repeat(jnp.stack(law.values)[:, None], SLOTS, axis=1)
        own = stream.child(counters.MEAN_REWARDS)
        drawn = rewards.draw_mean(self.instance, own, values, masks, counts[None])
        means, (of_x, of_x_with, of_y, of_y_without) = rewards.moments(self.instance, values, masks)
        sums = jnp.stack(block_gains(drawn - means)) * counts[None]
        held = jnp.stack([of_x + of_x_with, of_y + of_y_without])
        whole = jnp.stack(law.variances)[:, None]
        # Rewards drawn at the mean values may hold all the variance, and keep their lattice.
        is_whole = jnp.abs(held - whole) <= tolerances.MINOR_SHARE * whole
        rescaled = sums * clipped_sqrt(safe_divide(noise[:, None], held))
        pooled = jnp.where(is_whole, sums, prefix + rescaled)
        # Rewards that are certain at the mean values cannot be scaled up to the noise's variance.
        return jnp.where(held == 0, with_normal_noise, pooled)

    def _by_outcome(self, stream: Stream, law: BlockLaw, counts: Array) -> Array:
        """Shares each slot's blocks among the prefix's outcomes, and pools the rewards of each.

        Returns the centred sums [2, slots], whose law is exact.
        """
        is_coin = self.p * (1 - self.p) > 0
        total = jnp.where(self._can_pool(), 1 << is_coin.sum(), 0)
        true_gains = jnp.stack([law.alpha, law.beta])[:, None]

        def add(pool: _Pool) -> _Pool:
            prefix = outcomes(self.p, is_coin, pool.outcome[None])
            chance = jnp.where(prefix[0], self.p, 1 - self.p).prod()
            is_last = pool.outcome + 1 >= total  # It takes what rounding has left too.
            share = jnp.where(is_last, 1, jnp.clip(safe_divide(chance, pool.chance_left), 0, 1))
            uniforms = (
                stream.child(counters.OUTCOME_COUNTS).child(pool.outcome).uniform(numbered(SLOTS))
            )
            taken = jnp.where(
                is_last, pool.blocks_left, binomial(uniforms, pool.blocks_left, share)
            )
            sets = blocks.sets_after(prefix, self.place)
            values = jnp.broadcast_to(self.instance.f(sets), (4, SLOTS))
            own = stream.child(counters.MEAN_REWARDS).child(pool.outcome)
            drawn = rewards.draw_mean(self.instance, own, values, lambda: sets, taken[None])
            sums = pool.sums + (jnp.stack(block_gains(drawn)) - true_gains) * taken[None]
            return _Pool(
                pool.outcome + 1, pool.chance_left - chance, pool.blocks_left - taken, sums
            )

        start = _Pool(jnp.zeros((), int), jnp.ones(()), counts, jnp.zeros((2, SLOTS)))
        return jax.lax.while_loop(lambda pool: in_any_lane(pool.outcome < total), add, start).sums

    def _of_prefix(self, stream: Stream, law: BlockLaw, coins: Coins, counts: Array) -> Array:
        """Draws the prefix's part of the sums: binomial for counted coins, and else normal."""
        (jumps, others), chances = coins.split(law, self.instance.c), coins.chances[:, None]
        uniforms = stream.child(counters.COIN_HEADS).uniform(numbered(COUNTED_COINS, SLOTS))
        heads = binomial(uniforms, counts[None], chances) - counts[None] * chances
        normals = stream.child(counters.OTHER_COINS).normal_pair(numbered(SLOTS))
        return jumps @ heads + jnp.stack(Walk.origin(others).leap(others, counts, normals).gains)


def _all_or_nothing(stream: Stream, law: BlockLaw, c: Array, counts: Array) -> Array:
    """Draws the sums and squares of gains that are -c, 0 or c. Two moments fix such a law."""
    mean, variance = (jnp.stack(x)[:, None] for x in ((law.alpha, law.beta), law.variances))
    square, counts = variance + mean**2, counts[None]
    uniforms = [
        stream.child(counter).uniform(numbered(2, SLOTS))
        for counter in (counters.NONZERO_GAINS, counters.POSITIVE_GAINS)
    ]
    nonzero = binomial(uniforms[0], counts, safe_divide(square, c**2))
    positive = binomial(uniforms[1], nonzero, (1 + safe_divide(c * mean, square)) / 2)
    sums = c * (2 * positive - nonzero)
    squared_deviations = c**2 * nonzero - 2 * mean * sums + counts * mean**2
    return jnp.vstack([sums - counts * mean, squared_deviations - counts * variance])
