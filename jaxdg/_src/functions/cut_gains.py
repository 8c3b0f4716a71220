"""A cut's gains and their exact second moments, in time that follows the edges.

A cut is a quadratic in the items' coins. With v = p(1 - p), a pair's coupling h = -(both arcs'
weights) and the gradient g of the mean, its variance is Σ g² v + Σ h² v v'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up, short_sum
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.xla.control import fold_span

_NEIGHBOURS_AT_ONCE = 8  # About a sparse graph's degree, so that most items take one pass.


def _add_neighbours(data: Any, total: tuple[Array, Array], pairs: Array, valid: Array) -> Any:
    p, lo, up, down = data
    up, down = (jnp.where(valid, look_up(w, pairs), 0) for w in (up, down))
    x = look_up(p, look_up(lo, pairs))
    gain, variance = down * (1 - x) - up * x, (up + down) ** 2 * x * (1 - x)
    gain_so_far, variance_so_far = total
    return gain_so_far + short_sum(gain), variance_so_far + short_sum(variance)


class CutGains(LocalGains):
    """A cut's fast path, on pairs lo < hi sorted by hi. The memo is the settled items' p."""

    def __init__(self, d: int, lo: Array, hi: Array, up: Array, down: Array) -> None:
        self.d, self.lo, self.hi, self.up, self.down = d, lo, hi, up, down
        # An item's pairs come before any loops that pad the list at that item.
        listed, self.degree = (jnp.zeros(d, hi.dtype).at[hi].add(x) for x in (1, lo < hi))
        self.first_pair = jnp.cumsum(listed) - listed
        self.out_to_later = jax.ops.segment_sum(up, lo, d)
        self.in_from_later = jax.ops.segment_sum(down, lo, d)

    def start(self) -> Array:
        return jnp.zeros(self.d)

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        alpha, beta, *_ = self.moments(memo, item)
        return alpha, beta

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(memo, p, item, 0)

    def moments(self, memo: Array, item: Array) -> tuple[Array, ...]:
        first = look_up(self.first_pair, item)
        span = first, first + look_up(self.degree, item)
        data, zero = (memo, self.lo, self.up, self.down), jnp.zeros(())
        width = _NEIGHBOURS_AT_ONCE
        gain, var = fold_span(_add_neighbours, data, (zero, zero), span, width, self.d)
        alpha = look_up(self.out_to_later, item) + gain
        return alpha, look_up(self.in_from_later, item) - gain, var, -var, var

    def total_moments(self, p: Array, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        # Up to a constant, a block's average value is the mean of f with the items from i on at ½.
        # Settling item hi moves its neighbour lo's slope by h(p[hi] - ½), so the variance is a
        # running sum.
        by_lo = jnp.argsort(self.lo)
        pairs = _Pair(self.lo[by_lo], self.hi[by_lo], -(self.up + self.down)[by_lo])
        own_slope = (alpha - beta) / 2
        growth, covariance = jax.lax.platform_dependent(
            pairs, p, own_slope, cpu=_pair_by_pair, default=_all_pairs_at_once
        )
        growth += p * (1 - p) * own_slope**2
        variance = jnp.maximum(jnp.pad(jnp.cumsum(growth), (1, 0)), 0)
        return 16 * variance, 4 * covariance, -4 * covariance


class _Pair(NamedTuple):
    """One pair, or all of them in the order of lo."""

    lo: Array
    hi: Array
    coupling: Array

    def move(self, p: Array) -> Array:
        """Returns what settling hi adds to lo's slope."""
        return self.coupling * (look_up(p, self.hi) - 0.5)

    def terms(self, p: Array, slope: Array) -> tuple[Array, Array]:
        """Returns what a pair adds to the variance and to hi's covariance, given lo's slope."""
        v_lo, v_hi = (x * (1 - x) for x in (look_up(p, self.lo), look_up(p, self.hi)))
        growth = self.move(p) * (2 * slope + self.move(p)) + self.coupling**2 * v_hi
        return v_lo * growth, v_lo * slope * self.coupling


def _all_pairs_at_once(pairs: _Pair, p: Array, own_slope: Array) -> tuple[Array, ...]:
    """Returns the pairs' `terms`, summed for each higher end, in one vectorised pass."""
    moved = jnp.cumsum(pairs.move(p)) - pairs.move(p)
    slope = own_slope[pairs.lo] + moved - moved[jnp.searchsorted(pairs.lo, pairs.lo)]
    return tuple(jax.ops.segment_sum(x, pairs.hi, len(p)) for x in pairs.terms(p, slope))


def _pair_by_pair(pairs: _Pair, p: Array, own_slope: Array) -> tuple[Array, ...]:
    """Returns the pairs' `terms`, summed for each higher end, in a loop.

    It holds no array as long as the pairs for each run, which would be slow on CPU.
    """

    def add(before: tuple[Array, Any], each: tuple[_Pair, Array]) -> tuple[Any, None]:
        (slope, sums), (pair, is_first) = before, each
        slope = jnp.where(is_first, look_up(own_slope, pair.lo), slope)
        new = jnp.stack(pair.terms(p, slope)) + look_up(sums, pair.hi)
        return (
            slope + pair.move(p),
            jax.lax.dynamic_update_index_in_dim(sums, new, pair.hi, 0),
        ), None

    start = jnp.zeros(()), jnp.zeros((len(p), 2))
    (_, sums), _ = jax.lax.scan(add, start, (pairs, jnp.diff(pairs.lo, prepend=-1) != 0))
    return tuple(sums.T)
