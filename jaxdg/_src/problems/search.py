"""Finds a good set where none can be proved best."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.problems.offline import double_greedy

_CHAINS = 8
_SWEEPS = 1500
_BUDGET = 2e9  # Numbers touched, over all sweeps and chains.


@jax.jit
def value_range(f: SetFunction) -> tuple[Array, Array]:
    """Returns the least and the greatest value met by Double Greedy and annealing from there.

    The search is seeded, so the same function always gets the same answer.
    """
    f = as_arrays(f)
    items = jnp.arange(f.d)
    work = f._work * (4 if f._has_closed_mean else f.d)
    sweeps = int(min(_SWEEPS, max(20, _BUDGET / (_CHAINS * work))))

    def flip_gains(mask: Array) -> Array:
        if f._has_closed_mean:
            return jnp.where(mask, -1, 1) * jax.grad(f.mean)(mask.astype(float))
        return jax.lax.map(lambda j: f(mask ^ (items == j)), items, batch_size=32) - f(mask)

    def chain(stream: Stream) -> Array:
        start = double_greedy(f, stream.child(0).key())
        hottest = 0.2 * jnp.abs(flip_gains(start.mask)).mean()

        def sweep(mask: Array, k: Array) -> tuple[Array, Array]:
            # Only some items may flip at once, as neighbours that flip together undo each other.
            turn, luck = stream.child(k + 1).uniform_pair(items)
            temperature = hottest * jnp.maximum(1 - 1.1 * k / sweeps, 0)
            mask ^= (turn < 0.25) & (flip_gains(mask) >= temperature * jnp.log(luck))
            return mask, f(mask)

        return jnp.append(jax.lax.scan(sweep, start.mask, jnp.arange(sweeps))[1], start.value)

    root = Stream.from_seed(0)
    values = jax.vmap(lambda k: chain(root.child(k)))(jnp.arange(_CHAINS))
    values = jnp.append(values, f(jnp.stack([items < 0, items >= 0])))
    return values.min(), values.max()
