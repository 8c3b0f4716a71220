"""Draws rounds a chunk at a time for `batch`, on a still function or a changing one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance, Share
from jaxdg._src.engines import blocks
from jaxdg._src.engines.items import Prefix
from jaxdg._src.kernels.sampling import draw_masks
from jaxdg._src.xla.control import on_cpu, select, update_if
from jaxdg._src.xla.streams import Stream
from jaxdg._src.xla.vectorised import total_of

CHUNK = 512  # Blocks, or committed rounds, drawn at once.


class Observed(NamedTuple):
    """A chunk of blocks, as played. Each field has a row for each of a block's four rounds."""

    rewards: Array  # float[4, CHUNK]
    gaps: Sequence[Array]  # The regret of each round.


class Chunks:
    """Draws the rounds that follow some settled items, on a still function.

    Args:
        instance: The instance.
        p: The settled items' probabilities.
        item: The item that is explored, or d for the commit.
        certain: A block's four values, in case no earlier p is fractional.
        is_fixed: Whether the rule leaves no p fractional.
    """

    prefix: type[Prefix] = Prefix  # It gives `certain`.

    def __init__(
        self, instance: Instance, p: Array, item: Any, certain: Any = None, is_fixed: bool = False
    ) -> None:
        self.instance, self.certain, self.is_fixed = instance, certain, is_fixed
        self.sampler = blocks.Sampler(instance, p, item, CHUNK, is_reused=not is_fixed)

    def _blocks(self, stream: Stream) -> blocks.Blocks:
        if self.is_fixed:
            return blocks.fixed_blocks(self.certain, self.sampler.p, self.sampler.item, CHUNK)
        return self.sampler.blocks(stream, self.certain)

    def observed(self, for_sets: Stream, for_noise: Stream, t: Array) -> Observed:
        """Plays a chunk of blocks from round t on."""
        values, masks = self._blocks(for_sets)
        drawn = rewards.draw(self.instance, for_noise.key(), jnp.stack(values), masks)
        return Observed(drawn, [self.instance.gap(value) for value in values])

    def committed_gaps(self, stream: Stream, t: Array) -> Array:
        """Returns the regret of each round in a chunk of the commit from round t on."""
        return self.instance.gap(self.sampler.values(stream))

    def totals(self, stream: Callable[[], Stream]) -> list[Array]:
        """Returns the sum of each of the four values over a chunk. A fixed prefix needs no draw."""

        def drawn(_: Any) -> list[Array]:
            return [total_of(values) for values in self._blocks(stream()).values]

        if_fixed = [CHUNK * value for value in self.certain]
        if self.is_fixed:
            return if_fixed
        return update_if(blocks.is_random(self.sampler.p) | ~on_cpu(), drawn, if_fixed)


class _NoPrefix(Prefix):
    """Tells nothing of an item's blocks, whose values change from round to round."""

    def __init__(self, instance: Instance) -> None:
        self.d = instance.f.d

    def start(self) -> None:
        return None

    def block(self, state: None, p: Array, item: Array, stream: Stream) -> tuple[None, None]:
        return None, None

    def settle(self, state: None, work: None, item: Array, p: Array, stream: Stream) -> None:
        return None


class ChangingChunks(Chunks):
    """Draws the sets once, and plays them all on each function that the chunk meets.

    Each round then keeps what its own function gave. There are no `totals`.
    """

    prefix = _NoPrefix

    def __init__(
        self, instance: Instance, p: Array, item: Any, certain: Any = None, is_fixed: bool = False
    ) -> None:
        self.instance, self.item = instance, item
        self.p = jnp.where(jnp.arange(len(p)) < item, p, 0)

    def observed(self, for_sets: Stream, for_noise: Stream, t: Array) -> Observed:
        sets = blocks.sets_after(draw_masks(for_sets, self.p, CHUNK), self.item)
        places = jnp.arange(4 * CHUNK).reshape(CHUNK, 4).T

        def add(share: Share, old: Observed) -> Observed:
            values = share.still.values(sets)
            drawn = rewards.draw(
                share.still, for_noise.child(share.number).key(), values, lambda: sets
            )
            return select(share.plays(places), Observed(drawn, share.still.gap(values)), old)  # type: ignore[arg-type]

        nothing = Observed(*jnp.zeros((2, 4, CHUNK)))
        return self.instance.over_functions(t, t + 4 * CHUNK, add, nothing)

    def committed_gaps(self, stream: Stream, t: Array) -> Array:
        sets = draw_masks(stream, self.p, CHUNK)

        def add(share: Share, old: Array) -> Array:
            gaps = share.still.gap(share.still.values(sets))
            return jnp.where(share.plays(jnp.arange(CHUNK)), gaps, old)

        return self.instance.over_functions(t, t + CHUNK, add, jnp.zeros(CHUNK))


def chunks_for(instance: Instance) -> type[Chunks]:
    """Returns the class that draws an instance's rounds."""
    return ChangingChunks if instance.changes else Chunks
