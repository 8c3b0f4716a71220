"""The law of an item's blocks for any function: by enumeration, or from a closed-form mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import per_lane, root, when
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.streams import Stream
from jaxdg._src.functions.block_law import BlockLaw, Walker, finish_by_block
from jaxdg._src.functions.table import Table
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_indices, block_sets, draw_masks
from jaxdg._src.problems.problem import Problem

SMALL = 10  # Up to this many items a function is tabulated, whatever its family offers.
COVARIANCE_DRAWS = 32


def has_closed_law(problem: Problem) -> bool:
    """Tells whether the mean rewards follow from the family's closed-form mean."""
    return problem.f._has_closed_mean and problem.noise._is("unbiased")


def has_own_walker(problem: Problem) -> bool:
    """Tells whether the family's own walker applies, which needs noise of constant variance."""
    return problem.f._has_walker and problem.noise._is("_is_additive")


def why_mean_is_unknown(problem: Problem) -> str | None:
    """Says why the mean rewards cannot be had exactly, if so."""
    if not problem.noise._has_moments:
        return "the noise defines no moments"
    if problem.f.d <= MAX_ENUMERATED_ITEMS or has_closed_law(problem):
        return None
    reason = "the noise shifts the mean" if problem.f._has_closed_mean else "f has no closed mean"
    return f"{reason}, and d = {problem.f.d} is past the limit of 24 items for enumeration"


def tabulated(problem: Problem, up_to: int) -> Problem:
    """Returns the problem with a table in place of its function, if it has few enough items."""
    return problem._replace(f=Table(problem.f._table())) if problem.f.d <= up_to else problem


def choose_walker(problem: Problem) -> Walker:
    """Returns the cheapest exact way to the mean gains, with the noise counted in."""
    f = problem.f
    if not has_closed_law(problem):
        return _Enumerated(problem)
    if has_own_walker(problem):
        return _PlusNoise(f._walker(), problem.noise.moments(jnp.zeros(()), problem.c)[1])
    return _Multilinear(problem)


class _PlusNoise:
    """A family's own walker, with noise of constant variance added."""

    def __init__(self, inner: Walker, variance: Array) -> None:
        self.inner, self.variance = inner, variance
        self.start, self.advance, self.finish = inner.start, inner.advance, inner.finish

    def block(self, memo: Any, p: Array, item: Array, stream: Stream) -> BlockLaw:
        return self.inner.block(memo, p, item, stream).with_noise([self.variance] * 4)


class _Prefix(NamedTuple):
    """The settled items, as bits."""

    likeliest: Array
    fractional: Array


