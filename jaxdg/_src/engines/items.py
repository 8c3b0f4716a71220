"""Double greedy's loop over the items, for `batch`, `leap`, `predict` and `probe` alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import counters
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.local import first_values
from jaxdg._src.xla.control import batched_like
from jaxdg._src.xla.streams import Stream


class SettledSets(NamedTuple):
    """Double greedy's sets X and Y, once the earlier items are settled."""

    memo: Any  # The family's own.
    value_of_x: Array
    value_of_y: Array

    def block_values(self, alpha: Array, beta: Array) -> tuple[Array, ...]:
        """Returns f(X), f(X + i), f(Y) and f(Y - i), for an item with these gains."""
        return self.value_of_x, self.value_of_x + alpha, self.value_of_y, self.value_of_y + beta


class Prefix:
    """Tells what each item's blocks are like, given the items before it.

    This class gives their four values where each of those is taken or left. `leap` has subclasses
    that give a law.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.d = instance, instance.f.d
        self.local = local_gains_of(instance.f)

    def start(self) -> Any:
        """Returns the state before item 0."""
        return SettledSets(self.local.start(), *first_values(self.instance.f))

    def block(self, state: Any, p: Array, item: Array, stream: Stream) -> tuple[Any, Any]:
        """Describes an item's blocks, and returns also what `settle` needs of that work.

        `p` holds the probabilities of the settled items, and 0 for the others.
        """
        gains = self.local.gains(state.memo, item)
        return state.block_values(*gains), gains

    def settle(self, state: Any, work: Any, item: Array, p: Array, stream: Stream) -> Any:
        """Returns the state once the item's probability is settled."""
        return self._settled(state, work, item, 1.0 * (p > 0.5))

    def _settled(self, sets: SettledSets, gains: Any, item: Array, p: Array) -> SettledSets:
        alpha, beta = gains
        memo = self.local.settle(sets.memo, item, p)
        return SettledSets(memo, sets.value_of_x + p * alpha, sets.value_of_y + (1 - p) * beta)


class Decision(NamedTuple):
    """What exploring one item gives."""

    p: Array
    carried: Any  # For the next item.
    record: Any  # Stacked over the items.


class Pass(NamedTuple):
    """What `over_items` ends with: the prefix's state, every p, the carry and the records."""

    state: Any  # The prefix's.
    p: Array
    carried: Any
    records: Any


def over_items(
    prefix: Prefix,
    decide: Callable[[Array, Any, Array, Any], Decision],
    carried: Any,
    stream: Stream,
    for_gradient: bool = False,
) -> Pass:
    """Settles the items in turn.

    Args:
        prefix: Describes each item's blocks.
        decide: Takes the item, that description, the earlier p and what is carried.
        carried: What the first item gets.
        stream: The run's stream.
        for_gradient: Whether to save a gradient's memory, by working each item out again.
    """

    def one_item(before: tuple[Any, Array, Any], item: Array) -> tuple[Any, Any]:
        state, p, carried = before
        own = stream.child(counters.law_of(item))
        blocks, work = prefix.block(state, p, item, own)
        decision = decide(item, blocks, p, carried)
        state = prefix.settle(state, work, item, decision.p, own.child(counters.SETTLING))
        p = jax.lax.dynamic_update_index_in_dim(p, decision.p, item, 0)
        return (state, p, decision.carried), decision.record

    start = batched_like((prefix.start(), jnp.zeros(prefix.d), carried), stream.low)
    step = jax.checkpoint(one_item) if for_gradient else one_item
    end, records = jax.lax.scan(step, start, jnp.arange(prefix.d))
    return Pass(*end, records)  # type: ignore[call-arg]
