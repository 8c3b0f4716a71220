"""The normal random walk of an item's summed gains."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import divide, root
from jaxdg._src.functions.block_law import BlockLaw

Z = 6.5  # Standard deviations kept between a leap and any boundary that it does not watch.


class Walk(NamedTuple):
    """The sums of α and β after τ blocks, held as their deviations from τ times the mean."""

    tau: Array
    off_alpha: Array
    off_beta: Array

    def sums(self, law: BlockLaw) -> tuple[Array, Array]:
        """Returns Σα and Σβ."""
        return self.tau * law.alpha + self.off_alpha, self.tau * law.beta + self.off_beta

    def estimates(self, law: BlockLaw) -> tuple[Array, Array]:
        """Returns the mean α and β seen so far."""
        blocks = jnp.maximum(self.tau, 1)
        return law.alpha + self.off_alpha / blocks, law.beta + self.off_beta / blocks

    def leap(self, law: BlockLaw, blocks: Array, normals: tuple[Array, Array]) -> "Walk":
        """Adds the sum of many blocks, given two standard normals."""
        own, shared, rest = cholesky(law)
        scale = jnp.sqrt(blocks)
        return Walk(
            self.tau + blocks,
            self.off_alpha + scale * own * normals[0],
            self.off_beta + scale * (shared * normals[0] + rest * normals[1]),
        )


def origin() -> Walk:
    """Returns the walk before the first block."""
    return Walk(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))


def cholesky(law: BlockLaw) -> tuple[Array, Array, Array]:
    """Factors the gains' covariance: α moves by own·N₁, and β by shared·N₁ + rest·N₂."""
    own = jnp.sqrt(law.var_alpha)
    limit = jnp.sqrt(law.var_beta)
    shared = jnp.clip(divide(law.cov_gains, own), -limit, limit)
    return own, shared, root(law.var_beta - shared**2)
