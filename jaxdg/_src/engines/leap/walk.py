"""The law of one block, and the normal random walk of an item's summed gains."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.engines import counters
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.policies.rule import GainEstimates, sample_variance
from jaxdg._src.xla.streams import Stream

# Siegmund's series for the overshoot of a normal walk: -ζ(½)/√(2π), and its term of second order.
_OVERSHOOT, _OVERSHOOT_CURVATURE = 0.5826, 0.0415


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

    @property
    def variances(self) -> tuple[Any, Any]:
        """The variances of one block's α and β."""
        return self.var_alpha, self.var_beta

    def with_noise(self, variances: Any) -> "BlockLaw":
        """Adds zero-mean noise with these four variances to the rewards."""
        of_x, of_x_with_item, of_y, of_y_without_item = variances
        return self.with_gain_noise(of_x + of_x_with_item, of_y + of_y_without_item)

    def with_gain_noise(self, of_alpha: Any, of_beta: Any) -> "BlockLaw":
        """Returns the law with a zero-mean noise added, given its variances in α and in β."""
        var_alpha, var_beta = self.var_alpha + of_alpha, self.var_beta + of_beta
        return self._replace(var_alpha=var_alpha, var_beta=var_beta, noise=(of_alpha, of_beta))

    def with_squares(self, gains: Array | None, is_normal: Any) -> "BlockLaw":
        """Adds the law of the squared deviations: the normal one, or that of real gains [2, n]."""
        var, cov = self.variances, self.cov_gains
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
        _, _, *squares = cholesky([[self.var_alpha], [cov, self.var_beta], *rows])
        return self._replace(squares=tuple(squares))

    @property
    def factor(self) -> tuple[tuple[Array, ...], ...]:
        """How each of the walk's coordinates moves with independent standard normals."""
        return *cholesky([[self.var_alpha], [self.cov_gains, self.var_beta]]), *self.squares

    def normals(self, stream: Stream, counter: Any) -> tuple[Array, ...]:
        """Draws one normal for each coordinate."""
        more = stream.normal_pair(counter + counters.FOR_SQUARES) if self.squares else ()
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
    """The sums after τ blocks, each less τ times its mean."""

    tau: Array
    gains: tuple[Array, ...]  # The centred sums of α and β,
    squares: tuple[Array, ...] = ()  # and of their squared deviations, if the rule needs them.

    @classmethod
    def origin(cls, law: BlockLaw) -> "Walk":
        """Returns the walk before the first block."""
        zero = jnp.zeros(())
        return cls(zero, (zero, zero), (zero,) * len(law.squares))

    @classmethod
    def of(cls, tau: Array, coordinates: Iterable[Array]) -> "Walk":
        """Returns the walk with these coordinates."""
        alpha, beta, *squares = coordinates
        return cls(tau, (alpha, beta), tuple(squares))

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The walk's centred sums: of α and β, and then of any squares."""
        return *self.gains, *self.squares

    def sums(self, law: BlockLaw) -> tuple[Array, Array]:
        """Returns Σα and Σβ."""
        alpha, beta = self.gains
        return self.tau * law.alpha + alpha, self.tau * law.beta + beta

    def estimates(self, law: BlockLaw) -> GainEstimates:
        """Returns what the rule sees."""
        count, (alpha, beta) = jnp.maximum(self.tau, 1), self.gains
        each = zip(law.variances, self.gains, self.squares, strict=False)
        variances = (
            sample_variance(count * variance + squares - total**2 / count, self.tau)
            for variance, total, squares in each
        )
        return GainEstimates(
            law.alpha + alpha / count, law.beta + beta / count, self.tau, *variances
        )

    def leap(self, law: BlockLaw, blocks: Array, normals: Sequence[Any]) -> "Walk":
        """Adds the sum of many blocks, given a standard normal for each coordinate."""
        moves = (sum(a * b for a, b in zip(row, normals, strict=False)) for row in law.factor)
        pairs = zip(self.coordinates, moves, strict=True)
        return Walk.of(self.tau + blocks, (old + jnp.sqrt(blocks) * move for old, move in pairs))

    def toward(self, end: "Walk", blocks: Array) -> "Walk":
        """Goes so many blocks along the straight line to a later walk."""
        share = blocks / jnp.maximum(end.tau - self.tau, 1)
        pairs = zip(self.coordinates, end.coordinates, strict=True)
        return Walk.of(self.tau + blocks, (a + share * (b - a) for a, b in pairs))

    def bridge(self, law: BlockLaw, end: "Walk", blocks: Array, normals: Sequence[Any]) -> "Walk":
        """Goes so many blocks toward a later walk along a Brownian bridge, given its normals."""
        line, share = self.toward(end, blocks), blocks / jnp.maximum(end.tau - self.tau, 1)
        return line.leap(law, blocks * (1 - share), normals)._replace(tau=line.tau)

    def at(self, tau: Array) -> "Walk":
        """Returns a walk with the same estimates after another number of blocks."""
        return Walk.of(tau, (x * safe_divide(tau, self.tau) for x in self.coordinates))


def overshoot(fall: Array, sd: Array) -> Array:
    """Returns by how much a normal walk with this drift passes a far wall, on average.

    It is Siegmund's series for a slow walk, and the limit for a fast one.
    """
    slow = _OVERSHOOT * sd + fall / 4 + _OVERSHOOT_CURVATURE * safe_divide(fall**2, sd)
    return jnp.where(fall < 2 * sd, slow, safe_divide(fall**2 + sd**2, 2 * fall))
