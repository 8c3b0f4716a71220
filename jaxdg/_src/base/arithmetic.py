"""Arithmetic that stays cheap under `vmap` and finite under `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_LONGEST_SPELT_OUT = 16  # Past this many terms, a sum that is spelt out is slow to compile.
# A central difference errs by about its square, and by rounding over it: 1e-8 and 1e-12.
_RELATIVE_STEP = 1e-4


def look_up(table: Array, index: ArrayLike) -> Array:
    """Returns table[index] for indices known to be in range, without the cost of checking them."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def safe_divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """Returns top / bottom, or `otherwise` where bottom is 0, with finite gradients."""
    zero = jnp.asarray(bottom) == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def safe_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """Returns base ** exponent, or 0 where base is not positive, with finite gradients."""
    positive = jnp.asarray(base) > 0
    return jnp.where(positive, jnp.where(positive, base, 1.0) ** exponent, 0.0)


def clipped_sqrt(x: ArrayLike) -> Array:
    """Returns the square root of a variance that rounding may have made negative."""
    return jnp.sqrt(jnp.maximum(x, 0))


def safe_sqrt(x: ArrayLike) -> Array:
    """Returns the square root, or 0 where x is not positive, with a finite gradient."""
    positive = jnp.asarray(x) > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1.0)), 0.0)


def slope_in_log(function: Callable[[Array], Array], x: Array) -> Array:
    """Returns x·f′(x) from f's values, as users' code may have no derivative, or a made-up one."""
    above, below = function(x * (1 + _RELATIVE_STEP)), function(x * (1 - _RELATIVE_STEP))
    return (above - below) / (2 * _RELATIVE_STEP)


def short_sum(x: Array) -> Array:
    """Sums a vector. A short one is spelt out, which under `vmap` fuses and vectorises."""
    return functools.reduce(jnp.add, list(x)) if x.shape[0] <= _LONGEST_SPELT_OUT else x.sum()


def as_bits(flags: Any) -> Any:
    """Packs a pytree of up to 16 booleans into a uint16, with its first leaf as the lowest bit."""
    return sum(np.uint16(1 << k) * flag for k, flag in enumerate(jax.tree.leaves(flags)))
