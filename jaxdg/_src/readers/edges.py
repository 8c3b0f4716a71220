"""Turns the edges that a file lists into a cut, under one set of rules for every format."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.source import Source


class Edges(NamedTuple):
    """Edges as listed, with nodes numbered from 0."""

    lines: Sequence[int]
    tails: Sequence[int]
    heads: Sequence[int]
    weights: Sequence[float]


def check_size(source: Source, line: int | None, nodes: int) -> None:
    """Refuses a node count past the limit, before anything of that size is built."""
    if nodes > MAX_ITEMS:
        raise source.error(line, f"{nodes:,} nodes is past the limit of {MAX_ITEMS:,}")
    if nodes < 1:
        raise source.error(line, "the graph has no nodes")


def build_cut(source: Source, edges: Edges, labels: Sequence[str], directed: bool) -> Cut:
    """Drops self-loops, merges repeated edges, and reports both."""
    lines, tails, heads = (np.array(x, np.int64) for x in edges[:3])
    weights, d = np.array(edges.weights, float), len(labels)
    if (loops := tails == heads).any():
        source.notes.append(f"{counted(loops.sum(), 'self-loop')} dropped")
        lines, tails, heads, weights = (x[~loops] for x in (lines, tails, heads, weights))
    if (weights < 0).any():
        k = np.argmax(weights < 0)
        raise source.error(
            lines[k],
            f"the edge weight {weights[k]:g} is negative, and such a cut is not submodular",
        )
    ends = (tails, heads) if directed else (np.minimum(tails, heads), np.maximum(tails, heads))
    _, kept, twin = np.unique(ends[0] * d + ends[1], return_index=True, return_inverse=True)
    first = kept[twin]
    if (clash := weights != weights[first]).any():
        k = np.argmax(clash)
        way_out = "merge the two lines into one"
        if tails[k] != tails[first[k]]:
            way_out = f"if direction matters, pass directed=True (--directed); else {way_out}"
        raise source.error(
            lines[k],
            f"the edge between {labels[tails[k]]!r} and {labels[heads[k]]!r} has weight "
            f"{weights[k]:.15g} here but {weights[first[k]]:.15g} on line {lines[first[k]]}: "
            f"{way_out}",
        )
    reverses = int((tails != tails[first]).sum())
    for count, kind in ((reverses, "reversed"), (len(lines) - len(kept) - reverses, "repeated")):
        if count:
            source.notes.append(f"{counted(count, f'{kind} edge')} merged")
    source.facts = {"nodes": d, "edges": len(kept), "directed": directed}
    source.facts |= {"self_loops_dropped": int(loops.sum()), "merged": len(lines) - len(kept)}
    matrix = scipy.sparse.csr_array((weights[kept], (tails[kept], heads[kept])), shape=(d, d))
    return Cut(matrix if directed else matrix + matrix.T, directed).with_labels(labels)
