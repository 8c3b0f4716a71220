"""The built-in noises."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import has_x64
from jaxdg._src.kernels.binomial import binomial
from jaxdg._src.noises.base import Noise
from jaxdg._src.xla.streams import Stream, counters


def _uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    return Stream.of(key).uniform(counters(*shape))


def _normals(key: Array, shape: tuple[int, ...]) -> Array:
    if not has_x64():
        return jax.random.normal(key, shape)
    if not shape:
        return Stream.of(key).normal_pair(0)[0]
    size = math.prod(shape)
    pair = Stream.of(key).normal_pair(counters(-(-size // 2)))
    return jnp.concatenate(pair)[:size].reshape(shape)


class Gaussian(Noise):
    """Adds normal noise.

    Args:
        sigma: Its standard deviation, at least 0.

    Example:
        >>> dg.Problem(dg.Table([0, 1]), dg.Gaussian(0.5)).sigma
        0.5
    """

    _declared = Declared("gaussian", ("sigma",), place=0)
    unbiased = is_normal = True

    def __init__(self, sigma: float) -> None:
        self.sigma = checks.real("sigma", sigma, 0)

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        return values + self.sigma * _normals(key, jnp.shape(values))

    def sub_gaussian(self, c: Array) -> Any:
        return self.sigma

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        return values, self.sigma**2


class Uniform(Noise):
    """Adds uniform noise on [-√3 σ, √3 σ].

    Args:
        sigma: Its standard deviation, at least 0. A uniform law is sub-Gaussian with this σ too.

    Example:
        >>> bool(abs(dg.Uniform(1.0).sample(jax.random.key(0), 5.0, 9.0) - 5) < 3**0.5)
        True
    """

    _declared = Declared("uniform", ("sigma",), hashed_as="uniform noise", place=2)
    unbiased = True

    def __init__(self, sigma: float) -> None:
        self.sigma = checks.real("sigma", sigma, 0)

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        noise = 2 * _uniforms(key, jnp.shape(values)) - 1
        return values + 3**0.5 * self.sigma * noise

    sub_gaussian, moments = Gaussian.sub_gaussian, Gaussian.moments


class Bernoulli(Noise):
    """Pays c with probability f(A) / c, and otherwise 0. Its sub-Gaussian σ is c / 2.

    Example:
        >>> dg.Problem(dg.Table([0, 3]), dg.Bernoulli()).sigma
        1.5
    """

    _declared = Declared("bernoulli", place=3)
    unbiased = True

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        return jnp.where(c * _uniforms(key, jnp.shape(values)) < values, c, 0.0)

    def sub_gaussian(self, c: Array) -> Any:
        return c / 2

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        return values, values * (c - values)

    def sample_mean(self, key: Array, values: Array, c: Array, rounds: Array) -> Array:
        successes = binomial(_uniforms(key, jnp.shape(values)), rounds, safe_divide(values, c))
        return c * successes / rounds


class ClippedGaussian(Noise):
    """Adds normal noise, then clips the reward to [0, c].

    Clipping pulls the mean reward away from f(A) near 0 and c. The policy learns from the clipped
    rewards, on every engine, while regret is still measured on f.

    Args:
        sigma: The standard deviation before clipping. The sub-Gaussian σ is min(sigma, c / 2).

    Example:
        >>> round(dg.ClippedGaussian(0.1).moments(0.0, 1.0)[0].item(), 3)  # The mean reward at 0.
        0.04
    """

    _declared = Declared("clipped-gaussian", ("sigma",), place=1)

    def __init__(self, sigma: float) -> None:
        self.sigma = checks.real("sigma", sigma, 0)

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        return jnp.clip(values + self.sigma * _normals(key, jnp.shape(values)), 0, c)

    def sub_gaussian(self, c: Array) -> Any:
        return jnp.minimum(self.sigma, c / 2)

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        low, high = safe_divide(-values, self.sigma), safe_divide(c - values, self.sigma)
        below, above = norm.cdf(low), norm.cdf(-high)
        first = low * below + high * above + norm.pdf(low) - norm.pdf(high)
        second = 1 + (low**2 - 1) * below + (high**2 - 1) * above
        second += low * norm.pdf(low) - high * norm.pdf(high)
        return values + self.sigma * first, self.sigma**2 * jnp.maximum(second - first**2, 0)