class _Enumerated:
    """Sums over the outcomes of the fractional items, so a fixed prefix costs four values."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d
        self.chunk = 1 << min(self.d - 1, 4 if self.d <= SMALL else 7)

    def start(self) -> _Prefix:
        return _Prefix(jnp.int32(0), jnp.int32(0))

    def advance(self, memo: _Prefix, law: BlockLaw, item: Array, p_item: Array) -> _Prefix:
        item = item.astype(jnp.int32)
        is_fractional = (p_item > 0) & (p_item < 1)
        return _Prefix(
            memo.likeliest | (p_item > 0.5).astype(jnp.int32) << item,
            memo.fractional | is_fractional.astype(jnp.int32) << item,
        )

    def _observe(self, prefix: Array, item: Array) -> list[Array]:
        """Returns the four values, the mean observed α and β, and the noise variance of each."""
        problem = self.problem
        values = [problem.f._at(index) for index in block_indices(prefix, item, self.d)]
        means, noise = zip(*(problem.noise.moments(v, problem.c) for v in values), strict=True)
        variances = [noise[k] + noise[k + 1] + jnp.zeros(prefix.shape) for k in (0, 2)]
        return [*values, *block_gains(means), *variances]

    def _outcomes(self, memo: _Prefix, p: Array, first: Array) -> tuple[Array, Array]:
        """Returns a chunk of prefixes and their probabilities. Bit k of an outcome's number flips
        the k-th fractional item from its likelier side."""
        number = first + jnp.arange(self.chunk, dtype=jnp.int32)
        prefix, chance = jnp.full_like(number, memo.likeliest), jnp.ones(self.chunk)
        for j in range(self.d):
            is_fractional = memo.fractional >> j & 1
            flip = number & is_fractional
            unlikely = is_fractional * jnp.minimum(p[j], 1 - p[j])
            chance *= jnp.where(flip == 1, unlikely, 1 - unlikely)
            prefix, number = prefix ^ flip << j, number >> is_fractional
        return prefix, jnp.where(number == 0, chance, 0)

    def block(self, memo: _Prefix, p: Array, item: Array, stream: Stream) -> BlockLaw:
        # Moments are taken about the likeliest prefix, which itself then adds nothing.
        centre = self._observe(memo.likeliest, item)
        outcomes = 1 << jax.lax.population_count(memo.fractional)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, sums = state
            prefix, chance = self._outcomes(memo, p, first)
            shifts = [x - x0 for x, x0 in zip(self._observe(prefix, item), centre, strict=True)]
            a, b, total = shifts[4], shifts[5], sum(shifts[:4])
            terms = [*shifts, a * a, b * b, a * b, total * total, a * total, b * total]
            return first + self.chunk, sums + jnp.stack([jnp.sum(chance * x) for x in terms])

        start = per_lane((jnp.int32(0), jnp.zeros(14)), stream.low)
        _, sums = jax.lax.while_loop(
            lambda s: (outcomes > 1) & (s[0] < outcomes), jax.jit(add), start
        )
        *values, alpha, beta, noise_alpha, noise_beta = (x + sums[k] for k, x in enumerate(centre))
        a, b, total = sums[4], sums[5], sums[0] + sums[1] + sums[2] + sums[3]
        return BlockLaw(
            tuple(values),
            alpha,
            beta,
            jnp.maximum(sums[8] - a * a, 0) + noise_alpha,
            jnp.maximum(sums[9] - b * b, 0) + noise_beta,
            sums[10] - a * b,
            jnp.maximum(sums[11] - total * total, 0),
            sums[12] - a * total,
            sums[13] - b * total,
        )

    finish = finish_by_block


class _Multilinear:
    """Takes exact means from the multilinear extension. The covariance is exact in the part of f
    that is linear in the coins, and an unbiased estimate from real blocks in the rest."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def start(self) -> None:
        return None

    def advance(self, memo: None, law: BlockLaw, item: Array, p_item: Array) -> None:
        return None

    def block(self, memo: None, p: Array, item: Array, stream: Stream) -> BlockLaw:
        f, noise, c = self.problem.f, self.problem.noise, self.problem.c
        p = jnp.where(jnp.arange(f.d) < item, p, 0)
        corners = block_sets(p, item)

        def spread(_: tuple[Array, Array]) -> tuple[Array, Array]:
            means, slopes = jax.vmap(jax.value_and_grad(f.mean))(corners)
            coins = draw_masks(stream, p, COVARIANCE_DRAWS)
            rest = f(block_sets(coins, item)) - means[None] - (coins - p[None]) @ slopes.T
            linear = (slopes * (p * (1 - p))[None]) @ slopes.T
            return means, linear + rest.T @ rest / COVARIANCE_DRAWS

        certain = (f(corners > 0.5), jnp.zeros((4, 4)))
        means, covariance = when(jnp.any(p * (1 - p) > 0), spread, certain)
        # Averaging at ± one standard deviation is exact for a variance quadratic in the value.
        sd = root(jnp.diag(covariance))
        variances = (noise.moments(means - sd, c)[1] + noise.moments(means + sd, c)[1]) / 2
        return BlockLaw.of(means, covariance).with_noise(jnp.maximum(variances, jnp.zeros(4)))

    finish = finish_by_block
