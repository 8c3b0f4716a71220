"""The law of one block, and the normal random walk of an item's summed gains."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.base.streams import Stream
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.policies.rule import GainEstimates, sample_variance

Z = 6.5  # Standard deviations kept between a leap and any boundary that it does not watch.
RESOLUTION = 2048  # No move near a boundary need be a smaller part of τ than one in so many.


class BlockLaw(NamedTuple):
    """Two moments of one block: its observed α and β, and the total of its four true values.

    Every field is a scalar, so that a batch of laws is laid out well for vector instructions.
    """

    values: tuple[Array, ...]  # The means of f(X), f(X + i), f(Y) and f(Y - i).
    alpha: Array
    beta: Array
    var_alpha: Any = 0.0
    var_beta: Any = 0.0
    cov_gains: Any = 0.0
    var_total: Any = 0.0
    cov_alpha_total: Any = 0.0
    cov_beta_total: Any = 0.0
    noise: tuple[Any, Any] = (0.0, 0.0)  # The noise's part of the two variances.
    squares: tuple[Any, ...] = ()  # Two more rows of `factor`, for the squared deviations.

    @classmethod
    def of(cls, means: Sequence[Array], covariance: Array) -> "BlockLaw":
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
        noise = (variances[0] + variances[1], variances[2] + variances[3])
        return self._replace(
            var_alpha=self.var_alpha + noise[0], var_beta=self.var_beta + noise[1], noise=noise
        )

    def with_squares(self, gains: Array | None, is_normal: Any) -> "BlockLaw":
        """Adds the law of the squared deviations: the normal one, or that of real gains [2, n]."""
        var, cov = (self.var_alpha, self.var_beta), self.cov_gains
        rows: Any = [[0.0, 0.0, 2 * var[0] ** 2], [0.0, 0.0, 2 * cov**2, 2 * var[1] ** 2]]
        if gains is not None:
            centred = gains - gains.mean(axis=1, keepdims=True)
            found = jnp.mean(centred**2, axis=1)
            scaled = centred * clipped_sqrt(safe_divide(jnp.stack(var), found))[:, None]
            sample = jnp.cov(jnp.vstack([scaled, scaled**2]))
            is_normal |= jnp.any((found == 0) & (jnp.stack(var) > 0))
            rows = [
                [jnp.where(is_normal, x, sample[2 + i, j]) for j, x in enumerate(row)]
                for i, row in enumerate(rows)
            ]
        return self._replace(squares=cholesky([[var[0]], [cov, var[1]], *rows])[2:])

    @property
    def factor(self) -> tuple[tuple[Array, ...], ...]:
        """How each of the walk's coordinates moves with independent standard normals."""
        return *cholesky([[self.var_alpha], [self.cov_gains, self.var_beta]]), *self.squares

    def normals(self, stream: Stream, counter: Any) -> tuple[Array, ...]:
        """Draws one normal for each coordinate."""
        more = stream.normal_pair(counter + (1 << 30)) if self.squares else ()
        return *stream.normal_pair(counter), *more


def cholesky(lower: Sequence[Sequence[Any]]) -> tuple[tuple[Array, ...], ...]:
    """Factors a small covariance, given by its lower triangle, even if rounding has spoilt it."""
    rows: list[tuple[Array, ...]] = []
    for *shared, left in lower:
        row: list[Array] = []
        for above, covariance in zip(rows, shared, strict=True):
            explained = sum(a * b for a, b in zip(row, above, strict=False))
            limit = clipped_sqrt(left)
            row.append(jnp.clip(safe_divide(covariance - explained, above[-1]), -limit, limit))
            left = left - row[-1] ** 2
        rows.append((*row, clipped_sqrt(left)))
    return tuple(rows)


class Walk(NamedTuple):
    """The sums after τ blocks, held as their deviations from τ times the mean."""

    tau: Array
    off: tuple[Array, ...]  # Of α and β, then of their squared deviations if the rule needs them.

    @classmethod
    def origin(cls, law: BlockLaw) -> "Walk":
        """Returns the walk before the first block."""
        return cls(jnp.zeros(()), (jnp.zeros(()),) * (2 + len(law.squares)))

    def sums(self, law: BlockLaw) -> tuple[Array, Array]:
        """Returns Σα and Σβ."""
        return self.tau * law.alpha + self.off[0], self.tau * law.beta + self.off[1]

    def seen(self, law: BlockLaw) -> GainEstimates:
        """Returns the estimates so far."""
        count = jnp.maximum(self.tau, 1)
        variances = (
            sample_variance(count * var + squares - off**2 / count, self.tau)
            for var, off, squares in zip(law[3:5], self.off, self.off[2:], strict=False)
        )
        alpha, beta = law.alpha + self.off[0] / count, law.beta + self.off[1] / count
        return GainEstimates(alpha, beta, self.tau, *variances)

    def leap(self, law: BlockLaw, blocks: Array, normals: Sequence[Any]) -> "Walk":
        """Adds the sum of many blocks, given a standard normal for each coordinate."""
        moves = (sum(a * b for a, b in zip(row, normals, strict=False)) for row in law.factor)
        off = tuple(old + jnp.sqrt(blocks) * new for old, new in zip(self.off, moves, strict=True))
        return Walk(self.tau + blocks, off)

    def at(self, tau: Array) -> "Walk":
        """Returns a walk with the same estimates after another number of blocks."""
        return Walk(tau, tuple(x * safe_divide(tau, self.tau) for x in self.off))


def overshoot(fall: Array, sd: Array) -> Array:
    """Returns by how much a normal walk with this drift passes a far wall, on average.

    It is Siegmund's series for a slow walk, and the limit for a fast one.
    """
    slow = 0.5826 * sd + fall / 4 + 0.0415 * safe_divide(fall**2, sd)
    return jnp.where(fall < 2 * sd, slow, safe_divide(fall**2 + sd**2, 2 * fall))
