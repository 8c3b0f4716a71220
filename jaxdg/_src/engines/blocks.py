"""Draws real blocks, for `batch` and for `leap` where counts are small."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.cell.instance import Instance
from jaxdg._src.functions.base import SetFunction, local_gains_of
from jaxdg._src.functions.local import first_values
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import values_at
from jaxdg._src.kernels import sampling
from jaxdg._src.kernels.alias import alias_tables, draw_by_alias
from jaxdg._src.noises.draws import Masks
from jaxdg._src.xla.control import update_if
from jaxdg._src.xla.streams import Stream, counters


class Blocks(NamedTuple):
    """n blocks of one item."""

    values: Sequence[Array]  # f(X), f(X + i), f(Y) and f(Y - i), each float[n].
    masks: Masks  # Gives those sets as bool[4, n, d].


def is_indexed(instance: Instance) -> bool:
    """Tells whether the function is a table whose sets can be drawn as one word."""
    return instance.facts.f.is_table and instance.f.d <= sampling.WORD


def is_random(p: Array) -> Array:
    """Tells whether any probability is neither 0 nor 1."""
    return jnp.any(p * (1 - p) > 0)


def fixed_blocks(values: Sequence[Array], p: Array, item: Array, n: int) -> Blocks:
    """Returns n blocks with these four values, for a fixed prefix."""
    return Blocks([jnp.full(n, x) for x in values], lambda: sets_after(p[None] > 0.5, item))


class Sampler:
    """Draws n sets or blocks at a time, from the probabilities of the items before one item."""

    def __init__(
        self, instance: Instance, p: Array, item: Any, n: int, is_reused: bool = False
    ) -> None:
        self.instance, self.item, self.n = instance, item, n
        self.p = p = jnp.where(jnp.arange(len(p)) < item, p, 0)
        self.words: Callable[[Stream], Array] = lambda s: sampling.draw_indices(
            s, p[None], counters(n)
        )
        if is_reused and is_indexed(instance) and len(p) > TABULATED_UP_TO:
            tables = alias_tables(p)
            self.words = lambda stream: draw_by_alias(stream, tables, n)

    def values(self, stream: Stream) -> Array:
        """Returns f of n sets."""
        if is_indexed(self.instance):
            return values_at(self.instance.f, self.words(stream))
        return self.instance.values(sampling.draw_masks(stream, self.p, self.n))

    def blocks(self, stream: Stream, certain: Sequence[Array]) -> Blocks:
        """Returns n blocks. `certain` holds the four values in case no earlier p is fractional."""
        f, item = self.instance.f, self.item
        if is_indexed(self.instance):
            words = self.words(stream)
            values = [values_at(f, index) for index in sampling.block_indices(words, item, f.d)]
            return Blocks(values, lambda: sets_after(sampling.to_masks(words, f.d), item))

        def coins() -> Array:
            return sampling.draw_masks(stream, self.p, self.n)

        def evaluate(_: Any) -> list[Array]:
            return values_after(self.instance, coins(), item)

        values = update_if(is_random(self.p), evaluate, [jnp.full(self.n, x) for x in certain])
        return Blocks(values, lambda: sets_after(coins(), item))


def sets_after(coins: Array, item: Array) -> Array:
    """Returns the blocks' sets, bool[4, n, d], from their prefixes, bool[n, d]."""
    return jnp.moveaxis(sampling.block_sets(coins, item), -2, 0)


def values_after(instance: Instance, coins: Array, item: Array) -> list[Array]:
    """Returns the blocks' four values, each float[n], from their prefixes, bool[n, d]."""

    def whole(coins: Array) -> list[Array]:
        return list(instance.values(sets_after(coins, item)))

    if not instance.facts.f.fast_path:
        return whole(coins)
    # A GPU takes whole evaluations, as a loop over the items would make the host wait.
    return jax.lax.platform_dependent(
        coins, cpu=lambda x: _walked(instance.f, x, item), default=whole
    )


def _walked(f: SetFunction, coins: Array, item: Array) -> list[Array]:
    """Returns the four values of each prefix from one pass over the earlier items."""
    local, ends = local_gains_of(f), first_values(f)

    def one(coins: Array) -> list[Array]:
        def step(j: Array, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            memo, x, y = state
            (alpha, beta), coin = local.gains(memo, j), look_up(coins, j)
            return local.settle(memo, j, coin), x + coin * alpha, y + ~coin * beta

        memo, x, y = jax.lax.fori_loop(0, item, step, (local.start(), ends[0], ends[1]))
        alpha, beta = local.gains(memo, item)
        return [x, x + alpha, y, y + beta]

    return jax.vmap(one)(coins)
