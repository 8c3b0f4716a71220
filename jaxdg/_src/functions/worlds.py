"""Draws the worlds of independent cascades, and finds what each node reaches in each.

Worlds are packed 32 to a word, so that one bitwise operation serves them all. World w is bit
w % 32 of word w // 32.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.xla.control import computed_once, in_any_lane, update_if
from jaxdg._src.xla.vectorised import folded

WORD = 32
_DRAWS_AT_ONCE = 1 << 22
_MEMBERS_AT_ONCE, _NODES_AT_ONCE = 4, 16  # So many rows are joined in one pass over memory.
# A field's bits, and the terms that are added in it, so that 14 < 2^4 and 14 × 16 < 2^8. With more
# operands than these, XLA stores the terms first, and does not work them out in passing.
_COUNTING_STAGES = ((4, 14), (8, 16))


def _packed(bits: np.ndarray) -> np.ndarray:
    """Turns bool[n, worlds] into uint32[n, words]."""
    whole_words = np.pad(bits, ((0, 0), (0, -bits.shape[1] % WORD)))
    return np.packbits(whole_words, axis=1, bitorder="little").view("<u4")


def live_arcs(chances: Any, directed: bool, worlds: int, seed: int) -> np.ndarray:
    """Tosses a coin in each world for each entry of a CSR matrix, and gives uint32[arcs, words]."""
    tails, heads = (x.astype(np.int64) for x in chances.tocoo().coords)
    if not directed:  # One coin serves both ways.
        tails, heads = np.minimum(tails, heads), np.maximum(tails, heads)
    _, arc_of_coin, coin_of_arc = np.unique(
        tails * chances.shape[0] + heads, return_index=True, return_inverse=True
    )
    # NumPy keeps this generator's stream for good, so a seed names one function in every release.
    generator = np.random.RandomState(np.random.PCG64(seed))
    pieces = np.array_split(chances.data[arc_of_coin], 1 + len(tails) * worlds // _DRAWS_AT_ONCE)
    coins = [_packed(generator.random_sample((len(x), worlds)) < x[:, None]) for x in pieces]
    return np.concatenate(coins)[coin_of_arc]


def closure(arcs: Any, live: np.ndarray, worlds: int) -> np.ndarray:
    """Returns uint32[d, words, d]: the worlds in which each node reaches each, by its live arcs."""
    d, nodes = arcs.shape[0], np.arange(arcs.shape[0])
    reach = np.zeros((d, live.shape[1], d), np.uint32)
    reach[nodes, :, nodes] = _packed(np.ones((1, worlds), bool))
    # A node takes in what its heads reach, whenever that has grown since it last looked. Passes go
    # to and fro along an order that keeps neighbours near, so that a long path needs few.
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(arcs)
    grew_at, looked_at, clock = np.zeros(d, int), np.zeros(d, int), 0
    while grew_at.max() >= looked_at.min():
        for tail in (order := order[::-1]):
            clock += 1
            own = np.arange(arcs.indptr[tail], arcs.indptr[tail + 1])
            reached = reach[tail].copy()
            for arc in own[grew_at[arcs.indices[own]] >= looked_at[tail]]:
                reached |= reach[arcs.indices[arc]] & live[arc][:, None]
            looked_at[tail] = clock
            if (reached != reach[tail]).any():
                reach[tail], grew_at[tail] = reached, clock
    return reach


def union(reach: Any, mask: Array, *word: Array) -> Array:
    """Returns what a set reaches, uint32[words, d], or uint32[d] for one word of worlds.

    It reads only the members' rows, so a small set is cheap.
    """
    reach, items = jnp.asarray(reach), jnp.arange(len(mask))

    def add_members(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, reached = state
        for _ in range(_MEMBERS_AT_ONCE):
            member = left.argmax()
            reached |= jnp.where(left.any(), look_up(reach, (member, *word)), 0)  # type: ignore[arg-type]
            left &= items != member
        return left, reached

    def has_more(state: tuple[Array, Array]) -> Array:
        left, _ = state
        return in_any_lane(left.any())

    first = add_members((mask, jnp.zeros(reach.shape[1 + len(word) :], jnp.uint32)))
    _, reached = jax.lax.while_loop(has_more, add_members, first)
    return reached


def count_worlds(reached: Array) -> Array:
    """Returns in how many worlds each node is reached, from uint32[words, d]."""
    return jax.lax.population_count(reached).sum(axis=0, dtype=jnp.uint32)


@jax.custom_jvp
def weigh_worlds(reached: Array, weights: Array) -> Array:
    """Returns the weight that is reached in each world, float[32·words], from uint32[words, d].

    Where all nodes weigh the same, as they mostly do, it only counts them.
    """
    weights = jnp.asarray(weights, float)
    counted = weights[0] * _count_nodes(reached).astype(jnp.int32)
    is_uneven = (weights != weights[0]).any()
    return update_if(is_uneven, lambda _: _add_weights(reached, weights), counted)


@weigh_worlds.defjvp
def _weights_slope(values: Any, tangents: Any) -> tuple[Array, Array]:
    (reached, weights), (_, change) = values, tangents
    return jax.jvp(lambda weights: _add_weights(reached, weights), [weights], [change])


def _count_nodes(reached: Array) -> Array:
    """Returns how many nodes are reached in each world, uint32[32·words], from uint32[words, d].

    A word holds several worlds' counts side by side, so one addition serves them all. Before the
    counts can overflow their fields, they are spread over wider ones.
    """
    counts, width = reached, 1
    for wider, terms in _COUNTING_STAGES:
        counts = jnp.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(0, -counts.shape[-1] % terms)])
        parts = (_spread(part, width, wider) for part in jnp.split(counts, terms, axis=-1))
        counts, width = computed_once(reduce(jnp.add, parts)), wider
    return jnp.moveaxis(folded(jnp.add, _spread(counts, width, WORD), axis=-1), -1, 0).ravel()


def _spread(words: Array, width: int, wider: int) -> Array:
    """Deals words' fields of so many bits out in turn to new words, along a new first axis.

    From a width of 1 to one of 2, the bits `dcba` become the two words `0c0a` and `0d0b`.
    """
    shifts = np.arange(0, wider, width, dtype=np.uint32).reshape(-1, *[1] * words.ndim)
    low_bits = sum((1 << width) - 1 << start for start in range(0, WORD, wider))
    return words[None] >> shifts & np.uint32(low_bits)


def _add_weights(reached: Array, weights: Array) -> Array:
    """Is `weigh_worlds` for any weights. It adds a few nodes at a time to all the worlds."""
    filler = -len(weights) % _NODES_AT_ONCE
    nodes = jnp.pad(reached.T, ((0, filler), (0, 0))).reshape(-1, _NODES_AT_ONCE, len(reached))

    def add(totals: Array, few: tuple[Array, Array]) -> tuple[Array, None]:
        terms = (unpacked(words) * weight for words, weight in zip(*few, strict=True))
        # JAX 0.10 takes no vector instructions for work that it does in place.
        return totals + computed_once(sum(terms)), None

    few = nodes, jnp.pad(weights, (0, filler)).reshape(-1, _NODES_AT_ONCE)
    totals, _ = jax.lax.scan(add, jnp.zeros((len(reached), WORD)), few)
    return totals.ravel()


def unpacked(reached: Array) -> Array:
    """Turns uint32[...] into float[..., 32] of 0 and 1."""
    words, places = jnp.broadcast_arrays(reached[..., None], jnp.arange(WORD, dtype=jnp.uint32))
    return (words >> places & 1).astype(jnp.int32).astype(float)  # Only signed ones vectorise.
