"""The exact laws after a random prefix: by enumeration, or as the family states them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.blocks import is_random
from jaxdg._src.engines.leap.laws.fixed import (
    Bits,
    Finished,
    GivenPrefix,
    Indexed,
    Laws,
    SecondMoments,
)
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import mean_gains_of
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.xla.control import computed_once, fold_span, update_if
from jaxdg._src.xla.streams import Stream

# Outcomes at a time. A small table has few fractional items, and a larger function may have many.
_AT_ONCE_IN_A_TABLE, _AT_ONCE = 8, 128


class _Sums(NamedTuple):
    """Means over the prefix's outcomes, of differences from the likeliest so that none cancels."""

    shifts: GivenPrefix
    products: SecondMoments


def _add_outcomes(data: Any, sums: _Sums, number: Array, valid: Array) -> _Sums:
    """Adds the prefix's outcomes that have these numbers to the sums, each with its chance.

    Bit k of a number flips the k-th fractional item from its likelier side.
    """
    instance, bits, p, item, likeliest = data
    prefix, chance = jnp.full_like(number, bits.likeliest), 1.0 * valid
    for j in range(instance.f.d):
        is_fractional = bits.fractional >> j & 1
        flip = number & is_fractional
        unlikely = is_fractional * jnp.where(p[j] > 0.5, 1 - p[j], p[j])
        chance *= jnp.where(flip == 1, unlikely, 1 - unlikely)
        prefix, number = prefix ^ flip << j, number >> is_fractional
    chance, prefix = computed_once((chance, prefix))
    outcomes = GivenPrefix.of(instance, prefix, item)
    shifts = computed_once(jax.tree.map(jnp.subtract, outcomes, likeliest))
    terms = _Sums(shifts, SecondMoments.products(shifts.alpha, shifts.beta, sum(shifts.values)))
    return jax.tree.map(lambda total, x: total + jnp.sum(chance * x), sums, terms)


class Enumerated(Indexed):
    """The laws from a sum over the fractional items' outcomes. A fixed prefix has only one."""

    def block(self, state: Bits, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        likeliest = GivenPrefix.of(self.instance, state.likeliest, item)
        outcomes = jnp.int32(1) << jax.lax.population_count(state.fractional)
        zero, is_table = jnp.zeros(()), self.d <= TABULATED_UP_TO
        no_shifts = jax.tree.map(jnp.zeros_like, likeliest)
        nothing = _Sums(no_shifts, SecondMoments.products(zero, zero, zero))
        shifts, products = fold_span(
            _add_outcomes,
            data=(self.instance, state, p, item, likeliest),
            total=nothing,
            span=(jnp.int32(0), jnp.where(outcomes > 1, outcomes, 0)),
            width=_AT_ONCE_IN_A_TABLE if is_table else _AT_ONCE,
            most=1 << self.d,
            may_wait=not is_table,
        )
        means = jax.tree.map(jnp.add, likeliest, shifts)
        of_means = SecondMoments.products(shifts.alpha, shifts.beta, sum(shifts.values))
        moments = jax.tree.map(jnp.subtract, products, of_means)._asdict()
        moments |= {
            name: jnp.maximum(x, 0) for name, x in moments.items() if name.startswith("var")
        }
        law = BlockLaw(means.values, means.alpha, means.beta, **moments)
        return law.with_gain_noise(*means.noise), None


class Stated(Laws):
    """The laws for a family that states all its moments, under a noise with one variance."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.d = instance, instance.f.d
        self.local = mean_gains_of(instance.f)

    def block(self, state: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        alpha, beta, var_alpha, covariance, var_beta = self.local.moments(state.memo, item)
        values = state.block_values(alpha, beta)
        law = BlockLaw(values, alpha, beta, var_alpha, var_beta, cov_gains=covariance)
        _, variance = rewards.moments(self.instance, jnp.zeros(()))
        return law.with_noise([variance] * 4), (alpha, beta)

    def settle(self, state: Any, work: Any, item: Array, p: Array, stream: Stream) -> Any:
        return self._settled(state, work, item, p)

    def finish(self, state: Any, p: Array, laws: BlockLaw, stream: Stream) -> Finished:
        variance, with_alpha, with_beta = update_if(
            is_random(p),
            lambda _: self.local.total_moments(p, laws.alpha, laws.beta),
            (jnp.zeros(self.d + 1), jnp.zeros(self.d), jnp.zeros(self.d)),
        )
        of_items, of_commit = variance[: self.d], variance[self.d]
        laws = laws._replace(
            var_total=of_items, cov_alpha_total=with_alpha, cov_beta_total=with_beta
        )
        return Finished(laws, state.value_of_x, of_commit / 16)
