"""The exact mean of (S + a)**γ, where S is a sum of independent terms that are each 0 or w_j.

A power is an inverse Laplace transform, x**γ = Γ(γ + 1) / (2πi) ∫ exp(tx) t**(-γ - 1) dt, and
E exp(tS) is a product over the terms. The midpoint rule on a hyperbola that opens to the left
converges geometrically, so the mean costs O(d) in place of O(2**d).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_power

NODES = 224  # With the step below, the mean is right to 1e-10 of the largest value.


class RandomSum(NamedTuple):
    """The law of S, as far as `Contour` needs it."""

    transform: Array  # complex[NODES], E exp(tS) on the contour.
    zero: Array  # P(S = 0).
    mean: Array
    variance: Array

    def plus(self, other: "RandomSum") -> "RandomSum":
        """Returns the law of the sum with an independent other."""
        mean, variance = self.mean + other.mean, self.variance + other.variance
        return RandomSum(self.transform * other.transform, self.zero * other.zero, mean, variance)


class Contour(NamedTuple):
    """A quadrature rule for x**exponent on [0, largest]."""

    exponent: Array
    nodes: Array  # complex[NODES]
    weights: Array  # complex[NODES]

    @classmethod
    def of(cls, exponent: Array, largest: Array) -> "Contour":
        """Lays the hyperbola through the integrand's saddle point for x = largest."""
        shape, largest = jax.lax.stop_gradient((exponent, jnp.where(largest > 0, largest, 1.0)))
        step = 0.125 / jnp.sqrt(jnp.maximum(1, shape / 2))
        u = (jnp.arange(NODES) + 0.5) * step
        size = (shape + 1) / (math.sqrt(2) - 1) / largest
        nodes = size * (math.sqrt(2) - jnp.cosh(u) + 1j * jnp.sinh(u))
        tangent = size * (1j * jnp.cosh(u) - jnp.sinh(u))
        log_kernel = jax.lax.lgamma(exponent + 1) - (exponent + 1) * jnp.log(nodes)
        return cls(exponent, nodes, step / math.pi * tangent * jnp.exp(log_kernel))

    def term(self, weight: Array, p: Array) -> RandomSum:
        """Returns the law of one term: `weight` with probability p, else 0."""
        variance = p * (1 - p) * weight**2
        return RandomSum(
            1 - p + p * jnp.exp(self.nodes * weight),
            jnp.where(weight > 0, 1 - p, 1.0),
            p * weight,
            variance,
        )

    def total(self, weights: Array, p: Array) -> RandomSum:
        """Returns the law of the sum of d terms."""
        terms = jax.vmap(self.term)(weights, p)
        transform, zero = terms.transform.prod(axis=0), terms.zero.prod()
        return RandomSum(transform, zero, terms.mean.sum(), terms.variance.sum())

    def mean(self, law: RandomSum, offset: Array) -> Array:
        """Returns E (S + offset)**exponent."""
        # The integral converges slowly at x = 0, where the power is 0: leave that atom out.
        transform = law.transform - jnp.where(offset > 0, 0.0, law.zero)
        return jnp.sum(self.weights * jnp.exp(self.nodes * offset) * transform).imag

    def sharp_mean(self, law: RandomSum, offset: Array) -> Array:
        """Returns E (S + offset)**exponent, free of quadrature error where S is certain."""
        certain = safe_power(law.mean + offset, self.exponent)
        return jnp.where(law.variance > 0, self.mean(law, offset), certain)
