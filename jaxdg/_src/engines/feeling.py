"""Leaps toward the boundary of a stopping rule whose shape is unknown, by feeling ahead."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.control import select
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.walk import Walk, Z, origin
from jaxdg._src.functions.block_law import BlockLaw

# The corners of an octagon around the circle of radius Z, at a third of the leap and at its end.
_ANGLES = np.tile(np.arange(8) * np.pi / 4, 2)
_CORNERS = Z / np.cos(np.pi / 8) * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_FRACTIONS = np.repeat([1 / 3, 1], 8)

State = tuple[Walk, Array, Array, Array]


def first_stop(
    stream: Stream, law: BlockLaw, stop: Callable[[Array, Array, Array], Array], limit: Array
) -> tuple[Walk, Array]:
    """Returns the walk where `stop` first holds, or else after `limit` blocks, and whether it did.

    A leap is taken only if the rule holds nowhere on the rim of the region that the walk could
    reach. Otherwise it is halved, down to the single block that is always allowed.
    """

    def advance(state: State) -> State:
        walk, _, blocks, counter = state
        blocks = jnp.minimum(blocks, limit - walk.tau)
        rim = walk.leap(law, jnp.ceil(blocks * _FRACTIONS), (_CORNERS[0], _CORNERS[1]))
        allowed = (blocks <= 1) | ~jnp.any(stop(*rim.estimates(law), rim.tau))
        walk = select(allowed, walk.leap(law, blocks, stream.normal_pair(counter)), walk)
        stopped = allowed & stop(*walk.estimates(law), walk.tau)
        longer = jnp.minimum(jnp.ceil(1.25 * blocks), walk.tau)
        return walk, stopped, jnp.where(allowed, longer, jnp.ceil(blocks / 2)), counter + 1

    start = (origin(), jnp.array(False), jnp.ones(()), jnp.zeros((), int))
    walk, stopped, _, _ = jax.lax.while_loop(lambda s: ~s[1] & (s[0].tau < limit), advance, start)
    return walk, stopped
