"""The linear functions of (α, β) that ℓ* is made of, or that touch it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.kernels.update import is_interior
from jaxdg._src.xla.control import select


class Form(NamedTuple):
    """A linear function of (α, β)."""

    a: Array
    b: Array

    def at(self, alpha: Array, beta: Array) -> Array:
        return self.a * alpha + self.b * beta

    def drift(self, law: BlockLaw) -> Array:
        return self.at(law.alpha, law.beta)

    def covariances(self, law: BlockLaw) -> tuple[Array, Array]:
        return self.at(law.var_alpha, law.cov_gains), self.at(law.cov_gains, law.var_beta)

    def sd(self, law: BlockLaw) -> Array:
        return clipped_sqrt(self.at(*self.covariances(law)))

    def directions(self, law: BlockLaw) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Splits a block's noise into this form's part and the part that is independent of it.

        Returns how α and β move with one unit of the first, and with a standard normal of the
        second.
        """
        variance, spread = self.at(*self.covariances(law)), law.var_alpha + law.var_beta
        is_random = variance > tolerances.FLAT_WALL * spread
        determinant = law.var_alpha * law.var_beta - law.cov_gains**2
        share = jnp.where(is_random, safe_divide(1, variance), 0)
        all_along = safe_divide(spread, self.a**2 + self.b**2)
        along = clipped_sqrt(jnp.where(is_random, determinant * share, all_along))
        with_alpha, with_beta = self.covariances(law)
        return (share * with_alpha, share * with_beta), (-along * self.b, along * self.a)


def lower_bounds(alpha: Array, beta: Array) -> tuple[Form, Form]:
    """Returns two forms whose minimum is ℓ* at this point and at most ℓ* everywhere, lower first.

    They are the losses at p = 0 and p = 1 against the best q in the minimax form of ℓ*.
    """
    end = jnp.where(alpha >= beta, beta < 0, alpha > 0)
    q = jnp.where(is_interior(alpha, beta), safe_divide(3 * beta - alpha, 2 * (alpha + beta)), end)
    half = jnp.full_like(q, -0.5)
    remove, add = Form(q, half), Form(half, 1 - q)
    return select(alpha >= beta, (add, remove), (remove, add))


def tangent_at(alpha: Array, beta: Array) -> tuple[Form, Form]:
    """Returns the tangent to ℓ* = -(α - β)² / 2(α + β) at these gains, and a form w.

    The surface is the tangent less w² / 2(α + β).
    """
    r = safe_divide(alpha - beta, alpha + beta)
    return Form(r * r / 2 - r, r * r / 2 + r), Form(1 - r, -1 - r)


def is_curved(alpha: Array, beta: Array) -> Array:
    return is_interior(alpha, beta) & (alpha > 0)


def touching(alpha: Array, beta: Array) -> Form:
    """Returns the form that has the value and the slope of ℓ* at this point."""
    (tangent, _), (near, _) = tangent_at(alpha, beta), lower_bounds(alpha, beta)
    return select(is_curved(alpha, beta), tangent, near)
