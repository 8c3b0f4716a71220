"""Gives back, as the matrix that a constructor took, the entries that a family stores."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdg._src.base.precision import is_traced

_DENSE_PLACES = 1 << 22  # 32 MB.
_MOSTLY_EMPTY = 4  # Places for each entry.
NO_MATRIX = (
    "the matrix cannot be read from a gradient or from a stack of functions: apply jax.grad to a "
    "function of the matrix, or read it under jax.vmap"
)


def lacks_places(indices: Any, dimensions: int) -> bool:
    """Tells whether stored indices are a stack's, or the blanks that a gradient has for them."""
    return indices.ndim > dimensions or indices.dtype == jax.dtypes.float0


def matrix_of(shape: tuple[int, int], rows: Any, columns: Any, entries: Any) -> Any:
    """Returns the matrix with these entries, added up. Any past the last column are padding.

    The matrix is dense, unless it is large and mostly empty and no transformation is tracing it.
    """
    if is_traced(rows, columns, entries):
        return jnp.zeros(shape).at[rows, columns].add(entries, mode="drop")
    rows, columns, entries = np.asarray(rows), np.asarray(columns), np.asarray(entries, float)
    used = (entries != 0) & (columns < shape[1])
    matrix = scipy.sparse.csr_array((entries[used], (rows[used], columns[used])), shape)
    is_sparse = shape[0] * shape[1] > max(_DENSE_PLACES, _MOSTLY_EMPTY * matrix.nnz)
    return read_only(matrix if is_sparse else matrix.toarray())


def read_only(copy: Any) -> Any:
    """Locks a copy of a function's matrix, as an edit in place would not reach the function."""
    if isinstance(entries := copy.data if scipy.sparse.issparse(copy) else copy, np.ndarray):
        entries.setflags(write=False)
    return copy


class worked_out:
    """A read-only property, but for a subclass that keeps data of its own under the same name."""

    def __init__(self, method: Callable[[Any], Any]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __set_name__(self, cls: type, name: str) -> None:
        self.family, self.name = cls, name

    def __get__(self, f: Any, cls: Any = None) -> Any:
        if f is None:
            return self
        return vars(f)[self.name] if self.name in vars(f) else self.method(f)

    def __set__(self, f: Any, value: Any) -> None:
        if type(f) is self.family:
            advice = f"build a new {self.family.__name__} from it"
            warnings.warn(f"setting {self.name} changes no value: {advice}", stacklevel=2)
        vars(f)[self.name] = value
