"""Draws a few of d items: uniformly, or in proportion to their weights."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.streams import Stream

T = TypeVar("T")
# The branches of a node in `draw_by_weight`'s tree. The root's need no look-up, so it has more.
_BRANCHES, _BRANCHES_AT_THE_ROOT = 8, 32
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

    It goes down a shallow tree of sums, and never into a branch of no weight. `cumsum` could pick
    such an item, as XLA rounds each of its entries apart.

    Returns:
        The items, int[n], and the chance that each had, float[n].
    """
    levels, sums = [], (weights := computed_once(weights))
    while len(sums) > _BRANCHES_AT_THE_ROOT:
        levels.append(level := jnp.pad(sums, (0, -len(sums) % _BRANCHES)).reshape(_BRANCHES, -1))
        sums = computed_once(functools.reduce(jnp.add, level))
    total = functools.reduce(jnp.add, sums)
    place, left = _branch_holding(computed_once(uniforms * total), list(sums))
    for level in reversed(levels):
        branch, left = _branch_holding(left, [look_up(row, place) for row in level])
        place += branch * level.shape[1]
    return place, look_up(weights, place) / total


def _branch_holding(point: Array, weights: list[Array]) -> tuple[Array, Array]:
    """Lays weights end to end. Returns the one that holds a point, and the point's place in it."""
    chosen, its_start, start = jnp.zeros(point.shape), jnp.zeros(point.shape), jnp.zeros(())
    for number, weight in enumerate(weights):
        is_reached = (point >= start) & (weight > 0)
        chosen, its_start = (
            jnp.where(is_reached, number, chosen),
            jnp.where(is_reached, start, its_start),
        )
        start += weight
    return computed_once(chosen.astype(jnp.int32)), point - its_start
