"""The base of the families that add up one term for each row of a matrix, less item costs."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import look_up, short_sum
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import pad
from jaxdg._src.compat import pickles
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.given_matrix import lacks_places, matrix_of
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.named import axes_of, vector
from jaxdg._src.xla.control import fold_span

STORAGE = ("_items", "_rows", "_ragged", "_moved_to", "costs")  # Of every `RowFunction`.
_DENSE_UP_TO = 32  # Rows this short are stored whole, so that all instances of one size stack.
_FREE_PADDING = 1 << 14  # A matrix with so few places is cheaper padded, however empty it is.
Operation = Callable[[Array, Array], Array]


class RowFunction(SetFunction):
    """A monotone term for each row, plus the costs saved on the items left out.

    Counting saved costs in place of paid ones adds a constant, and keeps the function non-negative.
    The non-zero entries and their items are stored as [rows, longest row] if little of that is
    padding, and otherwise as one list, sorted by row.
    """

    _is_submodular = True
    _entries: ClassVar[str]  # The attribute that holds the entries.
    _rows: Any = None  # Each entry's row, if they are one list.
    # For a whole matrix, where `reorder` has put each of the constructor's columns. Format 1 of the
    # store knows a function by a hash of the columns in the constructor's order.
    _moved_to: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        pickles.renew_rows(self)

    def _arguments(self) -> dict[str, Any]:
        *entries, _ = RowFunction._contents(self)
        others = {name: x for name, x in super()._arguments().items() if name != self._entries}
        return others | {self._entries.lstrip("_"): entries}

    def _contents(self) -> list[Any]:
        items, entries = np.asarray(self._items), np.asarray(self._stored)
        rows, is_entry = np.asarray(self._row_of_each()), (entries != 0) & (items < self.d)
        by_place = np.lexsort((items[is_entry], rows[is_entry]))
        return [*(x[is_entry][by_place] for x in (rows, items, entries)), self.costs]

    def _store(self, name: str, matrix: Any, costs: Any) -> Any:
        """Sets `d`, `costs` and the places of the entries, and returns the entries."""
        vars(self).pop("_rows", None)
        vars(self).pop("_moved_to", None)
        if labels := axes_of(matrix)[1]:
            self._labels = labels
        if not scipy.sparse.issparse(matrix):
            matrix = checks.real_array(name, matrix, 2, non_negative=True)
        if matrix.ndim != 2 or not matrix.shape[0]:
            raise ValueError(f"{name} must be a matrix with at least one row")
        self.d = checks.items(matrix.shape[1])
        self.costs = vector("costs", 0.0 if costs is None else costs, self.d, self._labels)
        if not is_traced(matrix):
            sparse = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
            sparse.sum_duplicates()
            checks.real_array(f"the stored values of {name}", sparse.data, 1, non_negative=True)
            if self.d > _DENSE_UP_TO and sparse.nnz < np.prod(sparse.shape):
                return self._store_sparse(sparse)
            matrix = sparse.toarray()
        return self._store_whole(matrix)

    def _store_whole(self, matrix: Any) -> Any:
        self._moved_to = np.arange(self.d, dtype=np.int32)
        self._items = np.tile(self._moved_to, (matrix.shape[0], 1))
        return matrix

    def _store_sparse(self, sparse: Any) -> np.ndarray:
        lengths = np.diff(sparse.indptr)
        count, longest = len(lengths), max(1, int(lengths.max()))
        if count * longest > max(_FREE_PADDING, 4 * sparse.nnz):
            self._rows = np.repeat(np.arange(count, dtype=np.int32), lengths)
            self._items, self._ragged = sparse.indices.astype(np.int32), (count, longest)
            return sparse.data
        width = longest + (longest == self.d)  # Only the matrix itself is stored d wide.
        used = np.arange(width)[None, :] < lengths[:, None]
        # Padding points at item d, which no set holds.
        self._items, entries = np.full(used.shape, self.d, np.int32), np.zeros(used.shape)
        self._items[used], entries[used] = sparse.indices, sparse.data
        return entries

    @property
    def _stored(self) -> Any:
        """The entries, in the places that `_items` names."""
        return vars(self)[self._entries]

    @property
    def _is_whole(self) -> bool:
        """Whether the entries are stored as the matrix itself."""
        return self._rows is None and self._items.shape[-1] == self.d

    @property
    def _can_unpack(self) -> bool:
        return not lacks_places(self._items, 2 if self._rows is None else 1)

    def _row_of_each(self) -> Any:
        return np.indices(self._items.shape)[0] if self._rows is None else self._rows

    def _matrix(self) -> Any:
        """Returns the entries as the [rows, d] matrix that the constructor takes."""
        if self._is_whole:
            return self._stored
        return matrix_of((self._shape[0], self.d), self._row_of_each(), self._items, self._stored)

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of rows, and the length of the longest."""
        return self._items.shape[-2:] if self._rows is None else self._ragged

    def _gather(self, x: Array) -> Array:
        """Spreads a mask or probabilities [d] over the stored entries."""
        return jnp.pad(jnp.asarray(x, float), (0, 1))[self._items]

    def _row_sums(self, values: Array) -> Array:
        if self._rows is None:
            return values.sum(axis=1)
        return jax.ops.segment_sum(values, self._rows, self._shape[0], indices_are_sorted=True)

    def _row_maxima(self, values: Array) -> Array:
        if self._rows is None:
            return values.max(axis=1)
        return jnp.zeros(self._shape[0]).at[self._rows].max(values, indices_are_sorted=True)

    def _sorted_in_rows(self, key: Array, *values: Any) -> list[Array]:
        """Rearranges arrays like the entries, so that the key rises along each row."""
        if self._rows is None:
            by = jnp.argsort(key, axis=1)
            return [jnp.take_along_axis(jnp.asarray(x), by, axis=1) for x in values]
        by = jnp.lexsort((key, self._rows))
        return [jnp.asarray(x)[by] for x in values]

    def _before(self, join: Operation, neutral: float, values: Array) -> Array:
        """Joins, for each entry, the values that come before it in its row."""
        if self._rows is None:
            shifted = jnp.pad(values[:, :-1], ((0, 0), (1, 0)), constant_values=neutral)
            return jax.lax.associative_scan(join, shifted, axis=1)
        rows = jnp.asarray(self._rows)

        def widen(joined: Array, reach: Any) -> tuple[Array, None]:
            earlier = jnp.arange(len(rows)) - reach
            within = (earlier >= 0) & (rows[earlier] == rows)
            return join(joined, jnp.where(within, joined[earlier], neutral)), None

        shifted = jnp.where(jnp.diff(rows, prepend=-1) == 0, jnp.roll(values, 1), neutral)
        return jax.lax.scan(widen, shifted, 1 << np.arange(self._shape[1].bit_length()))[0]

    def _columns(self, items: Any, *values: Array) -> "Columns":
        rows = jnp.indices(items.shape, jnp.int32)[0] if self._rows is None else self._rows
        return Columns(self.d, self._shape[0], items, rows, values)

    def _with_later(self, order: Array, join: Operation, entries: Any) -> "Columns":
        """Returns, by item, each entry and the join of the entries in its row that come later."""
        position = jnp.append(jnp.argsort(order), -1)[self._items]
        items, entries = self._sorted_in_rows(-position, self._items, jnp.asarray(entries, float))
        return self._columns(items, entries, self._before(join, 0, entries))

    def _saved(self, x: Array) -> Array:
        """Returns the costs of the items left out, from a mask or probabilities [d]."""
        return jnp.sum(self.costs * (1 - jnp.asarray(x, float)))

    def upper_bound(self) -> Array:
        return self.value(jnp.ones(self.d, bool)) + jnp.sum(self.costs)

    def _reordered(self, order: Array) -> Self:
        position = jnp.append(jnp.argsort(order), self.d).astype(jnp.int32)
        f = self._replace(_items=position[self._items], costs=jnp.asarray(self.costs)[order])
        if not self._is_whole:
            return f
        f = f._replace(_moved_to=position[self._moved_to])
        by_column = {"_items": f._items, self._entries: self._stored}  # They keep the items' order.
        return f._replace(**{name: jnp.asarray(x)[..., order] for name, x in by_column.items()})

    def padded(self, size: int) -> Self | None:
        rows, width = self._shape
        if width != self.d or rows > 2 * size:
            return None
        shape = (2 * size, size)
        changed: dict[str, Any] = {
            "d": size,
            "costs": pad(self.costs, size),
            "_items": pad(self._items, *shape),
            "_moved_to": pad(self._moved_to, size),
        }
        changed["_items"][..., width:] = np.arange(width, size)
        changed["_items"][..., rows:, :] = np.arange(size)
        return self._replace(**changed, **{self._entries: pad(self._stored, *shape)})


