"""Draws allowed sets at random."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.xla.streams import Stream, counters


def draw_allowed(stream: Stream, allowed: AllowedSets, d: int, most: Any) -> Array:
    """Goes through the items in a uniformly random order, and takes each that is allowed.

    It returns the set, bool[d], once no item is left or it has `most` items.
    """
    turns, items, nothing = stream.uniform(counters(d)), counters(d), jnp.zeros(d, bool)
    is_quick = allowed.has_quick_additions

    def goes_on(state: tuple[Array, Array]) -> Array:
        mask, waiting = state
        return waiting.any() & (mask.sum() < most)

    def take_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        mask, waiting = state
        is_next = items == jnp.where(waiting, turns, 1).argmin()
        larger = mask | is_next
        if is_quick:  # An item that is refused once stays so, and need not have its turn.
            return larger, allowed.additions(larger)
        return jnp.where(allowed.allows(larger), larger, mask), waiting & ~is_next

    first = nothing, allowed.additions(nothing) if is_quick else ~nothing
    mask, _ = jax.lax.while_loop(goes_on, take_next, first)
    return mask
