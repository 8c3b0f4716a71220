"""Binomial draws at a bounded cost."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.xla.control import computed_once, in_any_lane, on_cpu

_SMALL_MEAN = 48
_TERMS = 104  # A count with a mean of 48 passes this with a chance under 1e-12.


@jax.jit
def binomial(uniform: Array, trials: Array, p: Array) -> Array:
    """Returns the number of successes, as a float, by inverting the law at `uniform`.

    Small means add up the law term by term. Others use the expansion of its quantile about the
    normal one, whose distribution function is right to 1e-5.
    """
    uniform, trials, p = jnp.broadcast_arrays(uniform, trials, jnp.clip(p, 0, 1))
    rare = jnp.minimum(p, 1 - p)
    uniform, mean, odds = computed_once((uniform, trials * rare, rare / (1 - rare)))

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, left, term = state
        ratio = jnp.maximum(trials - k, 0) * odds / (k + 1)
        return k + 1, count + (left > 0), left - term * ratio, term * ratio

    def is_open(state: tuple[Array, ...]) -> Array:
        # A GPU takes every term, as looking would make the host wait.
        return (state[0] < _TERMS) & (~on_cpu() | in_any_lane(jnp.any(state[2] > 0)))

    none = jnp.exp(trials * jnp.log1p(-rare))
    start: tuple[Array, ...] = (
        jnp.zeros((), int),
        0 * mean,
        jnp.where(mean < _SMALL_MEAN, uniform - none, 0),
        none,
    )
    summed = jax.lax.while_loop(is_open, add, start)[1]

    w, both = ndtri(jnp.clip(uniform, 1e-16, 1 - 1e-16)), rare * (1 - rare)
    sd, skew = jnp.sqrt(trials * both), 1 - 2 * rare
    smooth = mean + sd * w + (2 + 2 * rare + skew * w**2) / 6
    smooth += safe_divide((14 * both - 2) * w - (1 + 2 * both) * w**3, 72 * sd)
    smooth += safe_divide(skew * (2 + both) * (3 * w**4 + 7 * w**2 - 16), 1620 * sd**2)
    count = jnp.clip(jnp.where(mean < _SMALL_MEAN, summed, jnp.floor(smooth)), 0, trials)
    return jnp.where(p > 0.5, trials - count, count)
