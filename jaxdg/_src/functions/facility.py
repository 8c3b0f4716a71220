"""Facility location with opening costs."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.functions.rows import RowFunction


class FacilityLocation(RowFunction):
    """Each customer's best benefit among the open sites, plus the costs of the closed sites.

    Args:
        benefits: float[customers, d], non-negative, dense or sparse. With no site open it is 0.
        costs: float[d] or one number, non-negative. Costs make the function non-monotone.

    Example:
        >>> dg.FacilityLocation([[3.0, 1.0], [0.0, 2.0]], costs=1.0).table().tolist()
        [2.0, 4.0, 4.0, 5.0]
    """

    def __init__(self, benefits: Any, costs: Any = 0.0) -> None:
        self.benefits = self._store("benefits", benefits, costs)

    def value(self, mask: Array) -> Array:
        return jnp.max(self.benefits * self._gather(mask), axis=1).sum() + self._saved(mask)

    def mean(self, x: Array) -> Array:
        # A customer gets its k-th best benefit when that site is open and the better ones are not.
        best_first = jnp.argsort(-jnp.asarray(self.benefits), axis=1)
        benefits = jnp.take_along_axis(self.benefits, best_first, axis=1)
        is_open = jnp.take_along_axis(self._gather(x), best_first, axis=1)
        closed = jnp.pad(1 - is_open[:, :-1], ((0, 0), (1, 0)), constant_values=1)
        return jnp.sum(benefits * is_open * jnp.cumprod(closed, axis=1)) + self._saved(x)

    def _scaled(self, factor: Any) -> Self:
        return self._replace(benefits=self.benefits * factor, costs=self.costs * factor)

    def _project(self) -> Self:
        benefits, costs = jnp.maximum(self.benefits, 0), jnp.maximum(self.costs, 0)
        return self._replace(benefits=benefits, costs=costs)
