"""Weighted coverage with item costs."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions.rows import RowFunction, vector


class Coverage(RowFunction):
    """The weight of the elements that the set covers, plus the costs of the items left out.

    Args:
        covers: [elements, d] of 0 and 1, dense or sparse: which items cover each element.
        weights: float[elements] or one number, non-negative.
        costs: float[d] or one number, non-negative. Costs make the function non-monotone.

    Example:
        >>> dg.Coverage([[1, 1], [0, 1]], weights=[2.0, 1.0], costs=0.5).table().tolist()
        [1.0, 2.5, 3.5, 3.0]
    """

    def __init__(self, covers: Any, weights: Any = 1.0, costs: Any = 0.0) -> None:
        entries = self._store("covers", covers, costs)
        if not is_traced(entries) and ((entries != 0) & (entries != 1)).any():
            raise ValueError("covers must hold only 0 and 1; give element weights as weights=")
        self._covers = entries > 0
        self.weights = vector("weights", weights, entries.shape[0])

    def value(self, mask: Array) -> Array:
        return self.mean(mask)

    def mean(self, x: Array) -> Array:
        missed = jnp.prod(1 - self._covers * self._gather(x), axis=1)
        return jnp.sum(self.weights * (1 - missed)) + self._saved(x)

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor, costs=self.costs * factor)

    def _project(self) -> Self:
        return self._replace(weights=jnp.maximum(self.weights, 0), costs=jnp.maximum(self.costs, 0))
