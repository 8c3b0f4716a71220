"""How the earlier items' coins move an item's gains, where that is too far from a normal law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up, safe_divide
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import blocks
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.reach import blocks_to_normal, prefix_variance
from jaxdg._src.engines.leap.tolerances import COUNTED_COINS, PREFIXES_AT_ONCE, TABULATED_COINS
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets, draw_indices
from jaxdg._src.xla.control import in_any_lane
from jaxdg._src.xla.streams import Stream, counters


def outcomes(p: Array, coins: Array, numbers: Array) -> Array:
    """Returns prefixes bool[n, d]. Bit k of a number takes the k-th of these coins, bool[d].

    The other items are on their likelier side.
    """
    place = jnp.maximum(jnp.cumsum(coins) - 1, 0)
    return jnp.where(coins[None], numbers[:, None] >> place[None] & 1 == 1, p[None] > 0.5)


def mean_effects(instance: Instance, p: Array, item: Array) -> Array | None:
    """Returns what taking each item adds to α and β on average, [2, d], from the slope of f's mean.

    It is None if a user's loop or callback has no gradient.
    """
    try:
        return jnp.stack(block_gains(jax.vmap(jax.grad(instance.f.mean))(block_sets(p, item))))
    except (ValueError, NotImplementedError):
        return None


class Coins(NamedTuple):
    """The coins with the largest effects, whose heads are counted, and what the others can do."""

    jumps: Array  # float[2, counted], what each adds to α and β on its rarer side,
    chances: Array  # float[counted], and the chance of that side.
    largest_jump: Array  # The most that one event moves a gain,
    largest_other: Array  # and one that is not counted.
    effect: Array  # The most that all the coins do, together.

    @classmethod
    def none(cls) -> "Coins":
        """Returns the coins of a fixed prefix, which has none."""
        zero = jnp.zeros(())
        return cls(jnp.zeros((2, COUNTED_COINS)), jnp.zeros(COUNTED_COINS), zero, zero, zero)

    @classmethod
    def of(cls, instance: Instance, p: Array, item: Array) -> "Coins":
        """Finds each coin's own effect, and the gains with none of the coins and with all."""
        d, likeliest = len(p), p > 0.5
        slopes = mean_effects(instance, p, item) if d > tolerances.FLIPPED_UP_TO else None
        flipped = likeliest[None] ^ jnp.eye(d if slopes is None else 0, d, dtype=bool)
        sets = blocks.sets_after(jnp.vstack([p >= 1, p > 0, likeliest, flipped]), item)
        means, _ = rewards.moments(instance, instance.f(sets), lambda: sets)
        with_none, with_all, usual, each = jnp.split(jnp.stack(block_gains(means)), [1, 2, 3], 1)
        jumps = each - usual if slopes is None else jnp.where(likeliest[None], -slopes, slopes)
        jumps = jnp.pad(jumps * (p * (1 - p) > 0)[None], ((0, 0), (0, COUNTED_COINS)))
        effects = jnp.abs(with_all - with_none).ravel()
        # What the coins' own effects leave unexplained may all come in one event, as when many
        # coins must all miss.
        joint = jnp.abs(effects - jnp.abs(jumps).sum(axis=1)).max()
        sizes, order = jax.lax.top_k(jnp.abs(jumps).max(axis=0), COUNTED_COINS + 1)
        *counted, _ = order
        largest, *_, next_largest = jnp.maximum(sizes, joint)
        chances = jnp.pad(jnp.minimum(p, 1 - p), (0, COUNTED_COINS))[jnp.stack(counted)]
        effect = jnp.maximum(effects.max(), largest)
        return cls(jumps[:, jnp.stack(counted)], chances, largest, next_largest, effect)

    def split(self, law: BlockLaw, c: Array) -> tuple[Array, BlockLaw]:
        """Returns the jumps, cut to fit the prefix's variance, and the law of the other coins."""
        variances = prefix_variance(jnp.stack(law.variances), jnp.stack(law.noise), c)
        weights = (self.chances * (1 - self.chances))[None]
        share = safe_divide(jnp.sum(self.jumps**2 * weights, axis=1), variances, jnp.inf)
        jumps = self.jumps / jnp.sqrt(jnp.maximum(share, 1))[:, None]
        counted = (jumps * weights) @ jumps.T
        var_alpha, var_beta = jnp.where(
            share > tolerances.ALL_COUNTED, 0, variances - jnp.diag(counted)
        )
        covariance = law.cov_gains - counted[0, 1]
        return jumps, BlockLaw((), law.alpha, law.beta, var_alpha, var_beta, covariance)

    def others_normal_from(self, law: BlockLaw, c: Array) -> Array:
        """Returns the τ from which the coins that are not counted may be drawn as a normal sum."""
        _, others = self.split(law, c)
        variances, left = jnp.stack(law.variances), jnp.stack(others.variances)
        needed = blocks_to_normal(left, jnp.stack(law.noise), self.largest_other)
        return jnp.where(left > tolerances.MINOR_SHARE * variances, needed, 0).max()


class CoinTable(NamedTuple):
    """A block's four values for each outcome of a few coins. Then a real block needs no f."""

    values: Array  # float[4, outcomes]
    chances: Array  # float[TABULATED_COINS], the coins' own, and then 0.
    is_filled: Array

    @classmethod
    def of(cls, instance: Instance, p: Array, item: Array, is_wanted: Array) -> "CoinTable":
        """Returns an item's table. It is filled only if it is wanted, and the coins are few."""
        coins = p * (1 - p) > 0
        is_filled = is_wanted & (coins.sum() <= TABULATED_COINS)
        count = jnp.where(is_filled, 1 << coins.sum(), 0)

        def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, values = state
            prefixes = outcomes(p, coins, first + jnp.arange(PREFIXES_AT_ONCE))
            more = jnp.stack(blocks.values_after(instance, prefixes, item))
            values = jax.lax.dynamic_update_slice_in_dim(values, more, first, axis=1)
            return first + PREFIXES_AT_ONCE, values

        def is_open(state: tuple[Array, Array]) -> Array:
            first, _ = state
            return in_any_lane(first < count)

        empty = jnp.zeros((), int), jnp.zeros((4, 1 << TABULATED_COINS))
        _, values = jax.lax.while_loop(is_open, fill, empty)
        (places,) = jnp.nonzero(coins, size=TABULATED_COINS, fill_value=len(p))
        return cls(values, jnp.append(p, 0)[places], is_filled)

    def draw(self, stream: Stream, p: Array, n: int) -> tuple[Array, Array]:
        """Draws n blocks. Returns their values [4, n] and their prefixes [n, d]."""
        numbers = draw_indices(stream, self.chances[None], counters(n))
        values = jnp.stack([look_up(row, numbers) for row in self.values])
        return values, outcomes(p, p * (1 - p) > 0, numbers)
