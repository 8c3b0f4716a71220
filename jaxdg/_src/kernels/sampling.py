"""DG-Sp (Algorithm 3) and the four sets of an exploration block. Items count from 0."""

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.precision import has_x64
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.streams import Stream, counters

_BITS = 32  # In each of the two random words that one counter gives.
WORD = 16  # Items that share one 64-bit draw.


def sample_sets(key: Array, p: ArrayLike, item: ArrayLike) -> tuple[Array, Array]:
    """DG-Sp, Algorithm 3: draws the two sets that double greedy holds on reaching an item.

    Each earlier item j is in both sets with probability p[j], and otherwise in neither.

    Args:
        key: A JAX random key.
        p: float[d], the items' probabilities.
        item: The item reached, from 0. With `item = d` the two sets are the same.

    Returns:
        X, bool[d], which holds no item from `item` on, and Y, bool[d], which holds them all.

    Example:
        >>> x, y = dg.sample_sets(jax.random.key(0), jnp.array([1.0, 0.0, 0.5]), 2)
        >>> x.tolist(), y.tolist()
        ([True, False, False], [True, False, True])
    """
    p = jnp.asarray(p, float)
    chex.assert_rank(p, 1)
    coins, is_earlier = toss(Stream.of(key), p), jnp.arange(len(p)) < item
    return coins & is_earlier, coins | ~is_earlier


def block_sets(prefix: Array, item: ArrayLike) -> Array:
    """Returns X, X + i, Y and Y - i as [..., 4, d], from the choices [..., d] before item i.

    The choices may be booleans or probabilities. Those from item i on are ignored.
    """
    j = jnp.arange(prefix.shape[-1])
    rest = jnp.stack([jnp.zeros_like(j, bool), j == item, j >= item, j > item])
    kept, rest, prefix = jnp.broadcast_arrays(j < item, rest, prefix[..., None, :])
    return jnp.where(kept, prefix, rest)


def block_indices(prefix: Array, item: ArrayLike, d: int) -> tuple[Array, ...]:
    """Returns what `block_sets` does, for sets held as the bits of an int32."""
    bit = jnp.left_shift(jnp.int32(1), jnp.asarray(item, jnp.int32))
    everything = (1 << d) - 1
    x = prefix & (bit - 1)
    y = x | (everything & -bit)
    return x, (x | bit) & everything, y, y & ~bit


def to_masks(index: ArrayLike, d: int) -> Array:
    """Returns bool[..., d], whose item j is bit j of the index."""
    index, shifts = jnp.broadcast_arrays(
        jnp.asarray(index, jnp.int32)[..., None], jnp.arange(d, dtype=jnp.int32)
    )
    return (index >> shifts) & 1 == 1


def toss(stream: Stream, p: Array) -> Array:
    """Draws one set as bool[d], from a 32-bit word an item. Each chance is right to 2**-33."""
    if not has_x64():
        return stream.uniform(counters(len(p))) < p
    words = jnp.concatenate(stream.stored_words(counters(-(-len(p) // 2))))[: len(p)]
    signed = jax.lax.bitcast_convert_type(words, jnp.int32)  # Only those convert in vectors.
    # The sum is the middle of one of 2**32 equal parts of the range, so p = 0 and 1 are certain.
    return signed.astype(float) + (2.0**31 + 0.5) < p * 2.0**32


def toss_fairly(stream: Stream, d: int) -> Array:
    """Draws a uniformly random set as bool[d], from one bit an item."""
    words = jnp.concatenate(stream.stored_words(counters(-(-d // (2 * _BITS)))))
    return to_masks(jax.lax.bitcast_convert_type(words, jnp.int32), min(d, _BITS)).ravel()[:d]


def draw_masks(stream: Stream, p: Array, n: int) -> Array:
    """Draws n sets as bool[n, d], each holding item j with probability p[j].

    The sets share the work on p, so for many of them this is quicker than `toss`.
    """
    d = p.shape[0]
    if not has_x64():
        return stream.uniform(counters(n, d)) < p[None]
    width = min(d, WORD)
    words = -(-d // width)
    grouped = jnp.pad(p, (0, words * width - d)).reshape(words, 1, width)
    indices = draw_indices(stream, grouped, counters(words, n))
    return to_masks(indices.T, width).reshape(n, -1)[:, :d]


@jax.jit
def draw_indices(stream: Stream, p: Array, counter: Array) -> Array:
    """Draws a set for each counter as the bits of an int32, from p[..., :] of up to 16 items.

    Eight coins share a uniform number: each splits the unit interval in two, and the side that
    holds the number is stretched back to the whole. Every outcome's chance is right to 2**-32.
    """
    p = jnp.moveaxis(p, -1, 0)
    stretch_heads, stretch_tails = computed_once((safe_divide(1, p), safe_divide(1, 1 - p)))
    uniforms, word = list(stream.uniform_pair(counter)), jnp.zeros(counter.shape)
    for j in range(p.shape[0]):
        u = uniforms[j % 2]
        heads = u < p[j]
        uniforms[j % 2] = jnp.where(heads, u * stretch_heads[j], (u - p[j]) * stretch_tails[j])
        word += jnp.where(heads, 2.0**j, 0)
    # Rounding can stretch the number to 1, and a certain coin must not care.
    certain = jnp.where(p >= 1, 2.0 ** jnp.indices(p.shape)[0], 0).sum(axis=0)
    return computed_once(word.astype(jnp.int32) | certain.astype(jnp.int32))
