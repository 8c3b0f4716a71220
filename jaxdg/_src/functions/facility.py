"""Facility location with opening costs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up, short_sum
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.functions.base import Shortcuts
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.rows import STORAGE, Columns, RowFunction, RowGains, StoredMatrix

_SHORT_ROWS = 32  # Up to this length of row, `mean_gains` is quick enough for coins too.


class FacilityLocation(RowFunction):
    """Each customer's best benefit among the open sites, plus the costs of the closed sites.

    Args:
        benefits: float[customers, d], non-negative, dense or sparse. With no site open it is 0.
        costs: float[d] or one number, non-negative. Costs make the function non-monotone.

    Example:
        >>> dg.FacilityLocation([[3.0, 1.0], [0.0, 2.0]], costs=1.0).table().tolist()
        [2.0, 4.0, 4.0, 5.0]
    """

    _declared = Declared("facility-location", storage=(*STORAGE, "benefits"))
    _entries = "benefits"
    benefits = StoredMatrix()

    def __init__(self, benefits: Any, costs: Any = 0.0) -> None:
        vars(self)["benefits"] = self._store("benefits", benefits, costs)

    def value(self, mask: Array) -> Array:
        return self._row_maxima(self._stored * self._gather(mask)).sum() + self._saved(mask)

    def _best_first(self) -> list[Array]:
        """Returns the sites and the benefits, with each customer's best site first."""
        return self._sorted_in_rows(-jnp.asarray(self._stored), self._items, self._stored)

    def _closed_mean(self, x: Array) -> Array:
        # A customer gets its k-th best benefit when that site is open and the better ones are not.
        items, benefits = self._best_first()
        is_open = jnp.pad(x, (0, 1))[items]
        gets = is_open * self._before(jnp.multiply, 1, 1 - is_open)
        return jnp.sum(benefits * gets) + self._saved(x)

    def mean_gains(self, order: Array) -> LocalGains:
        items, benefits = self._best_first()
        count, longest = self._shape
        if self._rows is None:
            first = jnp.arange(count + 1) * longest
        else:
            first = jnp.searchsorted(self._rows, jnp.arange(count + 1))
        rows = (first, items.ravel(), benefits.ravel())
        return _MeanGains(self._columns(items, benefits), rows, longest, order, self.costs)

    def local_gains(self, order: Array) -> LocalGains:
        def terms(_: Array, best: Array, own: Array, later: Array) -> tuple[Array, Array]:
            return jnp.maximum(own - best, 0), jnp.minimum(jnp.maximum(best, later) - own, 0)

        def update(best: Array, p: Array, own: Array, later: Array) -> Array:
            return jnp.maximum(best, p * own)

        columns = self._with_later(order, jnp.maximum, self._stored)
        return RowGains(columns, self.costs, 0.0, terms, update)

    @property
    def has_shortcut(self) -> Shortcuts:
        has, is_users = super().has_shortcut, overrides(self, FacilityLocation, "local_gains")
        if has.mean_gains and not is_users and self._shape[1] <= _SHORT_ROWS:
            return has._replace(local_gains=False)
        return has

    def _scaled(self, factor: Any) -> Self:
        return self._replace(benefits=self._stored * factor, costs=self.costs * factor)

    def project(self) -> Self:
        benefits, costs = jnp.maximum(self._stored, 0), jnp.maximum(self.costs, 0)
        return self._replace(benefits=benefits, costs=costs)


class _MeanGains(LocalGains):
    """Facility location's mean gains, from each customer's best sites down. The memo is p."""

    def __init__(self, columns: Columns, rows: Any, longest: int, order: Array, costs: Any) -> None:
        self.columns, self.rows, self.longest = columns, rows, longest
        self.position, self.costs = jnp.append(jnp.argsort(order), -1), jnp.asarray(costs)

    def start(self) -> Array:
        return jnp.zeros(len(self.position))

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(memo, p, item, 0)

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        cost, data = look_up(self.costs, item), (memo, self.rows, self.position, item)
        return self.columns.fold(self._add, data, (-cost, cost), item)

    def _add(self, data: Any, total: Any, valid: Array, rows: Array, own: Array) -> Any:
        """Adds some customers' terms to an item's mean α and β."""
        p, (first, items, benefits), position, item = data
        start, end = look_up(first, rows), look_up(first, rows + 1)

        def rank(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # From the worst site up: the mean gain over the best open site at or below this one.
            entry = jnp.maximum(end - 1 - k, start)
            site, is_there = look_up(items, entry), end - 1 - k >= start
            gain = jnp.maximum(own - look_up(benefits, entry), 0)
            is_open = jnp.where(is_there, look_up(p, site), 0)
            is_later = is_there & (look_up(position, site) > look_up(position, item))
            over_x, over_y = (x + is_open * (gain - x) for x in state)
            return over_x, jnp.where(is_later, gain, over_y)

        unroll = min(self.longest, 4)
        added, lost = jax.lax.fori_loop(0, self.longest, rank, (own, own), unroll=unroll)
        added, lost = (short_sum(jnp.where(valid, x, 0)) for x in (added, lost))
        alpha, beta = total
        return alpha + added, beta - lost
