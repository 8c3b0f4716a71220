"""For local search: what flipping each item would gain, what that costs, and the best set met."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.inheritance import overrides
from jaxdg._src.functions.base import SetFunction

_SETS_AT_ONCE = 32
_ONE_PASS = 4  # Evaluations of f that a gradient or a closed form is worth.


class BestSet(NamedTuple):
    """The best set that a search has met, bool[d], with its value."""

    mask: Any
    value: Any

    def or_better(self, masks: Array, values: Array) -> "BestSet":
        """Returns the best of this and some more sets. The first wins a tie, and a NaN always."""
        values = jnp.append(self.value, values)
        top = values.argmax()
        return BestSet(jnp.where(top == 0, self.mask, masks[top - 1]), values[top])


def no_set(d: int) -> BestSet:
    """Returns what any set is better than."""
    return BestSet(np.zeros(d, bool), np.float64(-np.inf))


def flip_gains(f: SetFunction, mask: Array, by_slope: bool) -> Array:
    """Returns f(mask with item j flipped) - f(mask), float[d].

    The mean is linear in each item, so with `by_slope` they are read from its gradient.
    """
    if by_slope:
        return jnp.where(mask, -1, 1) * jax.grad(f.mean)(mask.astype(float))
    if _has_closed_form(f):
        return f._closed_flip_gains(mask)
    items = jnp.arange(f.d)
    return jax.lax.map(lambda j: f(mask ^ (items == j)), items, batch_size=_SETS_AT_ONCE) - f(mask)


def numbers_for_flips(f: SetFunction, by_slope: bool) -> int:
    """Returns about how many numbers `flip_gains` touches."""
    return f.numbers_touched() * (_ONE_PASS if by_slope or _has_closed_form(f) else f.d)


def numbers_for_value(f: SetFunction, most_items: int | None) -> int:
    """Returns about how many numbers the value of a set of at most so many items touches."""
    return f.numbers_touched() if most_items is None else f._numbers_within(most_items)


def _has_closed_form(f: SetFunction) -> bool:
    return f._is_unchanged and overrides(f, SetFunction, "_closed_flip_gains")
