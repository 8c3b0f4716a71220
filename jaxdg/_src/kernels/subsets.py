"""Draws a few of d items: uniformly, or in proportion to their weights."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.streams import Stream

T = TypeVar("T")
_UNROLLED_DRAWS = 8  # Up to so many, a loop costs more to run than its copies do to compile.


def in_turn(draws: int, draw: Callable[[Array, T], T], drawn: T) -> T:
    """Runs `drawn = draw(number, drawn)` for each number from 0."""
    return jax.lax.fori_loop(0, draws, draw, drawn, unroll=draws <= _UNROLLED_DRAWS)


def draw_subset(stream: Stream, d: int, k: int) -> Array:
    """Draws exactly k of d items uniformly, as bool[d], by Floyd's algorithm."""
    items = jnp.arange(d)

    def add(number: Array, mask: Array) -> Array:
        newest = d - k + number
        is_drawn = items == jnp.floor(stream.uniform(number) * (newest + 1))
        return mask | jnp.where((mask & is_drawn).any(), items == newest, is_drawn)

    return in_turn(k, add, jnp.zeros(d, bool))


def draw_by_weight(weights: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draws an item for each uniform number, in proportion to weights float[d].

    It goes down a binary tree of sums, and never into a branch of no weight. A running sum could
    pick such an item, as XLA rounds each of its entries apart.

    Returns:
        The items, int[n], and the chance that each had, float[n].
    """
    levels, sums = [], (weights := computed_once(weights))
    while len(sums) > 1:
        levels.append(halves := jnp.pad(sums, (0, len(sums) % 2)).reshape(2, -1))
        sums = computed_once(halves[0] + halves[1])
    place, target = jnp.zeros(len(uniforms), jnp.int32), computed_once(uniforms * sums[0])
    for first_half, second_half in reversed(levels):
        first, second = look_up(first_half, place), look_up(second_half, place)
        is_second = (target >= first) & (second > 0)
        place, target = computed_once(
            (
                jnp.where(is_second, place + len(first_half), place),
                target - jnp.where(is_second, first, 0),
            )
        )
    return place, look_up(weights, place) / sums[0]
