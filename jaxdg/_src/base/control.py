"""Control flow and arithmetic that stay cheap under `vmap` and finite under `grad`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


def when(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` if needed, else `value`.

    A batched `cond` always runs both branches. This runs `update` only if some lane needs it.
    """
    return jax.lax.while_loop(lambda s: s[0], lambda s: (~s[0], update(s[1])), (needed, value))[1]


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """Chooses between two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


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
