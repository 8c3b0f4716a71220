"""Turns the edges that a file lists into a cut, under one set of rules for every format."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut, from_pairs
from jaxdg._src.readers.source import Source


class Edges(NamedTuple):
    """Edges as listed, with nodes numbered from 0. Each field is a sequence or an array."""

    lines: Any  # 0 where the file has none.
    tails: Any
    heads: Any
    weights: Any

    def where(self, chosen: np.ndarray) -> "Edges":
        """Returns some of the edges."""
        return Edges(*(np.asarray(x)[chosen] for x in self))

    def both_ways(self) -> "Edges":
        """Returns the edges, followed by their reverses."""
        lines, tails, heads, weights = self.where(np.not_equal(self.tails, self.heads))
        return Edges(*map(np.concatenate, zip(self, (lines, heads, tails, weights), strict=True)))


def check_size(source: Source, line: int | None, nodes: int) -> None:
    """Refuses a node count past the limit, before anything of that size is built."""
    if nodes > MAX_ITEMS:
        raise source.error(line, f"{nodes:,} nodes is past the limit of {MAX_ITEMS:,}")
    if nodes < 1:
        raise source.error(line, "the graph has no nodes")


def build_cut(
    source: Source, edges: Edges, labels: Sequence[str], directed: bool, is_matrix: bool = False
) -> Cut:
    """Drops self-loops, merges repeated edges, and reports both. A matrix lists edges both ways."""
    tails, heads = (np.asarray(x, np.int32) for x in edges[1:3])
    weights, d = np.asarray(edges.weights, float), len(labels)
    loops = tails == heads
    if (bad := ~(weights >= 0) & ~loops | ~np.isfinite(weights)).any():
        k = np.argmax(bad)
        cause = "negative, and such a cut is not submodular" if weights[k] < 0 else "not finite"
        raise source.error(edges.lines[k], f"the edge weight {weights[k]:g} is {cause}")
    if loops.any():
        source.notes.append(f"{counted(loops.sum(), 'self-loop')} dropped")
    keys = np.maximum(tails, heads).astype(np.int64) << 20 | np.minimum(tails, heads)
    if directed:
        keys = keys << 1 | (tails > heads)
    keys, order = _sorted(keys, loops)
    is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
    later = np.flatnonzero(~is_first)
    if later.size:
        firsts = np.flatnonzero(is_first)
        twins = order[firsts[np.searchsorted(firsts, later) - 1]]
        _report_twins(
            source,
            Edges(edges.lines, tails, heads, weights),
            labels,
            order[later],
            twins,
            is_matrix,
        )
        keys, order = keys[is_first], order[is_first]
    source.facts = {"nodes": d, "edges": len(keys), "directed": directed}
    source.facts |= {"self_loops_dropped": int(loops.sum()), "merged": later.size}
    weights = weights[order]
    if directed:
        keys, is_down = keys >> 1, keys & 1
        is_first = np.append(True, keys[1:] != keys[:-1])[: len(keys)]
        both = np.zeros((is_first.sum(), 2))
        both[np.cumsum(is_first) - 1, is_down] = weights
        keys, weights = keys[is_first], both
    return from_pairs(
        labels, (keys & (1 << 20) - 1).astype(np.int32), (keys >> 20).astype(np.int32), weights
    )


def _sorted(keys: np.ndarray, dropped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the other keys in order, and where each came from. Equal ones keep their order."""
    bits = max(1, len(keys) - 1).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 64:
        # The lowest bit does not fit beside the index, so each half is sorted alone.
        if int(keys.max()).bit_length() + bits == 65:
            halves = [_sorted(keys >> 1, dropped | (keys & 1 != k)) for k in (0, 1)]
            order = np.concatenate([halves[0][1], halves[1][1]])
            order = order[np.argsort(keys[order], kind="stable")]
        else:
            order = np.flatnonzero(~dropped)[np.argsort(keys[~dropped], kind="stable")]
        return keys[order], order
    packed = keys.view(np.uint64) << np.uint64(bits)  # Sorting values is far quicker than argsort.
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed = packed[~dropped] if dropped.any() else packed
    packed.sort()
    return (packed >> np.uint64(bits)).view(np.int64), (packed & np.uint64((1 << bits) - 1)).view(
        np.int64
    )


def _report_twins(
    source: Source,
    edges: Edges,
    labels: Sequence[str],
    later: np.ndarray,
    first: np.ndarray,
    is_matrix: bool,
) -> None:
    """Refuses an edge that is given again with another weight, and reports the rest."""
    lines, tails, heads, weights = edges
    if (clash := weights[later] != weights[first]).any():
        k, twin = later[clash].min(), first[clash][later[clash].argmin()]
        way_out = "merge the two into one"
        if tails[k] != tails[twin]:
            way_out = f"if direction matters, pass directed=True (--directed); else {way_out}"
        raise source.error(
            lines[k],
            f"the edge between {labels[tails[k]]!r} and {labels[heads[k]]!r} has weight "
            f"{weights[k]:.15g} here but {weights[twin]:.15g} "
            f"{f'on line {lines[twin]}' if lines[twin] else 'elsewhere'}: {way_out}",
        )
    reverses = len(np.unique(first[tails[later] != tails[first]]))
    if reverses and not is_matrix:
        source.note(f"{counted(reverses, 'reversed edge')} merged", warn=True)
    if repeats := len(later) - reverses:
        others = ", where SciPy would sum them" if is_matrix else ", not summed"
        source.note(f"{counted(repeats, 'repeated edge')} merged{others}", warn=True)
