"""What each built-in family *is*, however it is stored. Stored fingerprints depend on this file."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.inheritance import built_in_parent, is_built_in, overrides
from jaxdg._src.functions.base import Reordered, SetFunction, Sum
from jaxdg._src.functions.concave import ConcaveOverModular
from jaxdg._src.functions.coverage import Coverage
from jaxdg._src.functions.cut import Cut
from jaxdg._src.functions.facility import FacilityLocation
from jaxdg._src.functions.from_callable import FromCallable
from jaxdg._src.functions.influence import Influence
from jaxdg._src.functions.log_det import LogDet
from jaxdg._src.functions.modular import Modular
from jaxdg._src.functions.rows import RowFunction
from jaxdg._src.functions.signed_power import SignedPower
from jaxdg._src.functions.table import Table


class Kind(NamedTuple):
    """A built-in class, as fingerprints know it."""

    name: str
    contents: Callable[[Any], list[Any]]  # Gives what defines a member.
    attributes: tuple[str, ...]  # Those that store that.


def _edges(f: Cut) -> list[Any]:
    lo, hi, weights = map(np.asarray, (f._lo, f._hi, f.weights))
    used = (lo < hi) & (weights.reshape(len(lo), -1) != 0).any(axis=1)
    return [f.d, lo[used], hi[used], weights[used]]


def _matrix(f: RowFunction) -> list[Any]:
    items, entries = np.asarray(f._items), np.asarray(f._stored)
    rows = np.asarray(f._row_of_each())
    used = (entries != 0) & (items < f.d)
    by_place = np.lexsort((items[used], rows[used]))
    return [*(x[used][by_place] for x in (rows, items, entries)), f.costs]


def _worlds(f: Influence) -> list[Any]:
    reach = hashlib.sha256(np.ascontiguousarray(f._reach, "<u4").data).hexdigest()
    return [f.worlds, reach, f.weights, f.costs]


_ROWS = ("_items", "_rows", "_ragged", "_moved_to", "costs")
FAMILIES: dict[type, Kind] = {
    Table: Kind("table", lambda f: [f.values], ("values",)),
    SignedPower: Kind("signed-power", lambda f: [f.xi, f.nu], ("xi", "nu")),
    Modular: Kind("modular", lambda f: [f.weights], ("weights",)),
    Cut: Kind("cut", _edges, ("_lo", "_hi", "weights", "directed")),
    Coverage: Kind("coverage", lambda f: [*_matrix(f), f.weights], (*_ROWS, "_covers", "weights")),
    FacilityLocation: Kind("facility-location", _matrix, (*_ROWS, "benefits")),
    ConcaveOverModular: Kind(
        "concave-over-modular",
        lambda f: [*_matrix(f), f.exponent],
        (*_ROWS, "features", "exponent"),
    ),
    LogDet: Kind("log-det", lambda f: [f.kernel], ("kernel",)),
    Influence: Kind("influence", _worlds, ("_reach", "worlds", "weights", "costs")),
    Sum: Kind("sum", lambda f: [f.factors, f.parts], ("factors", "parts")),
    Reordered: Kind("reordered", lambda f: [f.position, f.inner], ("position", "inner")),
    FromCallable: Kind("callable", lambda f: [], ("fn", "_mean")),
}


def with_data_moved(f: SetFunction, release: str) -> SetFunction:
    """Returns f as release "0.1" or "0.2" built it, and so fingerprinted it.

    Where `*` and `reorder` now wrap a subclass whole, 0.1 scaled and reordered its family's data.
    So did 0.2, unless the subclass had values of its own.
    """

    def was_moved(part: SetFunction) -> bool:
        has_own_values = overrides(part, built_in_parent(type(part)), "value", "__call__", "mean")
        return not is_built_in(type(part)) and (release == "0.1" or not has_own_values)

    if isinstance(f, Reordered):
        inner = with_data_moved(f.inner, release)
        order: Any = np.argsort(f.position)
        return inner._reordered(order) if was_moved(inner) else f._replace(inner=inner)
    if isinstance(f, Sum):
        parts = tuple(with_data_moved(part, release) for part in f.parts)
        if len(parts) == 1 and was_moved(parts[0]):
            return parts[0]._scaled(f.factors[0])
        return f._replace(parts=parts)
    return f
