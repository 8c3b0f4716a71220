"""Bisection, element by element, on numbers or on whole walks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.xla.control import computed_once, in_any_lane, select

T = TypeVar("T")


def _halfway(low: Any, high: Any, step: Array) -> Any:
    return jax.tree.map(lambda a, b: (a + b) / 2, low, high)


def _blend(weight: Array, new: T, old: T) -> T:
    """Chooses finite numbers by a weight of 1 or 0. XLA on CPU would branch, and mispredict."""
    return jax.tree.map(lambda a, b: weight * a + (1 - weight) * b, new, old)


def bisect(
    holds: Callable[[T], Array],
    low: T,
    high: T,
    steps: int | Callable[[T, T], Array],
    middle: Callable[[T, T, Array], T] = _halfway,
) -> tuple[T, T]:
    """Narrows a bracket at whose high end a test holds, and at whose low end it does not.

    Args:
        holds: The test.
        low: One end, as any pytree.
        high: The other.
        steps: How often to halve, or a function of the ends that tells whether to go on.
        middle: Gives a point between the ends, given also the step's number.
    """

    def halve(step: Array, ends: tuple[T, T]) -> tuple[T, T]:
        low, high = ends
        point = middle(low, high, step)
        return select(holds(point), (low, point), (point, high))

    if isinstance(steps, int):
        return jax.lax.fori_loop(0, steps, halve, (low, high))

    # All lanes share the step's number, so those that have finished must stay as they are.
    def halve_if_open(state: tuple[Array, tuple[T, T]]) -> tuple[Array, tuple[T, T]]:
        step, (low, high) = state
        is_open, point = steps(low, high), computed_once(middle(low, high, step))
        side = computed_once(is_open * (2.0 * holds(point) - 1))
        to_low, to_high = jnp.maximum(-side, 0), jnp.maximum(side, 0)
        return step + 1, (_blend(to_low, point, low), _blend(to_high, point, high))

    def any_is_open(state: tuple[Array, tuple[T, T]]) -> Array:
        _, (low, high) = state
        return in_any_lane(steps(low, high))

    _, ends = jax.lax.while_loop(any_is_open, halve_if_open, (jnp.int32(0), (low, high)))
    return ends
