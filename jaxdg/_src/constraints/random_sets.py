"""Draws allowed sets at random."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.xla.control import in_any_lane
from jaxdg._src.xla.streams import Stream, counters

_SAMPLES_AT_ONCE = 16
# The cheapest item is refused only by full sets, so it would seem free, and be taken however
# little it gains. So every rate gets this share of their mean more.
_LEAST_RATE = 0.2


def draw_allowed(stream: Stream, allowed: AllowedSets, d: int, most: Any) -> Array:
    """Goes through the items in a uniformly random order, and takes each that is allowed.

    It returns the set, bool[d], once no item is left or it has `most` items, which must not be
    more than `max_size`.
    """
    draw = _among_additions if allowed.has_quick_additions else _one_by_one
    return draw(stream.uniform(counters(d)), allowed, most)


def _among_additions(turns: Array, allowed: AllowedSets, most: Any) -> Array:
    """Keeps taking the allowed addition whose turn comes first. An item once refused stays so."""
    items, nothing = counters(len(turns)), jnp.zeros(len(turns), bool)

    def goes_on(state: tuple[Array, Array]) -> Array:
        mask, can_add = state
        return can_add.any() & (mask.sum() < most)

    def take_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        mask, can_add = state
        larger = mask | (items == jnp.where(can_add, turns, jnp.inf).argmin())
        return larger, allowed.additions(larger)

    mask, _ = jax.lax.while_loop(goes_on, take_next, (nothing, allowed.additions(nothing)))
    return mask


def _one_by_one(turns: Array, allowed: AllowedSets, most: Any) -> Array:
    """Tries each item in its turn, with one call of the constraint's `allows`."""
    d, order = len(turns), jnp.argsort(turns)
    any_size = AllowedSets(constraint=allowed.constraint)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        turn, size, _ = state
        return (turn < d) & in_any_lane(size < most)

    def try_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, size, mask = state
        larger = mask.at[order[turn]].set(True)
        is_taken = (size < most) & any_size.allows(larger)
        return turn + 1, size + is_taken, larger.at[order[turn]].set(is_taken)

    zero = jnp.zeros((), int)
    *_, mask = jax.lax.while_loop(goes_on, try_next, (zero, zero, jnp.zeros(d, bool)))
    return mask


def refusal_rates(allowed: AllowedSets, d: int, samples: int) -> Array:
    """Returns how often seeded allowed sets cannot take each item, as positive float[d].

    Each set is a uniform share of one that can take no more. So under a budget, an item's rate is
    about in proportion to its cost, and it can stand for a cost that the constraint does not tell.
    """

    def one(number: Array) -> tuple[Array, Array]:
        stream = Stream.from_seed(0).child(number)
        share = (number + 0.5) / samples
        mask = draw_allowed(stream, allowed, d, d) & (stream.child(0).uniform(counters(d)) < share)
        can_add = allowed.additions(mask)
        is_tried = ~mask & can_add.any()  # A full set tells no item from another.
        return is_tried & ~can_add, is_tried

    refusals, tries = jax.lax.map(one, jnp.arange(samples), batch_size=_SAMPLES_AT_ONCE)
    rates = (refusals.sum(axis=0) + 1) / (tries.sum(axis=0) + 1)
    return rates + _LEAST_RATE * rates.mean()
