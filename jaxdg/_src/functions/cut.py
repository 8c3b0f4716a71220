"""Graph cuts, with their gains and exact second moments in time that follows the edges."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import look_up, short_sum
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import pad
from jaxdg._src.functions import graphs
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.given_matrix import NO_MATRIX, lacks_places, matrix_of, worked_out
from jaxdg._src.functions.local import CombinedGains, LocalGains
from jaxdg._src.xla.control import fold_span

_NEIGHBOURS_AT_ONCE = 8  # About a sparse graph's degree, so that most items take one pass.


class Cut(SetFunction):
    """The weight of the edges that leave a set of nodes. Memory follows the edges.

    Args:
        adjacency: A non-negative [d, d] matrix (NumPy, JAX, SciPy sparse or pandas) whose entry
            (i, j) weighs the arc from i to j, or a NetworkX graph. A graph's nodes or a
            DataFrame's names become the labels. Self-loops never count.
        directed: If false, the matrix must be symmetric. By default a matrix is undirected, and a
            NetworkX graph is what it says it is.

    Example:
        >>> path = dg.Cut([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
        >>> float(path([False, True, False]))
        3.0
    """

    _declared = Declared("cut", storage=("_lo", "_hi", "weights", "directed"))
    _is_submodular = True
    _host_only = ("_labels", "origin", "_why_not_chances")
    _why_not_chances = ""  # Why the weights cannot be chances, as when some were added up.

    def __init__(self, adjacency: Any, directed: bool | None = None) -> None:
        matrix, self.directed, self._labels = graphs.as_matrix(adjacency, directed)
        self.d = checks.items(matrix.shape[0])
        self._lo, self._hi, self.weights = graphs.to_pairs(matrix, self.directed)
        if cause := graphs.why_not_chances(adjacency):
            self._why_not_chances = cause

    @worked_out
    def adjacency(self) -> Any:
        """The graph, as the [d, d] matrix that the constructor takes."""
        xp: Any = jnp if is_traced(self) else np
        if lacks_places(self._lo, 1):
            raise ValueError(NO_MATRIX)
        tails, heads = xp.append(self._lo, self._hi), xp.append(self._hi, self._lo)
        return matrix_of((self.d, self.d), tails, heads, xp.concatenate(self._arcs(xp)))

    def _arcs(self, xp: Any = jnp) -> tuple[Array, Array]:
        """Returns each pair's weights from lo to hi and from hi to lo."""
        both = xp.asarray(self.weights).T if self.directed else (self.weights, self.weights)
        real = self._lo < self._hi
        return xp.where(real, both[0], 0), xp.where(real, both[1], 0)

    def value(self, mask: Array) -> Array:
        mask, weights = jnp.asarray(mask).reshape(self.d), jnp.asarray(self.weights)
        lo, hi = look_up(mask, self._lo), look_up(mask, self._hi)
        leaving = jnp.where(lo, weights[:, 0], weights[:, 1]) if self.directed else weights
        return jnp.sum(jnp.where(lo == hi, 0, leaving))

    def _closed_mean(self, x: Array) -> Array:
        up, down = self._arcs()
        lo, hi = x[self._lo], x[self._hi]
        return jnp.sum(up * lo * (1 - hi) + down * hi * (1 - lo))

    def mean_gains(self, order: Array) -> LocalGains:
        if isinstance(order, np.ndarray) and (np.diff(order) > 0).all():
            return CutGains(self.d, jnp.asarray(self._lo), jnp.asarray(self._hi), *self._arcs())
        in_order = Cut.mean_gains(Cut._reordered(self, order), np.arange(self.d))  # type: ignore[arg-type]
        return CombinedGains([in_order], items=jnp.argsort(order))

    def _closed_table(self) -> Any:
        if is_traced(self):
            up, down = self._arcs()
            matrix: Any = jnp.zeros((self.d, self.d)).at[self._lo, self._hi].add(up)
            return _all_cuts(matrix.at[self._hi, self._lo].add(down))
        lo, hi = np.asarray(self._lo), np.asarray(self._hi)  # NumPy has nothing to compile.
        matrix = np.zeros((self.d, self.d))
        matrix[lo, hi], matrix[hi, lo] = self._arcs(np)
        return _all_cuts(matrix)

    def padded(self, size: int) -> Self:
        old = self._lo.shape[-1]
        pairs = size * size // 2 + graphs.LEAST_STEP  # Room for every pair, and for its padding.
        lo, hi = pad(self._lo, pairs), pad(self._hi, pairs)
        lo[..., old:] = hi[..., old:] = size - 1
        weights = pad(self.weights, pairs, 2) if self.directed else pad(self.weights, pairs)
        return self._replace(d=size, _lo=lo, _hi=hi, weights=weights)

    def upper_bound(self) -> Array:
        return jnp.maximum(*self._arcs()).sum()

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor)

    def _reordered(self, order: Array) -> Self:
        position = jnp.argsort(order).astype(jnp.int32)
        a, b = position[self._lo], position[self._hi]
        weights = jnp.asarray(self.weights)
        if self.directed:
            weights = jnp.where((a > b)[:, None], weights[:, ::-1], weights)
        lo, hi = jnp.minimum(a, b), jnp.maximum(a, b)
        by_hi = jnp.lexsort((lo, hi))
        return self._replace(_lo=lo[by_hi], _hi=hi[by_hi], weights=weights[by_hi])

    def project(self) -> Self:
        return self._replace(weights=jnp.maximum(self.weights, 0))

    def _arguments(self) -> dict[str, Any]:
        others = {name: x for name, x in super()._arguments().items() if name != "weights"}
        return others | {"adjacency": Cut._contents(self)}

    def _contents(self) -> list[Any]:
        lo, hi, weights = map(np.asarray, (self._lo, self._hi, self.weights))
        is_edge = (lo < hi) & (weights.reshape(len(lo), -1) != 0).any(axis=1)
        return [self.d, lo[is_edge], hi[is_edge], weights[is_edge]]


def _all_cuts(matrix: Any) -> Any:
    """Returns every cut of a [d, d] matrix, as float[2**d].

    It splits the nodes in two halves: the edges between them make the table a matrix product.
    """
    half = len(matrix) // 2
    low, high = (
        1.0 * (np.arange(1 << n)[:, None] >> np.arange(n) & 1) for n in (half, len(matrix) - half)
    )
    table = (high @ matrix[half:, :half]) @ (1 - low).T
    table += ((1 - high) @ matrix[:half, half:].T) @ low.T
    table += (low @ matrix[:half, :half] * (1 - low)).sum(axis=1)[None, :]
    table += (high @ matrix[half:, half:] * (1 - high)).sum(axis=1)[:, None]
    return table.ravel()


def from_pairs(labels: Sequence[str], lo: Any, hi: Any, weights: np.ndarray) -> Cut:
    """Builds a cut from checked pairs lo < hi, sorted by (hi, lo). Arcs have weights [pairs, 2]."""
    lo, hi, weights = graphs.padded_pairs(len(labels), lo, hi, weights)
    fields = {"d": len(labels), "_lo": lo, "_hi": hi, "weights": weights, "_labels": tuple(labels)}
    return Cut([[0]], weights.ndim > 1)._replace(**fields)


def why_not_chances(graph: Any) -> str:
    """Says why the weights of a cut, a graph or a matrix cannot be chances, or returns ""."""
    return graph._why_not_chances if isinstance(graph, Cut) else graphs.why_not_chances(graph)


def _add_neighbours(data: Any, total: tuple[Array, Array], pairs: Array, valid: Array) -> Any:
    """Adds some earlier neighbours' terms to an item's mean gain and to its variance."""
    p, lo, up, down = data
    up, down = (jnp.where(valid, look_up(w, pairs), 0) for w in (up, down))
    x = look_up(p, look_up(lo, pairs))
    gain, variance = down * (1 - x) - up * x, (up + down) ** 2 * x * (1 - x)
    gain_so_far, variance_so_far = total
    return gain_so_far + short_sum(gain), variance_so_far + short_sum(variance)


class CutGains(LocalGains):
    """A cut's fast path, on pairs lo < hi sorted by hi. The memo is the settled items' p.

    A cut is a quadratic in the items' coins. With v = p(1 - p), a pair's coupling h = -(both arcs'
    weights) and the gradient g of the mean, its variance is Σ g² v + Σ h² v v'.
    """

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
