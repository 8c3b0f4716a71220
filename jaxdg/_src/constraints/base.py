"""The interface of a constraint, and the sets that it leaves together with `max_size`."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import built_in_parent, is_built_in, overrides
from jaxdg._src.base.precision import as_arrays, in_x64
from jaxdg._src.base.pytree import Module, without_addresses
from jaxdg._src.base.users_code import holds_code

_SETS_AT_ONCE = 1024  # For a user's `allows`, so that d sets of d items are never held together.
ROUNDING_ADVICE = (
    "If allows compares a sum of floats with a limit, rounding can decide a tie either way: add a "
    "margin to the limit, as in total <= budget + 1e-9"
)


class Constraint(Module):
    """Which sets may be played, as a pytree. To state your own, define `allows`.

    It must allow the empty set, and every subset of a set that it allows. `Problem` and `Live` try
    that on every set of up to 16 items, and otherwise on a sample. Float and array attributes are
    traced, so changing them does not recompile.

    If you compare a sum of floats with a limit, add a margin such as 1e-9. Compiled programs add in
    different orders, and would disagree on a set that meets the limit exactly.

    Notes:
        - The sample can miss a rare fault, and past 16,384 items only the empty set is tried.
        - To join built-in constraints, hold them as attributes and call their `allows`. Their names
          are then matched to the items too.
        - Greedy and `ETCG` see costs only in a `Knapsack`. So to add a rule to a budget, subclass
          `Knapsack` and override `allows`.
        - Pass your array attributes to a `jax.pure_callback` as its arguments, as they are traced.

    Example:
        >>> class NoNeighbours(dg.Constraint):
        ...     def allows(self, mask):
        ...         return ~jnp.any(mask[1:] & mask[:-1])
        >>> dg.Problem(dg.Modular([2.0, 3.0, 2.0]), constraint=NoNeighbours()).best_set.tolist()
        [True, False, True]
    """

    def allows(self, mask: Array) -> Array:
        """Tells, as bool[], whether a set bool[d] may be played. JAX must be able to trace it."""
        raise NotImplementedError(f"{type(self).__name__} must define allows(mask)")

    # Only built-in constraints replace the methods below.

    def _for_items(self, labels: tuple[str, ...]) -> Self:
        """Returns the constraint with its data checked for these items, and in their order."""
        return self

    def _additions(self, mask: Array) -> Array:
        """Tells, as bool[d], whether an allowed set stays so with each item that it lacks."""
        items = jnp.arange(len(mask))
        return jax.lax.map(
            lambda item: _allows(self, mask | (items == item)), items, batch_size=_SETS_AT_ONCE
        )

    def _size_bound(self, d: int) -> Array:
        """Returns, as int[], a size that no allowed set passes."""
        return Constraint._additions(self, jnp.zeros(d, bool)).sum()

    def _prices(self) -> Array | None:
        """Returns what greedy divides each item's gain by, float[d], or None."""
        return None

    def _reordered(self, order: Array) -> "Constraint":
        """Returns the constraint whose item k is this one's item order[k]."""
        raise NotImplementedError  # A user's is put in a `ConstraintInAnotherOrder` beforehand.

    def _in_words(self) -> str:
        """Returns the constraint's name in messages and reports."""
        return without_addresses(repr(self))

    def _coordinates(self) -> dict[str, float]:
        """Returns the numbers that results show for each instance."""
        return {}


def _allows(constraint: Constraint, mask: Array) -> Array:
    """Calls a constraint's `allows` on one set, and checks what it returns."""
    found = hooks.CONSTRAINT.call(constraint, "allows", mask)
    if isinstance(found, Array | np.ndarray) and found.dtype.kind in "iu":  # As from ~ on a count.
        raise ValueError(f"{type(constraint).__name__}.allows must return bool[], not a count")
    return hooks.as_array(constraint, "allows", found, (), bool)


def _kind_of(constraint: Constraint) -> Any:
    """Returns the built-in class whose formulas hold for the sets that a constraint allows."""
    parent = built_in_parent(type(constraint))
    return Constraint if overrides(constraint, parent, "allows") else parent


class ConstraintInAnotherOrder(Constraint):
    """A user's constraint, for a policy that meets the items in an order."""

    _declared = Declared("in-another-order", ("inner", "position"))

    def __init__(self, inner: Constraint, position: Any) -> None:
        self.inner, self.position = inner, position  # The place of each of the inner one's items.

    def allows(self, mask: Array) -> Array:
        return _allows(self.inner, mask[self.position])

    def _size_bound(self, d: int) -> Array:
        return AllowedSets(constraint=self.inner).size_bound(d)

    def _prices(self) -> Array | None:
        prices = AllowedSets(constraint=self.inner).prices()
        return None if prices is None else prices[jnp.argsort(self.position)]

    def _reordered(self, order: Array) -> Self:
        return self._replace(position=jnp.argsort(order)[self.position])

    def _in_words(self) -> str:
        return str(AllowedSets(constraint=self.inner))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"the problem has an order, so a policy cannot read {name!r} of a user's constraint, "
            "whose data is in another order: use setting.allows, or a problem with no order"
        )


