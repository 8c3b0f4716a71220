"""Modular functions."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.pytree import pad
from jaxdg._src.functions import named
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.through_mean import users_mean


class Modular(SetFunction):
    """The sum of the chosen items' weights, shifted so that the least value is 0.

    Args:
        weights: float[d], of either sign, dense or sparse.

    Example:
        >>> dg.Modular([2.0, -1.0]).table().tolist()
        [1.0, 3.0, 0.0, 2.0]
    """

    _declared = Declared("modular", ("weights",))
    _is_submodular = True

    def __init__(self, weights: Any) -> None:
        weights, self._labels = named.items_of(weights)
        self.weights = checks.real_array("weights", weights, 1)
        self.d = checks.items(self.weights.shape[0])

    def value(self, mask: Array) -> Array:
        if (mean := users_mean(self)) is not None:
            return mean(mask)
        return self._closed_mean(mask)

    def _closed_mean(self, x: Array) -> Array:
        x, weights = jnp.asarray(x, float), jnp.asarray(self.weights)
        return jnp.sum(weights * jnp.where(weights >= 0, x, x - 1))

    def mean_gains(self, order: Array) -> LocalGains:
        return _Weights(jnp.asarray(self.weights))

    def maximiser(self) -> Array:
        return jnp.asarray(self.weights) >= 0

    def upper_bound(self) -> Array:
        return jnp.abs(self.weights).sum()

    def hardest_blocks(self) -> tuple[Array, Array, Array]:
        weights = jnp.asarray(self.weights)
        return jnp.zeros((self.d, self.d), bool), weights, -weights

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor)

    def _reordered(self, order: Array) -> Self:
        return self._replace(weights=jnp.asarray(self.weights)[order])

    def padded(self, size: int) -> Self:
        return self._replace(d=size, weights=pad(self.weights, size))


class _Weights(LocalGains):
    """A modular function's gains, which are the item's weight whatever came before."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    def gains(self, memo: Any, item: Array) -> tuple[Array, Array]:
        return self.weights[item], -self.weights[item]

    def moments(self, memo: Any, item: Array) -> tuple[Array, ...]:
        return *self.gains(memo, item), *jnp.zeros(3)

    def total_moments(self, p: Array, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        return 16 * jnp.pad(jnp.cumsum(p * (1 - p) * alpha**2), (1, 0)), 0 * p, 0 * p
