"""The laws after a fixed prefix, and what the laws after a random one share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.items import Prefix
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.table import values_at
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_indices, block_sets, to_masks
from jaxdg._src.xla.streams import Stream


class Finished(NamedTuple):
    """What is known once every item is settled."""

    laws: BlockLaw  # Stacked, with any moment of the totals that was put off filled in.
    mean: Array  # Of f, when sets are drawn from p.
    variance: Array


class SecondMoments(NamedTuple):
    """The fields of a `BlockLaw` that the prefix's coins make."""

    var_alpha: Array
    var_beta: Array
    cov_gains: Array
    var_total: Array
    cov_alpha_total: Array
    cov_beta_total: Array

    @classmethod
    def products(cls, alpha: Array, beta: Array, total: Any) -> "SecondMoments":
        """Returns the products of a block's deviations, whose means are the second moments."""
        return cls(alpha**2, beta**2, alpha * beta, total**2, alpha * total, beta * total)


class Laws(Prefix):
    """Gives the laws for a fixed prefix. Its subclasses allow fractional items."""

    def block(self, state: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        values, gains = super().block(state, p, item, stream)
        means, variances = rewards.moments(
            self.instance, jnp.stack(values), lambda: block_sets(p > 0.5, item)
        )
        observed = gains if self.instance.facts.noise.unbiased else block_gains(means)
        return BlockLaw(values, *observed).with_noise(variances), gains

    def finish(self, state: Any, p: Array, laws: BlockLaw, stream: Stream) -> Finished:
        """Returns the law of the commit phase."""
        law, _ = self.block(state, p, jnp.asarray(self.d), stream)  # One drawn set, four times.
        return Finished(laws, law.values[0], law.var_total / 16)


class Bits(NamedTuple):
    """The settled items, as the bits of two words."""

    likeliest: Array
    fractional: Array


class GivenPrefix(NamedTuple):
    """A block's means once its prefix is drawn."""

    values: tuple[Array, ...]
    alpha: Array  # As observed, so with any bias of the noise.
    beta: Array
    noise: tuple[Array, ...]  # Its part of the variances of α and β.

    @classmethod
    def of(cls, instance: Instance, prefix: Array, item: Array) -> "GivenPrefix":
        """Returns an item's means after a prefix that is held as bits."""
        d, values, means, noise = instance.f.d, [], [], []
        for index in block_indices(prefix, item, d):
            values.append(values_at(instance.f, index))
            mean, variance = rewards.moments(instance, values[-1], lambda k=index: to_masks(k, d))  # type: ignore[misc]
            means.append(mean)
            noise.append(variance)
        (alpha, beta), (of_x, of_x_with, of_y, of_y_without) = block_gains(means), noise
        return cls(tuple(values), alpha, beta, noise=(of_x + of_x_with, of_y + of_y_without))

    def law(self) -> BlockLaw:
        """Returns the law of a block whose prefix is always this one."""
        return BlockLaw(self.values, self.alpha, self.beta).with_gain_noise(*self.noise)


class Indexed(Laws):
    """The laws for a fixed prefix that is held as bits, which suits a table."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.d = instance, instance.f.d

    def start(self) -> Bits:
        return Bits(jnp.int32(0), jnp.int32(0))

    def block(self, state: Bits, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        return GivenPrefix.of(self.instance, state.likeliest, item).law(), None

    def settle(self, state: Any, work: Any, item: Array, p: Array, stream: Stream) -> Bits:
        flags = Bits(likeliest=p > 0.5, fractional=(p > 0) & (p < 1))
        bits = (flag.astype(jnp.int32) << item.astype(jnp.int32) for flag in flags)
        return Bits(*(old | new for old, new in zip(state, bits, strict=True)))
