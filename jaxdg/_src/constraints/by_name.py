"""Constraints whose data may go by the items' names, and so must first meet a function."""

from typing import Any, Self

import jax

from jaxdg._src.base.pytree import fields
from jaxdg._src.constraints.base import Constraint
from jaxdg._src.functions import named


class WithItemData(Constraint):
    """A built-in constraint that holds one array with an entry for each item."""

    _names: named.Index | None = None
    _host_only = ("_names",)
    # Whether its data is still in the order of its names. Unlike those, this outlasts `jit`.
    _is_unmatched = False

    def _without_names(self, data: Any) -> Any:
        """Keeps any names that some data has, and returns its values."""
        values, self._names = named.with_index(data)
        if self._names and self._names.names != named.numbered(len(values)):
            self._is_unmatched = True
        return values

    def _require_matched(self) -> None:
        if self._is_unmatched:
            raise ValueError(
                f"this {type(self).__name__} goes by the items' names, and does not know their "
                "order. Give it to a Problem, outside jit, either alone or as an attribute of your "
                "own constraint, and then use problem.constraint. Or build it from an array"
            )

    def _matched(self, name: str, labels: tuple[str, ...]) -> Self:
        """Returns the constraint with its array of this name in the order of these items."""
        if self._names is None:
            self._require_matched()
            return self
        values, names = named.for_items(name, getattr(self, name), self._names, labels)
        matched = self._replace(**{name: values}, _names=names)
        vars(matched).pop("_is_unmatched", None)
        return matched


def match_inner_names(constraint: Constraint, labels: tuple[str, ...]) -> None:
    """Matches to some items, in place, each built-in constraint with names that a user's holds."""

    def is_constraint(part: Any) -> bool:
        return isinstance(part, Constraint)

    parts = jax.tree.leaves(list(fields(constraint).values()), is_leaf=is_constraint)
    for inner in filter(is_constraint, parts):
        match_inner_names(inner, labels)
        if isinstance(inner, WithItemData) and inner._names is not None:
            inner.__dict__ = dict(vars(inner._for_items(labels)))
