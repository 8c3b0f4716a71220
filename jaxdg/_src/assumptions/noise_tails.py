"""How far a reward can stray, by the noise's own law and not by the σ that policies are told."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.inheritance import built_in_parent, overrides
from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.base.precision import rounding_error
from jaxdg._src.base.streams import Stream
from jaxdg._src.identity.fixed_inputs import fixed_masks
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Bernoulli
from jaxdg._src.noises.calls import is_additive, sees_sets
from jaxdg._src.problems import rewards
from jaxdg._src.problems.problem import Problem

_VALUES = 5  # From 0 to c. They hold c/2, where a bounded reward varies most.
_DRAWS = 4096  # At each value. They measure a variance to about 2%.
_STANDARD_ERRORS = 6  # A sample of a near-normal law falls this far short with a chance of 1e-9.
_ROUNDING = 1e-6  # Of a variance, even in 32 bits.


def has_built_in_law(noise: Noise) -> bool:
    """Tells whether the rewards are drawn by one of jaxdg's own noises, whose tails are known."""
    parent = built_in_parent(type(noise))
    return parent is not Noise and not overrides(noise, parent, "sample")


def pays_all_or_nothing(noise: Noise) -> bool:
    """Tells whether every reward is 0 or c."""
    return isinstance(noise, Bernoulli) and has_built_in_law(noise)


def _points(problem: Problem) -> tuple[Array, Array]:
    """Returns the values at which the noise is looked at, and sets to go with them."""
    masks = jnp.asarray(fixed_masks(_VALUES, problem.f.d))
    if sees_sets(problem.noise):
        return problem.f(masks), masks
    return problem.c * jnp.linspace(0, 1, _VALUES), masks


def largest_deviation(problem: Problem) -> Array:
    """Returns the largest standard deviation of a reward. No sub-Gaussian parameter is less.

    For a noise without `moments`, it is a lower confidence bound from a sample.
    """
    values, masks = _points(problem)
    if problem.noise.has_shortcut.moments:
        _, variances = rewards.moments(problem, values, lambda: masks)
        return jnp.sqrt(variances.max())
    drawn = _sample(problem, values, masks)
    squares = (drawn - drawn.mean(axis=0, keepdims=True)) ** 2
    least = squares.mean(axis=0) - _STANDARD_ERRORS * squares.std(axis=0) / _DRAWS**0.5
    return jnp.sqrt(jnp.maximum(least.max() - rounding_error(problem.c**2), 0))


def loudest_of_normal(problem: Problem) -> Array | None:
    """Returns the largest variance of a normal noise that has more than one, and otherwise None."""
    if not problem.noise.has_shortcut.is_normal or is_additive(problem.noise):
        return None
    return largest_deviation(problem) ** 2


def _sample(problem: Problem, values: Array, masks: Array) -> Array:
    many = jnp.broadcast_to(values, (_DRAWS, _VALUES))
    return rewards.draw(problem, Stream.from_seed(0).key(), many, lambda: masks)


def tail_scale(problem: Problem) -> Array | None:
    """Returns a σ such that rewards are about σ-sub-Gaussian, and their rare jumps about 2σ.

    It is None for normal noise. A user's noise is sampled: E[x⁴] / E[x²] is the square of the jumps
    that make its variance. Variance that the sample lacks comes from rarer jumps, of any size.
    """
    noise: Any = problem.noise
    if noise.has_shortcut.is_normal:
        return None
    if has_built_in_law(noise):
        return jnp.asarray(built_in_parent(type(noise)).sub_gaussian(noise, problem.c), float)  # type: ignore[attr-defined]
    values, masks = _points(problem)
    means, variances = rewards.moments(problem, values, lambda: masks)
    squares = (_sample(problem, values, masks) - means[None]) ** 2
    seen, error = squares.mean(axis=0), squares.std(axis=0) / _DRAWS**0.5
    rounding = _ROUNDING * variances + rounding_error(problem.c**2)
    missing = variances - seen - _STANDARD_ERRORS * error - rounding
    squared_jumps = safe_divide((squares**2).mean(axis=0), seen)
    squared_jumps = jnp.maximum(squared_jumps, missing * MAX_HORIZON)
    return jnp.sqrt(jnp.maximum(variances, squared_jumps / 4).max())
