"""The exact law of a cut's blocks, for all items together in time that follows the edges.

A cut is a quadratic in the items' coins. With v = p(1 - p), a pair's coupling h = -(both arcs'
weights) and the gradient g of the mean, its variance is Σ g² v + Σ h² v v'.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import when
from jaxdg._src.base.streams import Stream
from jaxdg._src.functions.block_law import BlockLaw

_NEIGHBOURS_AT_ONCE = 8


class CutWalker:
    """A `Walker` over pairs lo < hi sorted by hi. Its memo is the means of f(X) and f(Y)."""

    def __init__(self, d: int, lo: Array, hi: Array, up: Array, down: Array) -> None:
        self.d, self.lo, self.hi, self.up, self.down = d, lo, hi, up, down
        self.first_pair = jnp.searchsorted(hi, jnp.arange(d + 1, dtype=hi.dtype))
        self.out_to_later = jax.ops.segment_sum(up, lo, d)
        self.in_from_later = jax.ops.segment_sum(down, lo, d)

    def gains(self, p: Array, item: Array) -> tuple[Array, Array, Array]:
        """Returns the mean α and β, and the variance of each, from the item's neighbours alone."""
        end = self.first_pair[item + 1]

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            start, gain, variance = state
            for k in range(_NEIGHBOURS_AT_ONCE):
                pair = jnp.minimum(start + k, end - 1)
                up, down = (jnp.where(start + k < end, w[pair], 0) for w in (self.up, self.down))
                x = p[self.lo[pair]].astype(float)
                gain += down * (1 - x) - up * x
                variance += (up + down) ** 2 * x * (1 - x)
            return start + _NEIGHBOURS_AT_ONCE, gain, variance

        begin = (self.first_pair[item], jnp.zeros(()), jnp.zeros(()))
        _, gain, variance = jax.lax.while_loop(lambda state: state[0] < end, add, begin)
        return self.out_to_later[item] + gain, self.in_from_later[item] - gain, variance

    def start(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(())

    def block(self, memo: tuple[Array, Array], p: Array, item: Array, stream: Stream) -> BlockLaw:
        alpha, beta, variance = self.gains(p, item)
        x, y = memo
        later = jnp.zeros(())  # The moments of the total wait for `finish`.
        values = (x, x + alpha, y, y + beta)
        return BlockLaw(values, alpha, beta, variance, variance, -variance, later, later, later)

    def advance(
        self, memo: tuple[Array, Array], law: BlockLaw, item: Array, p_item: Array
    ) -> tuple[Array, Array]:
        return memo[0] + p_item * law.alpha, memo[1] + (1 - p_item) * law.beta

    def finish(
        self, memo: tuple[Array, Array], p: Array, laws: BlockLaw, stream: Stream
    ) -> tuple[BlockLaw, Array, Array]:
        variance, covariance = when(
            jnp.any(p * (1 - p) > 0),
            lambda _: self._spread(p, (laws.alpha - laws.beta) / 2),
            (jnp.zeros(self.d + 1), jnp.zeros(self.d)),
        )
        laws = laws._replace(
            var_total=16 * variance[:-1],
            cov_alpha_total=4 * covariance,
            cov_beta_total=-4 * covariance,
        )
        return laws, memo[0], variance[-1]

    def _spread(self, p: Array, own_slope: Array) -> tuple[Array, Array]:
        """Returns the variance [d + 1] of a block's average value, and its covariance [d] with α.

        Up to a constant, that average is the mean of f with the items from i on at ½. Settling
        item hi moves its neighbour lo's slope by h(p[hi] - ½), so the variance is a running sum.
        """
        by_lo = jnp.argsort(self.lo)
        lo, hi, coupling = self.lo[by_lo], self.hi[by_lo], -(self.up + self.down)[by_lo]
        v = p * (1 - p)
        move = coupling * (p[hi] - 0.5)
        moved = jnp.cumsum(move) - move
        slope = own_slope[lo] + moved - moved[jnp.searchsorted(lo, lo)]
        growth = v[lo] * (move * (2 * slope + move) + coupling**2 * v[hi])
        growth = jax.ops.segment_sum(growth, hi, self.d) + v * own_slope**2
        variance = jnp.maximum(jnp.pad(jnp.cumsum(growth), (1, 0)), 0)
        return variance, jax.ops.segment_sum(v[lo] * slope * coupling, hi, self.d)
