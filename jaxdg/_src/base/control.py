"""Control flow and arithmetic that stay cheap under `vmap` and finite under `grad`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Returns the flag, or under `vmap` one flag for all lanes: whether any lane has it."""
    return flag


@_in_any_lane.def_vmap
def _reduce_lanes(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flags)), False


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` if needed, else `value`.

    A batched `cond` always runs both branches. This runs `update` only if some lane needs it.
    """
    return jax.lax.cond(
        _in_any_lane(needed), lambda v: select(needed, update(v), v), lambda v: v, value
    )


@jax.custom_batching.custom_vmap
def computed_once(tree: Any) -> Any:
    """Returns its argument, stored in memory first.

    XLA on CPU copies a cheap producer into each of its consumers, even a whole Threefry, and runs
    it without vector instructions inside a gather. JAX 0.10 drops `optimization_barrier` before it
    does so. The operands of a loop are always stored, so this is a loop that never runs.
    """

    def never(tree: Any) -> Array:
        first = jnp.ravel(jax.tree.leaves(tree)[0])[0]
        return (first > 0) & (first < 0)

    def change(x: Array) -> Array:
        return ~x if x.dtype == bool else x + x

    return jax.lax.while_loop(never, lambda tree: jax.tree.map(change, tree), tree)


@computed_once.def_vmap
def _store_lanes(size: int, batched: Any, tree: Any) -> tuple[Any, Any]:
    return computed_once(tree), batched[0]


def per_lane(tree: T, key_word: Array) -> T:
    """Returns a loop's starting values, batched under `vmap` as the random key is.

    JAX would otherwise trace the loop again and again to find out that they become batched.
    """
    return jax.tree.map(lambda x: jnp.where(key_word == key_word, x, x), tree)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """Chooses between two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def look_up(table: Array, index: ArrayLike) -> Array:
    """Returns table[index] for indices known to be in range, without the cost of checking them."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """Returns top / bottom, or `otherwise` where bottom is 0, with finite gradients."""
    zero = jnp.asarray(bottom) == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """Returns base ** exponent, or 0 where base is not positive, with finite gradients."""
    positive = jnp.asarray(base) > 0
    return jnp.where(positive, jnp.where(positive, base, 1.0) ** exponent, 0.0)


def root(x: ArrayLike) -> Array:
    """Returns the square root of a variance that rounding may have made negative."""
    return jnp.sqrt(jnp.maximum(x, 0))
