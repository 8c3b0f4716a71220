"""Judges whether a matrix is symmetric, up to the rounding of the type that it came in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

_OF_THE_LARGEST = 1e-12  # What long sums in 64 bits may lose.
# An entry near 0 may be the difference of numbers as large as others in its row and its column.
# Even for a 16-bit result, those are summed in 32 bits.
_ULPS, _SINGLE = 4, float(np.finfo(np.float32).eps)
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
    skew, sizes = abs(matrix - matrix.T).tocoo(), abs(matrix).maximum(abs(matrix.T))
    if skew.nnz:
        scales = (scipy.sparse.triu(sizes, 1) + scipy.sparse.tril(sizes, -1)).max(axis=1)
        scales = scales.toarray().ravel()
        allowed = eps**_DIGITS_KEPT * sizes[skew.row, skew.col]
        allowed += _ULPS * min(eps, _SINGLE) * np.minimum(scales[skew.row], scales[skew.col])
        largest = sizes.data[np.isfinite(sizes.data)].max(initial=0)
        skew.data = skew.data > np.maximum(allowed, _OF_THE_LARGEST * largest)
        skew.eliminate_zeros()
    return skew
