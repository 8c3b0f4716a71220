"""Arithmetic that XLA does slowly on CPU, spelt out so that it takes vector instructions."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.xla.control import computed_once

_TERMS_AT_ONCE = 8  # With 16, XLA stores the terms first, and does not work them out in passing.
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # Of a float64.
_LARGEST_EXPONENT = 708  # Up to there, exp(x) and exp(-x) are both normal float64 numbers.


def folded(join: Callable[[Array, Array], Array], terms: Array, axis: int = 0) -> Array:
    """Joins one or more terms along an axis, in a tree. XLA's own reductions go one at a time."""
    axis %= terms.ndim
    while (count := terms.shape[axis]) > 1:
        parts = min(count, _TERMS_AT_ONCE)
        length = count // parts
        cut = functools.partial(jax.lax.slice_in_dim, terms, axis=axis)
        joined = functools.reduce(join, (cut(k * length, (k + 1) * length) for k in range(parts)))
        if parts * length < count:
            joined = jax.lax.concatenate([joined, cut(parts * length, count)], axis)
        terms = computed_once(joined) if joined.shape[axis] > 1 else joined
    return terms.squeeze(axis)


def total_of(terms: Array) -> Array:
    """Returns the sum of a vector. A GPU takes XLA's own, which is one kernel there."""
    on_cpu = functools.partial(folded, jnp.add)
    return jax.lax.platform_dependent(terms, cpu=on_cpu, default=jnp.sum)


def sigmoid(z: Array) -> Array:
    """Returns 1 / (1 + exp(-z)), to a relative 1e-13, with one division where XLA's has two.

    With exp(-z) = 2^k·exp(r), it takes exp(r) as its Padé ratio (even + odd) / (even - odd) of
    degree 5, whose error is under 1e-15 for |r| ≤ log(2) / 2.
    """
    if z.dtype != np.float64:
        return jax.nn.sigmoid(z)
    x, cast = jnp.clip(-z, -_LARGEST_EXPONENT, _LARGEST_EXPONENT), jax.lax.bitcast_convert_type
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * math.log(2)
    even = 1 + r**2 * (1 / 9 + r**2 * (1 / 1008))
    odd = r * (1 / 2 + r**2 * (1 / 72 + r**2 * (1 / 30240)))
    # Adding 2^52 leaves a whole number in the lowest bits, from where it moves into the exponent.
    exponent = cast(k + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int64)
    power = cast(exponent << _MANTISSA_BITS, jnp.float64)
    return (even - odd) / (even - odd + power * (even + odd))


def log(x: Array) -> Array:
    """Returns the logarithm of a positive float64, to 1e-14."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    z = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(z)
    for k in reversed(range(9)):
        series = series * (z * z) + 2 / (2 * k + 1)
    return series * z + exponent.astype(jnp.int32).astype(float) * math.log(2)


@jax.jit
def circle(turn: Array) -> tuple[Array, Array]:
    """Returns the point at angle 2π(turn - ½), to 1e-13."""
    angle = (turn - 0.5) * (2 * math.pi)
    to_right_angle = math.pi / 2 - jnp.abs(angle)
    mirrored = jnp.copysign(math.pi / 2 - jnp.abs(to_right_angle), angle)
    return _sine(to_right_angle), _sine(mirrored)


def _sine(x: Array) -> Array:
    """Returns the sine of an angle within ±π/2."""
    series = jnp.zeros_like(x)
    for k in reversed(range(9)):
        series = series * (x * x) + (-1) ** k / math.factorial(2 * k + 1)
    return series * x
