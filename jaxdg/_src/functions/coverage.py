"""Weighted coverage with item costs."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import pad
from jaxdg._src.functions.given_matrix import NO_MATRIX, read_only, worked_out
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.named import axes_of, vector
from jaxdg._src.functions.rows import STORAGE, RowFunction, RowGains
from jaxdg._src.functions.through_mean import users_mean


class Coverage(RowFunction):
    """The weight of the elements that the set covers, plus the costs of the items left out.

    If `covers` is a DataFrame, weights that have names are matched to its rows.

    Args:
        covers: [elements, d] of 0 and 1, dense or sparse: which items cover each element.
        weights: float[elements] or one number, non-negative.
        costs: float[d] or one number, non-negative. Costs make the function non-monotone.

    Example:
        >>> dg.Coverage([[1, 1], [0, 1]], weights=[2.0, 1.0], costs=0.5).table().tolist()
        [1.0, 2.5, 3.5, 3.0]
    """

    _declared = Declared("coverage", storage=(*STORAGE, "_covers", "weights"))
    _entries = "_covers"

    def __init__(self, covers: Any, weights: Any = 1.0, costs: Any = 0.0) -> None:
        entries = self._store("covers", covers, costs)
        if not is_traced(entries) and ((entries != 0) & (entries != 1)).any():
            raise ValueError("covers must hold only 0 and 1; give element weights as weights=")
        self._covers = entries > 0
        elements, _ = axes_of(covers)
        self.weights = vector("weights", weights, self._shape[0], elements)

    @worked_out
    def covers(self) -> Any:
        """Which items cover each element, as the matrix that the constructor takes."""
        if not self._can_unpack:
            raise ValueError(NO_MATRIX)
        return read_only(self._matrix() > 0)

    def value(self, mask: Array) -> Array:
        if (mean := users_mean(self)) is not None:
            return mean(mask)
        covered = self._row_maxima(self._covers * self._gather(mask))
        return jnp.sum(self.weights * covered) + self._saved(mask)

    def _closed_mean(self, x: Array) -> Array:
        hits = self._covers * self._gather(x)
        if self._rows is None:
            covered = 1 - jnp.prod(1 - hits, axis=1)
        else:
            covered = self._row_sums(hits * self._before(jnp.multiply, 1, 1 - hits))
        return jnp.sum(self.weights * covered) + self._saved(x)

    def mean_gains(self, order: Array) -> LocalGains:
        # The memo is each element's chance of being missed by X. Y can lose an element only with
        # the last item that covers it.
        position = self._covers * self._gather(jnp.argsort(order) + 1)
        rows = jnp.indices(position.shape)[0] if self._rows is None else self._rows
        is_last = position == self._row_maxima(position)[rows]
        weights = self._covers * jnp.asarray(self.weights)[rows]
        return RowGains(
            self._columns(self._items, weights, weights * is_last, self._covers),
            self.costs,
            start=1.0,
            terms=lambda _, missed, weight, at_stake, covers: (missed * weight, -missed * at_stake),
            update=lambda missed, p, weight, at_stake, covers: missed * (1 - p * covers),
        )

    def padded(self, size: int) -> Self | None:
        f = super().padded(size)
        return f and f._replace(weights=pad(self.weights, 2 * size))

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor, costs=self.costs * factor)

    def project(self) -> Self:
        return self._replace(weights=jnp.maximum(self.weights, 0), costs=jnp.maximum(self.costs, 0))

    def _contents(self) -> list[Any]:
        return [*super()._contents(), self.weights]