class StoredMatrix:
    """A `RowFunction`'s attribute that reads and is set as a matrix, though it is stored packed."""

    def __set_name__(self, cls: type, name: str) -> None:
        self.name = name

    def __get__(self, f: RowFunction | None, cls: Any = None) -> Any:
        if f is None:
            return self
        if self.name not in vars(f):
            raise AttributeError(self.name)
        if "_items" not in vars(f):  # A subclass has set it before its parent's constructor ran.
            return f._stored
        if f._is_whole or f._can_unpack:
            return f._matrix()
        warnings.warn(
            f"in a gradient or a stack, {self.name} has only each row's non-zero entries, and not "
            "a column for each item: apply jax.grad or jax.vmap to a function of the matrix",
            stacklevel=2,
        )
        return f._stored

    def __set__(self, f: RowFunction, matrix: Any) -> None:
        is_built = self.name in vars(f) and "_items" in vars(f)
        if is_built and np.shape(matrix)[1:] == (f.d,):
            fits = f._is_whole and np.shape(matrix) == f._items.shape
            if not fits or scipy.sparse.issparse(matrix):
                matrix = f._store(self.name, matrix, f.costs)
        elif is_built and np.shape(matrix) != f._items.shape:
            raise ValueError(f"{self.name} must have a column for each of the {f.d} items")
        vars(f)[self.name] = matrix


