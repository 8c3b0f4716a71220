"""The fast path of `Influence`, which is a coverage of the nodes in each world."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.worlds import WORD, count_worlds, unpacked


class _Gains(LocalGains):
    """An influence function's gains.

    Taking an item gains what it reaches and X misses. Y can lose that only if no later item reaches
    it either.

    Args:
        reach: uint32[d, words, d], what each item reaches.
        weights: float[d], what reaching a node in one world adds to f.
        costs: float[d].
        order: int[d], the items in the order met.
    """

    def __init__(self, reach: Any, weights: Any, costs: Any, order: Any) -> None:
        self.reach, self.weights, self.costs = map(jnp.asarray, (reach, weights, costs))
        self.position = jnp.argsort(order)

        def add(later: Array, item: Array) -> tuple[Array, Array]:
            return later | look_up(self.reach, item), later

        nothing = jnp.zeros_like(self.reach[0])
        _, self.later = jax.lax.scan(add, nothing, jnp.asarray(order), reverse=True)

    def missed(self, memo: Array, reached: Array) -> Array:
        """Returns in how many of these worlds X misses each node, float[d]."""
        raise NotImplementedError

    def gains(self, memo: Array, item: Array) -> tuple[Array, Array]:
        own, cost = look_up(self.reach, item), look_up(self.costs, item)
        at_stake = own & ~look_up(self.later, look_up(self.position, item))
        gained, lost = (jnp.sum(self.weights * self.missed(memo, x)) for x in (own, at_stake))
        return gained - cost, cost - lost


class CoinGains(_Gains):
    """Influence's gains when items are taken or left. The memo is what X reaches, as bits."""

    def start(self) -> Array:
        return jnp.zeros_like(self.reach[0])

    def missed(self, memo: Array, reached: Array) -> Array:
        return count_worlds(reached & ~memo)

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return memo | jnp.where(p > 0.5, look_up(self.reach, item), 0)


class MeanGains(_Gains):
    """Influence's mean gains. The memo is the chance that X misses each node in each world."""

    def start(self) -> Array:
        return jnp.ones((*self.reach.shape[1:], WORD))

    def missed(self, memo: Array, reached: Array) -> Array:
        return (unpacked(reached) * memo).sum(axis=0).sum(axis=1)

    def settle(self, memo: Array, item: Array, p: Array) -> Array:
        return memo * (1 - p * unpacked(look_up(self.reach, item)))
