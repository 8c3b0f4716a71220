"""Modular functions."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.functions.base import SetFunction


class Modular(SetFunction):
    """The sum of the chosen items' weights, shifted so that the least value is 0.

    Args:
        weights: float[d], of either sign, dense or sparse.

    Example:
        >>> dg.Modular([2.0, -1.0]).table().tolist()
        [1.0, 3.0, 0.0, 2.0]
    """

    _is_submodular = True

    def __init__(self, weights: Any) -> None:
        self.weights = checks.real_array("weights", weights, 1)
        self._set_size(self.weights.shape[0])

    def value(self, mask: Array) -> Array:
        return self.mean(mask)

    def mean(self, x: Array) -> Array:
        x, weights = jnp.asarray(x, float), jnp.asarray(self.weights)
        return jnp.sum(weights * jnp.where(weights >= 0, x, x - 1))

    def _maximiser(self) -> Array:
        return jnp.asarray(self.weights) >= 0

    def _upper_bound(self) -> Array:
        return jnp.abs(self.weights).sum()

    def _hardest_blocks(self) -> tuple[Array, Array, Array]:
        weights = jnp.asarray(self.weights)
        return jnp.zeros((self.d, self.d), bool), weights, -weights

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor)

    def _reordered(self, order: Array) -> Self:
        return self._replace(weights=jnp.asarray(self.weights)[order])