class AllowedSets(Module):
    """The sets that a `max_size` and a `constraint` both allow. With neither, it is false.

    This is all that engines, searches and built-in policies see of them.
    """

    def __init__(self, max_size: int | None = None, constraint: Constraint | None = None) -> None:
        self.max_size, self.constraint = max_size, constraint

    def __bool__(self) -> bool:
        return bool(self.as_arguments())

    def __str__(self) -> str:
        words = [] if self.constraint is None else [self._ask_parent("_in_words")]
        if self.max_size is not None:
            words.append(f"max_size = {self.max_size}")
        return " and ".join(words)

    def _ask_parent(self, method: str, *arguments: Any) -> Any:
        """Calls a method of the constraint's built-in class. A user's helper may share its name."""
        return getattr(built_in_parent(type(self.constraint)), method)(self.constraint, *arguments)

    def as_arguments(self) -> dict[str, Any]:
        """Returns the arguments that state these sets to `Problem`, `Setting` or `Live`."""
        both = {"max_size": self.max_size, "constraint": self.constraint}
        return {name: value for name, value in both.items() if value is not None}

    def coordinates(self) -> dict[str, float]:
        """Returns the numbers that results show for each instance, such as its budget."""
        size: dict[str, float] = {} if self.max_size is None else {"max_size": self.max_size}
        return size if self.constraint is None else size | self._ask_parent("_coordinates")

    def for_items(self, labels: tuple[str, ...]) -> "AllowedSets":
        """Returns these sets with the constraint's data checked for these items, in their order."""
        if self.constraint is None:
            return self
        return AllowedSets(self.max_size, self._ask_parent("_for_items", labels))

    def ready_to_reorder(self, shape: tuple[int, ...]) -> "AllowedSets":
        """Returns the same sets in a structure that `reordered` keeps, as a policy's state needs.

        The shape is [d], or [n, d] for a stack. Even a subclass of a built-in constraint is
        wrapped, as it may hold data for each item that its parent would not move.
        """
        if self.constraint is None or is_built_in(type(self.constraint)):
            return self
        places = np.broadcast_to(np.arange(shape[-1]), shape)
        return AllowedSets(self.max_size, ConstraintInAnotherOrder(self.constraint, places))

    def reordered(self, order: Array) -> "AllowedSets":
        """Returns sets that are `ready_to_reorder`, with item order[k] as their item k."""
        if self.constraint is None:
            return self
        return AllowedSets(self.max_size, self._ask_parent("_reordered", order))

    @property
    def most_items(self) -> int | None:
        """A bound on an allowed set's size that needs no data, or None. See also `size_bound`."""
        return self.max_size

    @property
    def has_quick_additions(self) -> bool:
        """Whether `additions` costs about as much as `allows`, and not d times that."""
        return self.constraint is None or (
            _kind_of(self.constraint)._additions is not Constraint._additions
        )

    def allows(self, mask: Any) -> Any:
        """Tells, as bool[...], whether sets bool[..., d] may be played."""
        if self.max_size is None and self.constraint is not None:
            return _allows_each(self.constraint, mask)
        fits = mask.sum(axis=-1) <= (mask.shape[-1] if self.max_size is None else self.max_size)
        return fits if self.constraint is None else fits & _allows_each(self.constraint, mask)

    def additions(self, mask: Array) -> Array:
        """Tells, as bool[d], which items can be added to an allowed set."""
        can_add = ~mask if self.max_size is None else ~mask & (mask.sum() < self.max_size)
        if self.constraint is None:
            return can_add
        return can_add & _kind_of(self.constraint)._additions(as_arrays(self.constraint), mask)

    def size_bound(self, d: int) -> Any:
        """Returns a size that no allowed set of d items passes. With a constraint it is int[]."""
        most = self.max_size or d
        if self.constraint is None:
            return most
        own = _kind_of(self.constraint)._size_bound(as_arrays(self.constraint), d)
        return jnp.minimum(own, most)

    def prices(self) -> Array | None:
        """Returns what greedy divides each item's gain by, positive float[d], or None."""
        return None if self.constraint is None else self._ask_parent("_prices")

    def broken_by(self, policy_name: str) -> ValueError:
        """Returns the error for a policy that has played a set which is not allowed."""
        played = f"policy {str(policy_name)!r} played a set"
        if self.constraint is None:
            advice = "its init can read the limit as setting.max_size"
            return ValueError(f"{played} of more than {self} items: {advice}")
        advice = "it can test a set with setting.allows(mask)"
        advice += f". {ROUNDING_ADVICE}" if holds_code(self.constraint) else ""
        return ValueError(f"{played} that is not allowed under {self}: {advice}")


@in_x64
def _allows_each(constraint: Constraint, masks: Any) -> Array:
    """Tells, as bool[...], whether a constraint allows sets bool[..., d]."""
    each = functools.partial(_allows, as_arrays(constraint))
    for _ in range(np.ndim(masks) - 1):
        each = jax.vmap(each)
    return each(jnp.asarray(masks))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ActionSet:
    """The sets of d items that may be played. A policy's code may branch on both fields."""

    d: int = dataclasses.field(metadata={"static": True})
    constraint: AllowedSets = dataclasses.field(default_factory=AllowedSets)
