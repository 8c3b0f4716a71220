"""Graph cuts."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.functions import graphs
from jaxdg._src.functions.base import Gains, SetFunction
from jaxdg._src.functions.block_law import Walker
from jaxdg._src.functions.cut_law import CutWalker
from jaxdg._src.kernels.sampling import to_masks


class Cut(SetFunction):
    """The weight of the edges that leave a set of nodes. Memory follows the edges.

    Args:
        adjacency: A non-negative [d, d] matrix (NumPy, JAX or SciPy sparse) whose entry (i, j)
            weighs the arc from i to j, or a NetworkX graph, whose nodes become the labels.
            Self-loops never count.
        directed: If false, the matrix must be symmetric. By default a matrix is undirected, and a
            NetworkX graph is what it says it is.

    Example:
        >>> path = dg.Cut([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
        >>> float(path([False, True, False]))
        3.0
    """

    _is_submodular = True

    def __init__(self, adjacency: Any, directed: bool | None = None) -> None:
        matrix, self.directed, self._labels = graphs.as_matrix(adjacency, directed)
        self._set_size(matrix.shape[0])
        self._lo, self._hi, self.weights = graphs.to_pairs(matrix, self.directed)

    def _arcs(self) -> tuple[Array, Array]:
        """Returns each pair's weights from lo to hi and from hi to lo."""
        both = jnp.asarray(self.weights).T if self.directed else (self.weights, self.weights)
        real = self._lo < self._hi
        return jnp.where(real, both[0], 0), jnp.where(real, both[1], 0)

    def value(self, mask: Array) -> Array:
        up, down = self._arcs()
        lo, hi = mask[self._lo], mask[self._hi]
        return jnp.sum(jnp.where(lo == hi, 0, jnp.where(lo, up, down)))

    def mean(self, x: Array) -> Array:
        up, down = self._arcs()
        x = jnp.asarray(x, float)
        lo, hi = x[self._lo], x[self._hi]
        return jnp.sum(up * lo * (1 - hi) + down * hi * (1 - lo))

    def _table(self) -> Array:
        # Split the nodes in two halves: the edges between them make the table a matrix product.
        up, down = self._arcs()
        matrix = jnp.zeros((self.d, self.d)).at[self._lo, self._hi].add(up)
        matrix = matrix.at[self._hi, self._lo].add(down)
        half = self.d // 2
        low, high = (to_masks(jnp.arange(1 << n), n).astype(float) for n in (half, self.d - half))
        table = (high @ matrix[half:, :half]) @ (1 - low).T
        table += ((1 - high) @ matrix[:half, half:].T) @ low.T
        table += jnp.sum(low @ matrix[:half, :half] * (1 - low), axis=1)[None, :]
        table += jnp.sum(high @ matrix[half:, half:] * (1 - high), axis=1)[:, None]
        return table.ravel()

    def _cut_walker(self) -> CutWalker:
        return CutWalker(self.d, jnp.asarray(self._lo), jnp.asarray(self._hi), *self._arcs())

    def _walker(self) -> Walker:
        return self._cut_walker()

    def _gains(self) -> Gains:
        walker = self._cut_walker()
        return lambda prefix, item: walker.gains(prefix, item)[:2]

    def _upper_bound(self) -> Array:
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

    def _project(self) -> Self:
        return self._replace(weights=jnp.maximum(self.weights, 0))
