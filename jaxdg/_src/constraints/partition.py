"""A limit on the number of items from each group."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.text import counted
from jaxdg._src.constraints.by_name import WithItemData
from jaxdg._src.functions import named


class PartitionMatroid(WithItemData):
    """Allows the sets that hold at most so many items of each group. Each item is in one group.

    Args:
        groups: Each item's group, as a name or a number: a list of d, or a dict or Series by the
            items' names. Or each group's items, by their names: a list or a dict of collections.
        limits: One whole number for all the groups, a dict or Series by the groups' names, or a
            list for groups that are numbered from 0.

    Attributes:
        groups: int[d], each item's place in `limits`.
        limits: int[groups].

    Example:
        >>> one_of_each = dg.PartitionMatroid(["red", "red", "blue"], limits=1)
        >>> dg.Problem(dg.Modular([2.0, 3.0, 1.0]), constraint=one_of_each).best_set.tolist()
        [False, True, True]
    """

    _declared = Declared("partition-matroid", ("groups", "limits"))

    def __init__(self, groups: Any, limits: Any) -> None:
        if is_traced(groups):
            raise ValueError("groups cannot be traced by jit or vmap: use jaxdg.stack")
        of_items = self._without_names(_by_item(groups))
        self.groups, self.limits = _numbered(list(map(_group_name, of_items)), limits)

    def _counts(self, mask: Array) -> Array:
        """Returns how many items of each group some sets hold, as int[..., groups]."""
        nothing = jnp.zeros((*mask.shape[:-1], len(self.limits)), jnp.int32)
        return nothing.at[..., self.groups].add(mask.astype(jnp.int32))

    def allows(self, mask: Array) -> Array:
        self._require_matched()
        counts = self._counts(checks.sets(mask, len(self.groups)))
        return jnp.all(counts <= jnp.broadcast_to(self.limits, counts.shape), axis=-1)

    def _for_items(self, labels: tuple[str, ...]) -> Self:
        matched = self._matched("groups", labels)
        if len(matched.groups) != len(labels):
            raise ValueError(f"groups must have {len(labels)} entries, not {len(matched.groups)}")
        return matched

    def _additions(self, mask: Array) -> Array:
        return (self._counts(mask) < self.limits)[self.groups]

    def _size_bound(self, d: int) -> Array:
        return jnp.minimum(self._counts(jnp.ones(d, bool)), self.limits).sum()

    def _reordered(self, order: Array) -> Self:
        return self._replace(groups=jnp.asarray(self.groups)[order], _names=None)

    def _in_words(self) -> str:
        groups = counted(len(self.limits), "group")
        if is_traced(self.limits):
            return f"limits on {groups}"
        least, most = np.min(self.limits), np.max(self.limits)
        return f"limits of {most if least == most else f'{least} to {most}'} on {groups}"


def _is_collection(value: Any) -> bool:
    """Tells whether a value holds several, and is not one name or number."""
    has_entries = isinstance(value, Collection) and getattr(value, "ndim", 1) > 0
    return has_entries and not isinstance(value, str)


def _by_item(groups: Any) -> Any:
    """Returns each item's group, from that or from each group's items."""
    if not _is_collection(groups) or isinstance(groups, set | frozenset):
        raise ValueError(f"groups must be a list, a dict or a Series, not {groups!r}")
    if getattr(groups, "ndim", 1) > 1:
        raise ValueError(
            f"groups has shape {groups.shape}: give one group for each item, or lists of items"
        )
    entries = list(groups.items() if isinstance(groups, Mapping) else enumerate(groups))
    if not any(_is_collection(members) for _, members in entries):
        return groups
    found: dict[str, Any] = {}
    for group, members in groups.items() if hasattr(groups, "items") else entries:
        if not _is_collection(members):
            raise ValueError(f"group {group!r} must list its items as the others do")
        for item in map(str, members):
            if found.setdefault(item, group) != group:
                raise ValueError(
                    f"item {item!r} is in the groups {found[item]!r} and {group!r}, and can be in "
                    "only one. For pairs of an item and its group, give dict(pairs). For groups "
                    "that overlap, write a jaxdg.Constraint"
                )
    return found


def _group_name(group: Any) -> str:
    """Returns a group's name as text, in which 1.0 and 1 are the same."""
    import pandas as pd  # It is slow to import.

    group = group.item() if hasattr(group, "item") else group
    if pd.isna(group):
        raise ValueError(f"every item needs a group, but one has {group}")
    is_whole = isinstance(group, int | float) and float(group).is_integer()
    return str(int(group) if is_whole else group)


def _numbered(groups: list[str], limits: Any) -> tuple[np.ndarray, Any]:
    """Returns each item's place among the limits, int[d], and those limits, from their names."""
    names = sorted(set(groups), key=lambda name: (len(name), name))  # So numbers keep their order.
    if hasattr(limits, "items"):
        given = {_group_name(name): limit for name, limit in limits.items()}
        if len(given) < len(limits):
            raise ValueError("limits names a group twice")
    elif _is_collection(limits):
        given = dict(zip(named.numbered(len(limits)), limits, strict=True))
    else:
        given = dict.fromkeys(names, limits)
    for name in (name for name in names if name not in given):
        advice = "" if hasattr(limits, "items") else ": a list is for groups numbered from 0"
        raise ValueError(f"limits has no entry for the group {name!r}{advice}")
    place = {name: k for k, name in enumerate(names)}
    numbers = np.array([place[group] for group in groups], np.int32)
    if is_traced(wanted := [given[name] for name in names]):
        return numbers, jnp.array(wanted).astype(int)
    return numbers, np.array([checks.count("each limit", x, 0, MAX_ITEMS) for x in wanted], int)
