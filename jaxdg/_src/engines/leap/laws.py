"""The law of each item's blocks in turn, for any function and noise. The means are always exact."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_sqrt
from jaxdg._src.base.control import computed_once, fold_span, update_if
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.blocks import is_random
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import local_gains_of, mean_gains_of
from jaxdg._src.functions.local import first_values
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import Table, values_at
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_indices, block_sets, draw_masks, to_masks
from jaxdg._src.noises.calls import is_additive, sees_sets
from jaxdg._src.problems import rewards
from jaxdg._src.problems.problem import Problem

PATHS = 32  # Prefixes from which second moments are estimated.


def has_closed_law(problem: Problem) -> bool:
    """Tells whether the mean rewards follow from the family's exact means."""
    return problem.f.has_shortcut.exact_means and problem.noise.has_shortcut.unbiased


def why_mean_is_unknown(problem: Problem, fixed_set: bool) -> str | None:
    """Says why the mean rewards cannot be had exactly, if so."""
    if not problem.noise.has_shortcut.moments:
        return "the noise defines no moments for its sample"
    if fixed_set or problem.f.d <= MAX_ENUMERATED_ITEMS or has_closed_law(problem):
        return None
    is_noise = problem.f.has_shortcut.exact_means
    reason = "the noise shifts the mean" if is_noise else "f has no closed mean"
    return f"{reason}, and d = {problem.f.d} is past the limit of 24 items for enumeration"


class Laws:
    """Gives the laws for a prefix that is certain. Its subclasses allow fractional items.

    `p` holds the probabilities of the settled items, and 0 for the others.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d
        self.local = local_gains_of(problem.f)

    def start(self) -> Any:
        """Returns the memo before item 0."""
        return self.local.start(), *first_values(self.problem.f)

    def block(self, memo: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        """Returns the law of an item's blocks, and what `settle` needs of the work."""
        gains = self.local.gains(memo[0], item)
        law = _from_gains(memo, *gains)
        masks = jnp.stack(law.values), lambda: block_sets(p > 0.5, item)
        means, variances = rewards.moments(self.problem, *masks)
        if not self.problem.noise.has_shortcut.unbiased:
            law = BlockLaw(law.values, *block_gains(means))
        return law.with_noise(variances), gains

    def settle(self, memo: Any, work: Any, item: Array, p_item: Array, stream: Stream) -> Any:
        """Returns the memo once the item's probability is settled."""
        return self._moved(memo, work, item, 1.0 * (p_item > 0.5))

    def _moved(self, memo: Any, gains: Any, item: Array, p: Array) -> Any:
        return (
            self.local.settle(memo[0], item, p),
            memo[1] + p * gains[0],
            memo[2] + (1 - p) * gains[1],
        )

    def finish(self, memo: Any, p: Array, laws: BlockLaw, stream: Stream) -> tuple[Any, ...]:
        """Returns the stacked laws, with any moment of the totals that was put off filled in, and
        the mean and variance of f when sets are drawn from p."""
        law, _ = self.block(memo, p, jnp.asarray(self.d), stream)  # One drawn set, four times.
        return laws, law.values[0], law.var_total / 16

    def _with_noise(
        self, law: BlockLaw, spread: Array, p: Array, item: Array, stream: Stream
    ) -> Any:
        """Adds unbiased noise, given the variances [4] of the four values."""
        # Averaging at ± one standard deviation is exact for a variance quadratic in the value.
        count = PATHS if sees_sets(self.problem.noise) else 2
        signs = jnp.resize(jnp.array([-1.0, 1.0]), (count,))[:, None]
        values = jnp.stack(law.values)[None] + signs * safe_sqrt(spread)[None]
        found = rewards.moments(
            self.problem, values, lambda: block_sets(draw_masks(stream, p, count), item)
        )
        return law.with_noise(found[1].mean(axis=0))


def _from_gains(memo: Any, alpha: Array, beta: Array) -> BlockLaw:
    return BlockLaw((memo[1], memo[1] + alpha, memo[2], memo[2] + beta), alpha, beta)


class _Prefix(NamedTuple):
    """The settled items, as bits."""

    likeliest: Array
    fractional: Array


def _observe(problem: Problem, prefix: Array, item: Array) -> list[Array]:
    """Returns the four values, the mean observed α and β, and the noise variance of each."""
    d, values, means, noise = problem.f.d, [], [], []
    for index in block_indices(prefix, item, d):
        values.append(values_at(problem.f, index))
        mean, variance = rewards.moments(problem, values[-1], lambda k=index: to_masks(k, d))  # type: ignore[misc]
        means.append(mean)
        noise.append(variance)
    return [*values, *block_gains(means), noise[0] + noise[1], noise[2] + noise[3]]


