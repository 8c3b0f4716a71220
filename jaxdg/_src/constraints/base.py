"""The interface of a constraint, and the action set that it leaves."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxdg._src.base.pytree import Module
from jaxdg._src.functions.base import SetFunction


class Constraint(Module):
    """A family of allowed sets, as a pytree. It holds the empty set, and each member's subsets.

    This base class allows every set, and is false. A kind of constraint replaces all its methods,
    and gives the words for itself in messages as its `str`.
    """

    def __bool__(self) -> bool:
        return type(self) is not Constraint

    def allows(self, mask: Any) -> Any:
        """Tells, as bool[...], whether sets bool[..., d] may be played. NumPy's stay NumPy's."""
        return True

    @property
    def most_items(self) -> int | None:
        """A bound on the size of an allowed set, or None."""
        return None

    def as_arguments(self) -> dict[str, Any]:
        """Returns the arguments that state it to `Setting`. Results record it under their names."""
        return {}

    def broken_by(self, policy_name: str) -> ValueError:
        """Returns the error for a policy that has played a set which is not allowed."""
        raise NotImplementedError

    def best_set(self, f: SetFunction, table: Any, is_only_a_check: bool) -> tuple[Array, bool]:
        """Returns the best allowed set found, and whether every one was tried.

        `table` holds all of f's values, or is None. A mere check of a given optimum gets less time.
        """
        raise NotImplementedError

    def greedy_set(self, f: SetFunction) -> Array:
        """Returns the set that offline greedy ends on."""
        raise NotImplementedError

    def upper_bound(self, f: SetFunction) -> Array:
        """Returns a value that no allowed set passes, if f is submodular."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ActionSet:
    """The sets of d items that a constraint allows. A policy's code may branch on both."""

    d: int = dataclasses.field(metadata={"static": True})
    constraint: Constraint = dataclasses.field(default_factory=Constraint)
