"""Log-determinants."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.symmetry import asymmetries, dtype_of
from jaxdg._src.functions import named
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.local import LocalGains

_LEFT_AS_IT_IS = 1e-10  # An asymmetry up to this, as an inverse may have, changes no value.


class LogDet(SetFunction):
    """log det K[S, S], plus Σ max(0, -log λ) over K's eigenvalues, which keeps it non-negative.

    Its mean has no closed form here: past 24 items, DG-ETC runs on the `batch` engine.

    Args:
        kernel: K, float[d, d], symmetric and positive definite, dense or sparse.

    Example:
        >>> round(float(dg.LogDet([[3.0, 1.0], [1.0, 3.0]])([True, True])), 4)  # log 8
        2.0794
    """

    _declared = Declared("log-det", ("kernel",))
    _is_submodular = True

    def __init__(self, kernel: Any) -> None:
        rows, self._labels = named.axes_of(kernel)
        has_named_columns = not isinstance(self._labels, named.CountedLabels)
        if rows and self._labels and has_named_columns and named.is_reordering(rows, self._labels):
            kernel = kernel.iloc[named.order_of(rows, self._labels)]
        dtype = dtype_of(kernel)
        self.kernel = kernel = checks.real_array("kernel", kernel, 2)
        if kernel.shape[0] != kernel.shape[1]:
            raise ValueError(f"kernel must be square, not of shape {kernel.shape}")
        self.d = checks.items(kernel.shape[0])
        if not is_traced(kernel):
            if np.abs(kernel - kernel.T).max() > _LEFT_AS_IT_IS * np.abs(kernel).max():
                if asymmetries(kernel, dtype).nnz:
                    raise ValueError("kernel must be symmetric")
                self.kernel = kernel = (kernel + kernel.T) / 2
            eigenvalues = np.linalg.eigvalsh(kernel)
            least, most = eigenvalues.min(), eigenvalues.max()
            if least <= 1e-14 * most:
                raise ValueError(f"kernel must be positive definite, but has eigenvalue {least:g}")

    def _log_eigenvalues(self) -> Array:
        return jnp.log(jnp.linalg.eigvalsh(self.kernel))

    def value(self, mask: Array) -> Array:
        # Elimination in plain array operations: batched LAPACK calls are slow on small matrices.
        def eliminate(matrix: Array, j: Array) -> tuple[Array, Array]:
            pivot = jnp.where(mask[j], matrix[j, j], 1.0)
            return matrix - mask[j] * jnp.outer(matrix[j], matrix[j]) / pivot, jnp.log(pivot)

        kernel = jnp.asarray(self.kernel)
        _, logs = jax.lax.scan(eliminate, (kernel + kernel.T) / 2, jnp.arange(self.d))
        return logs.sum() + jnp.maximum(-self._log_eigenvalues(), 0).sum()

    def local_gains(self, order: Array) -> LocalGains:
        kernel = jnp.asarray(self.kernel)
        return _Pivots((kernel + kernel.T) / 2)

    def numbers_touched(self) -> int:
        return self.d**3

    def upper_bound(self) -> Array:
        return jnp.abs(self._log_eigenvalues()).sum()

    def _reordered(self, order: Array) -> Self:
        return self._replace(kernel=jnp.asarray(self.kernel)[order][:, order])

    def project(self) -> Self:
        eigenvalues, vectors = jnp.linalg.eigh(self.kernel)
        eigenvalues = jnp.maximum(eigenvalues, 1e-6 * jnp.abs(eigenvalues).max())
        return self._replace(kernel=(vectors * eigenvalues[None, :]) @ vectors.T)


class _Pivots(LocalGains):
    """A log-determinant's gains: pivots of the kernel given X, and of its inverse on Y."""

    def __init__(self, kernel: Array) -> None:
        self.kernel = kernel

    def start(self) -> Array:
        return jnp.stack([self.kernel, jnp.linalg.inv(self.kernel)])

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        return jnp.log(memo[0, item, item]), jnp.log(memo[1, item, item])

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        row = memo[:, item]
        share = jnp.stack([p, 1 - p]) / row[:, item]
        return memo - share[:, None, None] * row[:, :, None] * row[:, None, :]