def _add_outcomes(data: Any, sums: Array, number: Array, valid: Array) -> Array:
    """Adds the moments over some outcomes, about the likeliest. Bit k of an outcome's number flips
    the k-th fractional item from its likelier side."""
    problem, memo, p, item, centre = data
    prefix, chance = jnp.full_like(number, memo.likeliest), 1.0 * valid
    for j in range(problem.f.d):
        is_fractional = memo.fractional >> j & 1
        flip = number & is_fractional
        unlikely = is_fractional * jnp.where(p[j] > 0.5, 1 - p[j], p[j])
        chance *= jnp.where(flip == 1, unlikely, 1 - unlikely)
        prefix, number = prefix ^ flip << j, number >> is_fractional
    chance, prefix = computed_once((chance, prefix))
    seen = _observe(problem, prefix, item)
    shifts = computed_once([x - x0 for x, x0 in zip(seen, centre, strict=True)])
    a, b, total = shifts[4], shifts[5], sum(shifts[:4])
    terms = [*shifts, a * a, b * b, a * b, total * total, a * total, b * total]
    return sums + jnp.stack([jnp.sum(chance * x) for x in terms])


class _Indexed(Laws):
    """The same for sets held as bits, which suits a table."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d

    def start(self) -> _Prefix:
        return _Prefix(jnp.int32(0), jnp.int32(0))

    def block(self, memo: _Prefix, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        *values, alpha, beta, of_alpha, of_beta = _observe(self.problem, memo.likeliest, item)
        return BlockLaw(tuple(values), alpha, beta).with_noise([of_alpha, 0, of_beta, 0]), None

    def settle(self, memo: Any, work: Any, item: Array, p_item: Array, stream: Stream) -> Any:
        flags = (p_item > 0.5, (p_item > 0) & (p_item < 1))
        bits = (flag.astype(jnp.int32) << item.astype(jnp.int32) for flag in flags)
        return _Prefix(*(old | new for old, new in zip(memo, bits, strict=True)))


class _Enumerated(_Indexed):
    """Sums over the outcomes of the fractional items, so a certain prefix costs four values."""

    def block(self, memo: _Prefix, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        centre = _observe(self.problem, memo.likeliest, item)
        outcomes = jnp.int32(1) << jax.lax.population_count(memo.fractional)
        span = jnp.int32(0), jnp.where(outcomes > 1, outcomes, 0)
        data, width = (self.problem, memo, p, item, centre), 8 if self.d <= TABULATED_UP_TO else 128
        sums = fold_span(
            _add_outcomes, data, jnp.zeros(14), span, width, 1 << self.d, self.d > TABULATED_UP_TO
        )
        *values, alpha, beta, of_alpha, of_beta = (x + sums[k] for k, x in enumerate(centre))
        a, b, total = sums[4], sums[5], sums[0] + sums[1] + sums[2] + sums[3]
        law = BlockLaw(
            tuple(values),
            alpha,
            beta,
            jnp.maximum(sums[8] - a * a, 0),
            jnp.maximum(sums[9] - b * b, 0),
            sums[10] - a * b,
            jnp.maximum(sums[11] - total * total, 0),
            sums[12] - a * total,
            sums[13] - b * total,
        )
        return law.with_noise([of_alpha, 0, of_beta, 0]), None


class _Stated(Laws):
    """Takes all the moments from the family, for noise with one variance."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d
        self.local = mean_gains_of(problem.f)

    def block(self, memo: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        alpha, beta, var_alpha, cov, var_beta = self.local.moments(memo[0], item)
        law = _from_gains(memo, alpha, beta)._replace(
            var_alpha=var_alpha, var_beta=var_beta, cov_gains=cov
        )
        variance = rewards.moments(self.problem, jnp.zeros(()), NotImplemented)[1]
        return law.with_noise([variance] * 4), (alpha, beta)

    def settle(self, memo: Any, work: Any, item: Array, p_item: Array, stream: Stream) -> Any:
        return self._moved(memo, work, item, p_item)

    def finish(self, memo: Any, p: Array, laws: BlockLaw, stream: Stream) -> tuple[Any, ...]:
        variance, with_alpha, with_beta = update_if(
            is_random(p),
            lambda _: self.local.total_moments(p, laws.alpha, laws.beta),
            (jnp.zeros(self.d + 1), jnp.zeros(self.d), jnp.zeros(self.d)),
        )
        laws = laws._replace(
            var_total=variance[:-1], cov_alpha_total=with_alpha, cov_beta_total=with_beta
        )
        return laws, memo[1], variance[-1] / 16


class _Paths(Laws):
    """Takes the means from `mean_gains`, and estimates the covariance without bias from more memos.

    Path k settles an item at p ± √(p(1 - p)). That has a coin's mean and variance, so the gains,
    being linear in each item, get a coin's first two moments, and no outcome is too rare to be met.
    The signs are rows of a Hadamard matrix, so the effects of any 31 fractional items in a row are
    exactly uncorrelated. A family with a cheaper `local_gains` gets real coins instead.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d
        self.local, self.paths = mean_gains_of(problem.f), local_gains_of(problem.f)
        self.has_coins = problem.f.has_shortcut.local_gains

    def start(self) -> Any:
        memos = jax.tree.map(lambda x: jnp.repeat(x[None], PATHS, 0), self.paths.start())
        return super().start(), memos, jnp.zeros(PATHS), jnp.zeros(PATHS), jnp.int32(0)

    def block(self, memo: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        means, memos, x, y, fractional = memo
        alpha, beta = self.local.gains(means[0], item)

        def deviations(_: Any) -> tuple[Array, Array]:
            found = jax.vmap(self.paths.gains, (0, None))(memos, item)
            return found[0] - alpha, found[1] - beta

        a, b = update_if(fractional > 0, deviations, (jnp.zeros(PATHS), jnp.zeros(PATHS)))
        total = 2 * (x + y) + a + b
        pairs = [(a, a), (b, b), (a, b), (total, total), (a, total), (b, total)]
        law = _from_gains(means, alpha, beta)
        moments: list[Any] = [jnp.mean(u * v) for u, v in pairs]
        law = BlockLaw(law.values, alpha, beta, *moments)
        spread = jnp.stack([jnp.mean(u * u) for u in (x, x + a, y, y + b)])
        return self._with_noise(law, spread, p, item, stream), (alpha, beta, a, b)

    def settle(self, memo: Any, work: Any, item: Array, p_item: Array, stream: Stream) -> Any:
        (means, memos, x, y, fractional), (alpha, beta, a, b) = memo, work
        k = jnp.arange(PATHS, dtype=jnp.int32)
        if self.has_coins:
            stratum = (jnp.argsort(stream.uniform(k + 2)) + stream.uniform(1)) / PATHS
            own = 1.0 * (stratum < p_item)
        else:
            row = jax.lax.population_count(k & (fractional % (PATHS - 1) + 1))
            is_up = (row & 1 == 1) ^ (stream.uniform(1) < 0.5)
            own = p_item + jnp.where(is_up, 1, -1) * safe_sqrt(p_item * (1 - p_item))
        return (
            self._moved(means, work, item, p_item),
            jax.vmap(self.paths.settle, (0, None, 0))(memos, item, own),
            x + own * a + (own - p_item) * alpha,
            y + (1 - own) * b - (own - p_item) * beta,
            fractional + ((p_item > 0) & (p_item < 1)),
        )

    def finish(self, memo: Any, p: Array, laws: BlockLaw, stream: Stream) -> tuple[Any, ...]:
        return laws, memo[0][1], jnp.mean(memo[2] ** 2)


class _Multilinear(Laws):
    """Takes the means from a family's `mean` alone. The covariance is exact in the part of f that
    is linear in the coins, and an unbiased estimate from real blocks in the rest."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.d = problem, problem.f.d

    def start(self) -> None:
        return None

    def settle(self, memo: Any, work: Any, item: Array, p_item: Array, stream: Stream) -> None:
        return None

    def block(self, memo: None, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        f, corners = self.problem.f, block_sets(p, item)

        def spread(_: tuple[Array, Array]) -> tuple[Array, Array]:
            means, slopes = jax.vmap(jax.value_and_grad(f.mean))(corners)
            coins = draw_masks(stream.child(0), jax.lax.stop_gradient(p), PATHS)
            rest = f(block_sets(coins, item)) - means[None] - (coins - p[None]) @ slopes.T
            return means, (slopes * (p * (1 - p))[None]) @ slopes.T + rest.T @ rest / PATHS

        means, covariance = update_if(is_random(p), spread, (f(corners > 0.5), jnp.zeros((4, 4))))
        law = BlockLaw.of(list(means), covariance)
        return self._with_noise(law, jnp.diag(covariance), p, item, stream), None


def choose_laws(problem: Problem, random_prefix: bool) -> Laws:
    """Returns the cheapest way to the exact mean gains, with the noise counted in."""
    if not random_prefix:
        return _Indexed(problem) if type(problem.f) is Table else Laws(problem)
    if not has_closed_law(problem):
        return _Enumerated(problem)
    if not problem.f.has_shortcut.mean_gains:
        return _Multilinear(problem)
    stated = _Stated(problem)
    return stated if stated.local.has_moments and is_additive(problem.noise) else _Paths(problem)
