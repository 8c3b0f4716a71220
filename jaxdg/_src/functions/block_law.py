"""What the leap engine needs to know of a function: the law of each item's blocks."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.streams import Stream
from jaxdg._src.kernels.gains import block_gains


class BlockLaw(NamedTuple):
    """Two moments of one block: its gains α and β, and the total of its four true values.

    Every field is a scalar, so that a batch of laws is laid out well for vector instructions.
    """

    values: tuple[Array, ...]  # The means of f(X), f(X + i), f(Y) and f(Y - i).
    alpha: Array
    beta: Array
    var_alpha: Array
    var_beta: Array
    cov_gains: Array
    var_total: Array
    cov_alpha_total: Array
    cov_beta_total: Array

    @classmethod
    def of(cls, means: Array, covariance: Array) -> "BlockLaw":
        """Builds the law from the mean [4] and covariance [4, 4] of the four values."""
        alpha_rows, beta_rows = block_gains(covariance)
        var_alpha, cov_gains = block_gains(alpha_rows)
        return cls(
            tuple(means),
            *block_gains(means),
            jnp.maximum(var_alpha, 0),
            jnp.maximum(block_gains(beta_rows)[1], 0),
            cov_gains,
            jnp.maximum(covariance.sum(), 0),
            alpha_rows.sum(),
            beta_rows.sum(),
        )

    def with_noise(self, variances: Any) -> "BlockLaw":
        """Adds zero-mean noise with these four variances to the rewards."""
        return self._replace(
            var_alpha=self.var_alpha + variances[0] + variances[1],
            var_beta=self.var_beta + variances[2] + variances[3],
        )


class Walker(Protocol):
    """Gives the law of each item's blocks in turn, carrying a memo of the earlier items."""

    def start(self) -> Any:
        """Returns the memo before item 0."""

    def block(self, memo: Any, p: Array, item: Array, stream: Stream) -> BlockLaw:
        """Returns the law of an item's blocks. Only p[:item] matters."""

    def advance(self, memo: Any, law: BlockLaw, item: Array, p_item: Array) -> Any:
        """Returns the memo once the item's probability is settled."""

    def finish(
        self, memo: Any, p: Array, laws: BlockLaw, stream: Stream
    ) -> tuple[BlockLaw, Array, Array]:
        """Returns the stacked laws, with any moment of the totals that was put off filled in,
        and the mean and variance of f when sets are drawn from p."""


def finish_by_block(
    walker: Walker, memo: Any, p: Array, laws: BlockLaw, stream: Stream
) -> tuple[BlockLaw, Array, Array]:
    """The usual `finish`: past the last item, a block plays one drawn set four times."""
    law = walker.block(memo, p, jnp.asarray(p.shape[0]), stream)
    return laws, law.values[0], law.var_total / 16
