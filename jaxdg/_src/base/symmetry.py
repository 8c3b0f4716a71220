"""Judges whether a matrix is symmetric, up to the rounding of the type that it came in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

_OF_THE_LARGEST = 1e-12  # What long sums in 64 bits may lose.
_ULPS_OF_THE_LARGEST = 2  # An entry near 0 may be the difference of larger numbers.
_DIGITS_KEPT = 3 / 4  # Of an entry's own.


def dtype_of(matrix: Any) -> Any:
    """Returns the type of a matrix's entries. It is `object` if NumPy cannot tell."""
    try:
        return (
            matrix.dtype
            if isinstance(getattr(matrix, "dtype", None), np.dtype)
            else np.asarray(matrix).dtype
        )
    except (TypeError, ValueError):  # Its rows differ in length, or it holds traced numbers.
        return np.dtype(object)


def asymmetries(matrix: Any, dtype: Any) -> Any:
    """Returns a sparse matrix with an entry wherever one differs from its mirror image."""
    matrix = scipy.sparse.csr_array(matrix)
    eps = float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else np.float64).eps)
    excess = (
        abs(matrix - matrix.T) - eps**_DIGITS_KEPT * abs(matrix).maximum(abs(matrix.T))
    ).tocoo()
    largest = np.abs(matrix.data[np.isfinite(matrix.data)]).max(initial=0)
    excess.data = excess.data > max(_OF_THE_LARGEST, _ULPS_OF_THE_LARGEST * eps) * largest
    excess.eliminate_zeros()
    return excess
