"""The base of the families that add up one term for each row of a matrix, less item costs."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions.base import SetFunction

_DENSE_UP_TO = 32  # Rows this short are stored whole, so that all instances of one size stack.


class RowFunction(SetFunction):
    """A monotone term for each row, plus the costs saved on the items left out.

    Counting saved costs in place of paid ones adds a constant, and keeps the function non-negative.
    Each row stores its non-zero entries and their items, padded to the longest row's length.
    """

    _is_submodular = True

    def _store(self, name: str, matrix: Any, costs: Any) -> Any:
        """Sets `d`, `costs` and `_items`, and returns the entries as float[rows, longest row]."""
        if not scipy.sparse.issparse(matrix):
            matrix = checks.real_array(name, matrix, 2, non_negative=True)
        if matrix.ndim != 2 or not matrix.shape[0]:
            raise ValueError(f"{name} must be a matrix with at least one row")
        self._set_size(matrix.shape[1])
        self.costs = vector("costs", 0.0 if costs is None else costs, self.d)
        if not is_traced(matrix):
            sparse = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
            sparse.sum_duplicates()
            checks.real_array(f"the stored values of {name}", sparse.data, 1, non_negative=True)
            if self.d > _DENSE_UP_TO:
                lengths = np.diff(sparse.indptr)
                used = np.arange(max(1, lengths.max()))[None, :] < lengths[:, None]
                # Padding points at item d, which no set holds.
                self._items, entries = np.full(used.shape, self.d, np.int32), np.zeros(used.shape)
                self._items[used], entries[used] = sparse.indices, sparse.data
                return entries
            matrix = sparse.toarray()
        self._items = np.tile(np.arange(self.d, dtype=np.int32), (matrix.shape[0], 1))
        return matrix

    def _gather(self, x: Array) -> Array:
        """Spreads a mask or probabilities [d] over the stored entries."""
        return jnp.pad(jnp.asarray(x, float), (0, 1))[self._items]

    def _saved(self, x: Array) -> Array:
        return jnp.sum(self.costs * (1 - jnp.asarray(x, float)))

    def _upper_bound(self) -> Array:
        return self.value(jnp.ones(self.d, bool)) + jnp.sum(self.costs)

    def _reordered(self, order: Array) -> Self:
        position = jnp.append(jnp.argsort(order), self.d).astype(jnp.int32)
        return self._replace(_items=position[self._items], costs=jnp.asarray(self.costs)[order])


def vector(name: str, values: Any, size: int) -> Any:
    """Returns non-negative float[size], from that or from one number for all."""
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        return np.ones(size) * checks.real(name, values, 0)
    values = checks.real_array(name, values, 1, non_negative=True)
    if values.shape != (size,):
        raise ValueError(f"{name} must have {size} entries, not {values.shape[0]}")
    return values
