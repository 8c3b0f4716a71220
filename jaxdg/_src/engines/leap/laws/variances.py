"""Measures the variances for a rule that reads them, as their error is then an error in τ.

A gain mostly depends on a few of the earlier coins, and then their outcomes are enumerated.
Otherwise real prefixes are drawn until the variances are known to 1%, or no more can be afforded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import blocks, counters
from jaxdg._src.engines.leap import coins, tolerances
from jaxdg._src.engines.leap.tolerances import PREFIXES_AT_ONCE, VARIANCE_ERROR
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import draw_masks
from jaxdg._src.xla.control import batched_like, update_if, with_slope_of
from jaxdg._src.xla.streams import Stream


class _Sums(NamedTuple):
    """Weighted sums over prefixes. Each array has an entry for α and one for β."""

    prefixes: Array
    weight: Array
    squares: Array  # Of the gains' deviations from their exact means.
    product: Array  # Of α's and β's.
    noise: Array
    squared_variances: Array  # Of `squares` and `noise` together, for their standard error.


def most_prefixes(f: SetFunction) -> int:
    """Returns how many prefixes each item may evaluate."""
    affordable = tolerances.MOST_NUMBERS_A_RUN // (f.d * f.numbers_touched())
    return max(PREFIXES_AT_ONCE, min(tolerances.MOST_PREFIXES, affordable))


def with_precise_variances(
    instance: Instance, law: BlockLaw, p: Array, item: Array, stream: Stream
) -> tuple[BlockLaw, Array]:
    """Returns the law with better variances, and whether they may still be off by over 1%.

    The gradient stays that of the first estimate.
    """
    fixed = jax.lax.stop_gradient((instance, law, p))
    own = stream.child(counters.MORE_PREFIXES)
    first = (jnp.stack(law.variances), law.cov_gains, jnp.stack(law.noise))
    found, is_imprecise = update_if(
        blocks.is_random(p),
        lambda _: _measure(*fixed, item, own),
        (jax.lax.stop_gradient(first), jnp.array(False)),
    )
    (var_alpha, var_beta), covariance, noise = jax.tree.map(with_slope_of, found, first)
    better = {"var_alpha": var_alpha, "var_beta": var_beta, "cov_gains": covariance}
    return law._replace(**better, noise=tuple(noise)), is_imprecise


def _coins_that_matter(instance: Instance, p: Array, item: Array) -> Array:
    """Returns, as bool[d], the earlier coins that can move an item's gains.

    By submodularity, a coin with no mean effect on a gain never has any.
    """
    is_fractional = p * (1 - p) > 0
    effects = None if instance.facts.noise.sees_sets else coins.mean_effects(instance, p, item)
    if effects is None:
        return is_fractional
    return is_fractional & ~jnp.all(jnp.abs(effects) <= tolerances.NO_EFFECT * instance.c, axis=0)


def _measure(
    instance: Instance, law: BlockLaw, p: Array, item: Array, stream: Stream
) -> tuple[tuple[Array, Array, Array], Array]:
    matters, most = _coins_that_matter(instance, p, item), most_prefixes(instance.f)
    outcomes = 2.0 ** matters.sum()
    is_enumerated = outcomes <= min(1 << tolerances.MOST_ENUMERATED_COINS, most)
    means = jnp.stack([law.alpha, law.beta])[:, None]
    extremes = blocks.values_after(instance, jnp.stack([p >= 1, p > 0]), item)
    effect = jnp.ptp(jnp.stack(block_gains(extremes)), axis=1)

    def prefixes(first: Array) -> tuple[Array, Array]:
        """Returns the next batch of prefixes, enumerated or drawn, and their weights."""
        number = first.astype(int) + jnp.arange(PREFIXES_AT_ONCE)
        taken = coins.outcomes(p, matters, number)
        chances = jnp.where(matters[None], jnp.where(taken, p[None], 1 - p[None]), 1).prod(axis=1)
        drawn = draw_masks(stream.child(first), p, PREFIXES_AT_ONCE)
        weights = jnp.where(is_enumerated, chances * (number < outcomes), 1)
        return jnp.where(is_enumerated, taken, drawn), weights

    def add(sums: _Sums) -> _Sums:
        taken, weights = prefixes(sums.prefixes)
        values = jnp.stack(blocks.values_after(instance, taken, item))
        deviations = jnp.stack(block_gains(values)) - means
        noise = jnp.broadcast_to(jnp.stack(law.noise)[:, None], deviations.shape)
        if instance.facts.noise.sees_sets:  # Otherwise its variance barely moves with the prefix.
            _, each = rewards.moments(instance, values, lambda: blocks.sets_after(taken, item))
            noise = each.reshape(2, 2, -1).sum(axis=1)
        ones, squares = jnp.ones_like(weights), deviations**2
        terms = _Sums(ones, ones, squares, deviations.prod(axis=0), noise, (squares + noise) ** 2)
        added = jax.tree.map(lambda total, x: total + x @ weights, sums, terms)
        return added._replace(prefixes=sums.prefixes + PREFIXES_AT_ONCE)

    def is_imprecise(sums: _Sums) -> Array:
        n = jnp.maximum(sums.prefixes, 1)
        variances = (sums.squares + sums.noise) / n
        squared_error = (sums.squared_variances / n - variances**2) / n
        unseen = tolerances.UNSEEN_EVENTS * effect**2 / n
        allowed = VARIANCE_ERROR * variances + tolerances.PREFIX_ROUNDING * instance.c**2
        is_sampled_enough = jnp.all((squared_error <= allowed**2) & (unseen <= allowed))
        return ~jnp.where(is_enumerated, sums.prefixes >= outcomes, is_sampled_enough & (n > 1))

    zero, pair = jnp.zeros(()), jnp.zeros(2)
    start = batched_like(_Sums(zero, zero, pair, zero, pair, pair), stream.low)
    sums = jax.lax.while_loop(lambda sums: is_imprecise(sums) & (sums.prefixes < most), add, start)
    found = (sums.squares + sums.noise, sums.product, sums.noise)
    return jax.tree.map(lambda total: total / sums.weight, found), is_imprecise(sums)
