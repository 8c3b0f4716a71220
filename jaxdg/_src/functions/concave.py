"""Concave functions of modular ones."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_power
from jaxdg._src.base.declared import Declared
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.rows import STORAGE, RowFunction, RowGains, StoredMatrix


class ConcaveOverModular(RowFunction):
    """Σ over features of (the set's total of that feature)**exponent, plus the costs left out.

    Its mean has no closed form here: past 24 items, DG-ETC runs on the `batch` engine.

    Args:
        features: float[features, d], non-negative, dense or sparse.
        exponent: In (0, 1].
        costs: float[d] or one number, non-negative. Costs make the function non-monotone.

    Example:
        >>> dg.ConcaveOverModular([[9.0, 16.0]]).table().round(12).tolist()
        [0.0, 3.0, 4.0, 5.0]
    """

    _declared = Declared("concave-over-modular", storage=(*STORAGE, "features", "exponent"))
    _entries = "features"
    features = StoredMatrix()

    def __init__(self, features: Any, exponent: float = 0.5, costs: Any = 0.0) -> None:
        vars(self)["features"] = self._store("features", features, costs)
        self.exponent = checks.real("exponent", exponent, 0, 1, above=True)

    def value(self, mask: Array) -> Array:
        totals = self._row_sums(self._stored * self._gather(mask))
        return safe_power(totals, self.exponent).sum() + self._saved(mask)

    def local_gains(self, order: Array) -> LocalGains:
        def terms(exponent: Array, total: Array, own: Array, later: Array) -> tuple[Array, Array]:
            added = safe_power(total + own, exponent) - safe_power(total, exponent)
            rest = total + later
            return added, safe_power(rest, exponent) - safe_power(rest + own, exponent)

        def update(total: Array, p: Array, own: Array, later: Array) -> Array:
            return total + p * own

        columns = self._with_later(order, jnp.add, self._stored)
        return RowGains(columns, self.costs, 0.0, terms, update, self.exponent)

    def _scaled(self, factor: Any) -> Self:
        features = self._stored * factor ** (1 / self.exponent)
        return self._replace(features=features, costs=self.costs * factor)

    def project(self) -> Self:
        return self._replace(
            features=jnp.maximum(self._stored, 0),
            exponent=jnp.clip(self.exponent, 0.1, 1),
            costs=jnp.maximum(self.costs, 0),
        )

    def _contents(self) -> list[Any]:
        return [*super()._contents(), self.exponent]
