"""Finds a good set where none can be proved best."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.flips import flip_gains, numbers_for_flips
from jaxdg._src.problems.offline import run_double_greedy
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_CHAINS = 8
_SWEEPS, _FEWEST_SWEEPS = 1500, 20
_BUDGET, _CHECK_BUDGET = 2e9, 5e7  # Numbers touched, over all sweeps and chains.


def search(f: SetFunction, *, is_only_a_check: bool = False) -> tuple[Array, Array]:
    """Returns the least value and the best set met by Double Greedy and annealing from there.

    The search is seeded, so the same function always gets the same answer. A check of a given
    optimum gets less time: for a dear function, one run of Double Greedy.
    """
    return _search(f, _CHECK_BUDGET if is_only_a_check else _BUDGET, not is_only_a_check)


@functools.partial(cached_jit, static_argnums=(1, 2))
def _search(f: SetFunction, budget: float, must_anneal: bool) -> tuple[Array, Array]:
    f = as_arrays(f)
    items = jnp.arange(f.d)
    work = numbers_for_flips(f, by_slope := f.has_shortcut.mean)
    sweeps = int(min(_SWEEPS, budget / (_CHAINS * work)))
    anneals = sweeps >= _FEWEST_SWEEPS or must_anneal
    sweeps = max(sweeps, _FEWEST_SWEEPS)

    def chain(stream: Stream) -> tuple[Array, Array, Array]:
        start = run_double_greedy(f, stream.child(0))
        if not anneals:
            return start.mask, start.value, start.value
        hottest = 0.2 * jnp.abs(flip_gains(f, start.mask, by_slope)).mean()

        def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # Only some items may flip at once, as neighbours that flip together undo each other.
            mask, best, least, most = state
            turn, uniform = stream.child(k + 1).uniform_pair(items)
            temperature = hottest * jnp.maximum(1 - 1.1 * k / sweeps, 0)
            mask ^= (turn < 0.25) & (
                flip_gains(f, mask, by_slope) >= temperature * jnp.log(uniform)
            )
            value = f(mask)
            best = jnp.where(value > most, mask, best)
            return mask, best, jnp.minimum(least, value), jnp.maximum(most, value)

        state = (start.mask, start.mask, start.value, start.value)
        return jax.lax.fori_loop(0, sweeps, sweep, state)[1:]

    root, ends = Stream.from_seed(0), jnp.stack([items < 0, items >= 0])
    best, least, most = jax.vmap(lambda k: chain(root.child(k)))(
        jnp.arange(_CHAINS if anneals else 1)
    )
    values = f(ends)
    sets, highest = jnp.vstack([best, ends]), jnp.append(most, values)
    return jnp.append(least, values).min(), sets[highest.argmax()]
