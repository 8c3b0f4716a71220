"""A budget on the total cost of a set."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import in_x64, is_traced
from jaxdg._src.constraints.by_name import WithItemData
from jaxdg._src.functions import named

# The default tolerances: well above the rounding of a long sum in 64 bits, or of its terms in 32.
_FOR_64_BITS, _FOR_32_BITS = 1e-12, 1e-6


class Knapsack(WithItemData):
    """Allows the sets whose items' costs add up to at most a budget.

    Greedy and `ETCG` then take the best gain for the cost, and in the end the best single item if
    that is worth more.

    Args:
        costs: Non-negative: float[d], one number for all, or a dict or Series by the items' names.
            `problem.constraint.costs` has them in the function's order.
        budget: A non-negative number.
        tolerance: The share by which a total may pass the budget, so that 0.1 + 0.2 fits 0.3. The
            default is 1e-12, or 1e-6 if the costs or the budget are float32.

    Example:
        >>> budget = dg.Knapsack({"a": 2, "b": 1, "c": 1}, budget=2)
        >>> dg.Problem(dg.Modular({"c": 2, "b": 2, "a": 3}), constraint=budget).best_set.tolist()
        [True, True, False]
    """

    _declared = Declared("knapsack", ("costs", "budget", "tolerance"))

    def __init__(self, costs: Any, budget: float, *, tolerance: float | None = None) -> None:
        costs = self._without_names(costs)
        if tolerance is None:
            types = {getattr(x, "dtype", None) for x in jax.tree.leaves((costs, budget))}
            tolerance = _FOR_32_BITS if np.dtype(np.float32) in types else _FOR_64_BITS
        if isinstance(costs, list | tuple) or np.ndim(costs):
            self.costs = checks.real_array("costs", costs, 1, non_negative=True)
        else:
            self.costs = checks.real("costs", costs, 0)
        self.budget = checks.real("budget", budget, 0)
        self.tolerance = checks.real("tolerance", tolerance, 0, 1)

    def _spent(self, mask: Array) -> Array:
        return jnp.where(mask, jnp.broadcast_to(self.costs, mask.shape), 0).sum(axis=-1)

    @in_x64
    def allows(self, mask: Array) -> Array:
        self._require_matched()
        return self._spent(jnp.asarray(mask)) <= self.budget * (1 + self.tolerance)

    def _for_items(self, labels: tuple[str, ...]) -> Self:
        matched = self._matched("costs", labels)
        matched = matched._replace(costs=named.vector("costs", matched.costs, len(labels)))
        return matched._replace(budget=checks.real("budget", self.budget, 0))

    def _additions(self, mask: Array) -> Array:
        # With half the tolerance, `allows` agrees although it adds the costs in another order.
        return self._spent(mask) + self.costs <= self.budget * (1 + self.tolerance / 2)

    def _size_bound(self, d: int) -> Array:
        cheapest_first = jnp.sort(jnp.broadcast_to(self.costs, d))
        return jnp.sum(jnp.cumsum(cheapest_first) <= self.budget * (1 + self.tolerance))

    def _prices(self) -> Array:
        # Free items come first, in the order of their gains. This price makes no quotient infinite.
        next_to_nothing = jnp.finfo(jnp.result_type(float)).tiny ** 0.5
        return jnp.maximum(self.costs, next_to_nothing)

    def _reordered(self, order: Array) -> Self:
        return self._replace(costs=jnp.asarray(self.costs)[order], _names=None)

    def _in_words(self) -> str:
        is_known = not is_traced(self.budget)
        return f"a budget of {self.budget:.12g}" if is_known else "a budget"

    def _coordinates(self) -> dict[str, float]:
        return {"budget": float(self.budget)}
