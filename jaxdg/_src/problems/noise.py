"""How a set's value becomes a reward."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxdg._src.base import checks
from jaxdg._src.base.control import divide
from jaxdg._src.base.precision import has_x64
from jaxdg._src.base.pytree import Module
from jaxdg._src.base.streams import Stream


class Noise(Module):
    """The law of a reward given the set's value, as a pytree. Subclass it for your own noise.

    Define `sample` and `sub_gaussian`. Define `moments` too for `leap` and `predict`.

    Attributes:
        unbiased: Set it to True if a reward's mean is the set's value. Then `leap` and `predict`
            can use a family's closed-form mean, and so work past 24 items.
    """

    unbiased: ClassVar[bool] = False
    _is_additive: ClassVar[bool] = False  # Unbiased, and with the same variance at every value.

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        """Returns independent rewards float[...] for values float[...] that lie in [0, c]."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(key, values, c)")

    def sub_gaussian(self, c: Array) -> Any:
        """Returns the σ that policies are told: rewards are σ²-sub-Gaussian about their mean."""
        raise NotImplementedError(f"{type(self).__name__} must define sub_gaussian(c)")

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        """Returns the rewards' means and variances, each float[...] or one number."""
        raise NotImplementedError(f"{type(self).__name__} must define moments(values, c)")

    @property
    def _has_moments(self) -> bool:
        return type(self).moments is not Noise.moments

    def _is(self, flag: str) -> bool:
        """Reads a flag, but does not trust one inherited from above a new `sample`."""
        for cls in type(self).__mro__:
            if flag in vars(cls) or "sample" in vars(cls):
                return bool(vars(self).get(flag, vars(cls).get(flag, False)))
        return False


def _normals(key: Array, shape: tuple[int, ...]) -> Array:
    if not has_x64():
        return jax.random.normal(key, shape)
    size = math.prod(shape)
    pair = Stream.of(key).normal_pair(jnp.arange(-(-size // 2)))
    return jnp.concatenate(pair)[:size].reshape(shape)


class Gaussian(Noise):
    """Adds normal noise.

    Args:
        sigma: Its standard deviation, at least 0.
    """

    unbiased = _is_additive = _is_normal = True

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
    """

    unbiased = _is_additive = True

    def __init__(self, sigma: float) -> None:
        self.sigma = checks.real("sigma", sigma, 0)

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        noise = jax.random.uniform(key, jnp.shape(values), minval=-1, maxval=1)
        return values + 3**0.5 * self.sigma * noise

    sub_gaussian, moments = Gaussian.sub_gaussian, Gaussian.moments


class Bernoulli(Noise):
    """Pays c with probability f(A) / c, and otherwise 0. Its sub-Gaussian σ is c / 2."""

    unbiased = True

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        return jnp.where(c * jax.random.uniform(key, jnp.shape(values)) < values, c, 0.0)

    def sub_gaussian(self, c: Array) -> Any:
        return c / 2

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        return values, values * (c - values)


class ClippedGaussian(Noise):
    """Adds normal noise, then clips the reward to [0, c].

    Clipping pulls the mean reward away from f(A) near 0 and c. The policy learns from the clipped
    rewards, on every engine, while regret is still measured on f.

    Args:
        sigma: The standard deviation before clipping. The sub-Gaussian σ is min(sigma, c / 2).
    """

    def __init__(self, sigma: float) -> None:
        self.sigma = checks.real("sigma", sigma, 0)

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        return jnp.clip(values + self.sigma * _normals(key, jnp.shape(values)), 0, c)

    def sub_gaussian(self, c: Array) -> Any:
        return jnp.minimum(self.sigma, c / 2)

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        low, high = divide(-values, self.sigma), divide(c - values, self.sigma)
        below, above = norm.cdf(low), norm.cdf(-high)
        first = low * below + high * above + norm.pdf(low) - norm.pdf(high)
        second = 1 + (low**2 - 1) * below + (high**2 - 1) * above
        second += low * norm.pdf(low) - high * norm.pdf(high)
        return values + self.sigma * first, self.sigma**2 * jnp.maximum(second - first**2, 0)
