"""Walker's alias method for up to 16 coins: once it is set up, a set costs two look-ups."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.streams import Stream, counters

_BITS = np.arange(256)[:, None] >> np.arange(8) & 1 == 1


def alias_tables(p: Array) -> Array:
    """Returns uint32[512]: for each eight of the items, 256 thresholds with their aliases."""
    return computed_once(jax.vmap(_table)(jnp.pad(p, (0, 16 - len(p))).reshape(2, 1, 8)).ravel())


def _table(p: Array) -> Array:
    # Lay the columns' deficits end to end, and their surpluses likewise. A short column is filled
    # by the surplus under its start. A tall one that is overdrawn so is filled by the next.
    height = 256 * jnp.where(_BITS, p, 1 - p).prod(axis=1)
    deficit, surplus = jnp.maximum(1 - height, 0), jnp.maximum(height - 1, 0)
    owed, spare = jnp.cumsum(jnp.stack([deficit, surplus]), axis=1)
    starts = jnp.pad(owed[:-1], (1, 0))
    donor = jnp.searchsorted(spare, jnp.where(surplus > 0, spare, starts), "right")
    overdrawn = owed[jnp.minimum(jnp.searchsorted(owed, spare), 255)] - spare
    kept = jnp.where(surplus > 0, 1 - jnp.maximum(overdrawn, 0), height)
    is_sound = (donor < 256) & (surplus[jnp.minimum(donor, 255)] > 0)  # Unless rounding is at work.
    alias = jnp.where(kept >= 1, jnp.arange(256), jnp.where(is_sound, donor, jnp.argmax(height)))
    threshold = jnp.clip(jnp.round(kept * 2**24), 0, 2**24 - 1)
    return threshold.astype(jnp.uint32) << 8 | alias.astype(jnp.uint32)


def draw_by_alias(stream: Stream, tables: Array, n: int) -> Array:
    """Draws n sets as the bits of an int32. Each eight coins' outcomes are right to 2**-32."""
    index = jnp.zeros(n, jnp.uint32)
    for k, word in enumerate(stream.stored_words(counters(n))):
        column = word & 255
        entry = look_up(tables, (column + 256 * k).astype(jnp.int32))
        index |= jnp.where(word >> 8 < entry >> 8, column, entry & 255) << 8 * k
    return computed_once(index.astype(jnp.int32))