class Columns:
    """The entries by item, with the row and some values of each."""

    def __init__(self, d: int, count: int, items: Array, rows: Array, values: Any) -> None:
        items = jnp.ravel(items)
        by_item = jnp.argsort(items)
        self.arrays = tuple(jnp.ravel(x)[by_item] for x in (rows, *values))
        self.first = jnp.pad(jnp.cumsum(jnp.zeros(d + 1, jnp.int32).at[items].add(1)), (1, 0))
        self.count = count
        self.width = min(1024, max(8, 1 << (len(items) // d - 1).bit_length()))

    def fold(self, add: Any, data: Any, total: Any, item: Array) -> Any:
        """Runs `total = add(data, total, valid, rows, *values)` over an item's entries."""

        def window(both: Any, total: Any, indices: Array, valid: Array) -> Any:
            data, arrays = both
            return add(data, total, valid, *(look_up(x, indices) for x in arrays))

        span = look_up(self.first, item), look_up(self.first, item + 1)
        return fold_span(window, (data, self.arrays), total, span, self.width, self.count)


class RowGains(LocalGains):
    """A `RowFunction`'s fast path. It keeps a number a row, and touches only an item's rows.

    `terms(constant, old, *values)` gives each entry's part of α and of β, and
    `update(old, p, *values)` its row's new number.
    """

    def __init__(
        self, columns: Columns, costs: Any, start: float, terms: Any, update: Any, constant: Any = 0
    ) -> None:
        self.columns, self.costs, self.first = columns, jnp.asarray(costs), start
        self.terms, self.update, self.constant = terms, update, jnp.asarray(constant, float)

    def start(self) -> Array:
        return jnp.full(self.columns.count, self.first, float)

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        def add(data: Any, total: Any, valid: Array, rows: Array, *values: Array) -> Any:
            memo, constant = data
            terms = self.terms(constant, look_up(memo, rows), *values)
            pairs = zip(total, terms, strict=True)
            return tuple(old + short_sum(jnp.where(valid, new, 0)) for old, new in pairs)

        cost = look_up(self.costs, item)
        return self.columns.fold(add, (memo, self.constant), (-cost, cost), item)

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        def add(p: Array, memo: Array, valid: Array, rows: Array, *values: Array) -> Array:
            places = jnp.where(valid, rows, len(memo) + jnp.arange(len(rows), dtype=rows.dtype))
            new = self.update(look_up(memo, rows), p, *values)
            return memo.at[places].set(new, mode="drop", unique_indices=True)

        return self.columns.fold(add, p, memo, item)
