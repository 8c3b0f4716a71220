"""Counter-based random numbers that fuse into the engines' loops.

The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon et al., SC 2011), and a test holds
the two equal bit for bit. It is spelt out here because on CPU `jax.random` lowers it to a loop that
XLA cannot fuse, which makes a draw inside an engine about ten times dearer.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.vectorised import circle, log

LARGEST_NORMAL = 7.6  # `normal_pair` gives none beyond this.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(NamedTuple):
    """A 64-bit key. Each counter gives one independent draw; use a counter once."""

    high: Array
    low: Array

    @classmethod
    def of(cls, key: Array) -> "Stream":
        """Makes a stream from a JAX key of any kind."""
        data = jax.random.key_data(key)
        if data.ndim != 1:
            raise ValueError("expected one key, not an array of keys: use jax.vmap over keys")
        if data.shape != (2,):
            data = jax.random.bits(key, (2,), jnp.uint32)
        return cls(data[0], data[1])

    @classmethod
    def from_seed(cls, seed: int) -> "Stream":
        """Makes a stream from an integer of up to 64 bits, whatever JAX's settings."""
        return cls(*np.array(divmod(seed, 1 << 32), np.uint32))

    def key(self) -> Array:
        """Returns the stream as a JAX key, for users' code."""
        return jax.random.wrap_key_data(jnp.stack(self), impl="threefry2x32")

    def child(self, counter: ArrayLike) -> "Stream":
        """Returns an independent stream."""
        return Stream(*self._words(counter, derive=True))

    def stored_child(self, counter: ArrayLike) -> "Stream":
        """Returns an independent stream, which is worked out only once however often it is used."""
        return Stream(*self.stored_words(counter, derive=True))

    def shifted(self, offset: ArrayLike) -> "Stream":
        """Returns the key that many further on, for free. Threefry keeps near keys independent."""
        both = self.high.astype(jnp.uint64) << 32 | self.low.astype(jnp.uint64)
        both += jnp.asarray(offset).astype(jnp.uint64)
        return Stream((both >> 32).astype(jnp.uint32), both.astype(jnp.uint32))

    def sibling(self, number: Array) -> "Stream":
        """Returns the key that is a number under 2**31 further on, with no 64-bit operation."""
        return Stream(self.high, self.low + number.astype(jnp.uint32))

    def _words(self, counter: ArrayLike, derive: bool = False) -> tuple[Array, Array]:
        counter, upper = jnp.asarray(counter), jnp.uint32(derive << 31)
        if counter.dtype != jnp.int32:  # Without 64-bit operations, twice as many run at once.
            counter = counter.astype(int)
            upper |= (counter >> 31 >> 1).astype(jnp.uint32)
        return threefry(self.high, self.low, upper, counter.astype(jnp.uint32))

    def stored_words(self, counter: ArrayLike, derive: bool = False) -> tuple[Array, Array]:
        """Draws two uint32 words, stored together so that Threefry runs only once.

        They travel as the bits of a complex64. In a uint64, half as many would run at once.
        """
        cast = jax.lax.bitcast_convert_type
        both = computed_once(
            jax.lax.complex(*(cast(x, jnp.float32) for x in self._words(counter, derive)))
        )
        return cast(both.real, jnp.uint32), cast(both.imag, jnp.uint32)

    def uniform(self, counter: ArrayLike) -> Array:
        """Draws from [0, 1), with 52 random bits in 64-bit mode."""
        upper, lower = self._words(counter)
        return _unit(upper, lower)

    def uniform_pair(self, counter: ArrayLike) -> tuple[Array, Array]:
        """Draws two numbers from (0, 1), with 32 random bits each."""
        first, second = self.stored_words(counter)
        half = np.uint32(1 << 31)
        return _unit(first, half), _unit(second, half)

    def normal_pair(self, counter: ArrayLike) -> tuple[Array, Array]:
        """Draws two standard normals by Box-Muller: 40 bits of radius (to 7.5), 24 of angle."""
        return _box_muller(*self.stored_words(counter))


def counters(*shape: int) -> Array:
    """Returns a counter for each entry of an array of this shape."""
    size = math.prod(shape)
    return jnp.arange(size, dtype=jnp.int32 if size < 2**31 else int).reshape(shape)


@jax.jit
def _box_muller(upper: Array, lower: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * log(_unit(upper, (lower << 24) | np.uint32(1 << 23))))
    turn = ((lower >> 8).astype(jnp.int32).astype(float) + 0.5) * 2.0**-24
    cos, sin = circle(turn)
    return radius * cos, radius * sin


@jax.jit
def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Encrypts the counter (x0, x1) under the key (key0, key1), all uint32."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0 = x0 + keys[group % 3]
        x1 = x1 + keys[(group + 1) % 3] + np.uint32(group)
    return x0, x1


def _unit(upper: Array, lower: ArrayLike) -> Array:
    """Reads two words as the binary digits of a number in [0, 1)."""
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        return (upper >> 8).astype(float) * 2.0**-24
    digits = (upper.astype(jnp.uint64) << 20) | (jnp.asarray(lower) >> 12).astype(jnp.uint64)
    return jax.lax.bitcast_convert_type(digits | np.uint64(0x3FF << 52), jnp.float64) - 1
