"""How far a reward can stray, by the noise's own law, which may be wider than policies are told.

That law is looked at in a few places only. Where it differs from place to place, the σ that the
noise states stands for all the others.
"""

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.base.precision import as_arrays, is_staging, is_traced, rounding_error
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.identity.fixed_inputs import fixed_masks
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_VALUES = 5  # From 0 to c. They hold c/2, where a bounded reward varies most.
_DRAWS = 4096  # At each value. They measure a variance to about 2%.
_STANDARD_ERRORS = 6  # A sample of a near-normal law falls this far short with a chance of 1e-9.
_ROUNDING = 1e-6  # Of a variance, even in 32 bits.
_TYPED_SIGMA = 1e-6  # A σ that falls short by less, relatively, was only rounded.


def _points(instance: Instance) -> tuple[Array, Array]:
    """Returns the values at which the noise is looked at, and sets to go with them."""
    masks = jnp.asarray(fixed_masks(_VALUES, instance.f.d))
    if instance.facts.noise.sees_sets:
        return instance.f(masks), masks
    return instance.c * jnp.linspace(0, 1, _VALUES), masks


def largest_deviation(instance: Instance) -> Array:
    """Returns the largest standard deviation of a reward. No sub-Gaussian parameter is less.

    For a noise without `moments`, it is a lower confidence bound from a sample.
    """
    values, masks = _points(instance)
    if instance.facts.noise.moments:
        _, variances = rewards.moments(instance, values, lambda: masks)
        return jnp.sqrt(variances.max())
    drawn = _sample(instance, values, masks)
    squares = (drawn - drawn.mean(axis=0, keepdims=True)) ** 2
    least = squares.mean(axis=0) - _STANDARD_ERRORS * squares.std(axis=0) / _DRAWS**0.5
    return jnp.sqrt(jnp.maximum(least.max() - rounding_error(instance.c**2), 0))


def is_told_too_little(instance: Instance) -> bool:
    """Tells whether the σ that policies are told is shown to be under the rewards' own."""
    if is_traced(instance) or is_staging():
        return False
    return bool(_is_told_too_little(instance, skip_optimisation=instance.facts.noise.moments))


@cached_jit
def _is_told_too_little(instance: Instance) -> Array:
    instance = as_arrays(instance)
    return instance.sigma < (1 - _TYPED_SIGMA) * largest_deviation(instance)


def largest_normal_variance(instance: Instance) -> Array | None:
    """Returns a bound on the variance of a normal noise whose variance varies, or else None."""
    if not instance.facts.noise.is_normal or instance.facts.noise.is_additive:
        return None
    return jnp.maximum(largest_deviation(instance), instance.sigma) ** 2


def _sample(instance: Instance, values: Array, masks: Array) -> Array:
    many = jnp.broadcast_to(values, (_DRAWS, _VALUES))
    return rewards.draw(instance, Stream.from_seed(0).key(), many, lambda: masks)


def tail_scale(instance: Instance) -> Array | None:
    """Returns a σ such that rewards are about σ-sub-Gaussian, and their rare jumps about 2σ.

    It is None for normal noise. A user's noise is sampled: E[x⁴] / E[x²] is the square of the jumps
    that make its variance. Variance that the sample lacks comes from rarer jumps, of any size.
    """
    if instance.facts.noise.is_normal:
        return None
    if (law := instance.facts.noise.built_in_law) is not None:
        return jnp.asarray(law.sub_gaussian(instance.noise, instance.c), float)
    values, masks = _points(instance)
    means, variances = rewards.moments(instance, values, lambda: masks)
    squares = (_sample(instance, values, masks) - means[None]) ** 2
    seen, error = squares.mean(axis=0), squares.std(axis=0) / _DRAWS**0.5
    rounding = _ROUNDING * variances + rounding_error(instance.c**2)
    missing = variances - seen - _STANDARD_ERRORS * error - rounding
    squared_jumps = safe_divide((squares**2).mean(axis=0), seen)
    squared_jumps = jnp.maximum(squared_jumps, missing * MAX_HORIZON)
    scale = jnp.sqrt(jnp.maximum(variances, squared_jumps / 4).max())
    return scale if instance.facts.noise.is_additive else jnp.maximum(scale, instance.sigma)
