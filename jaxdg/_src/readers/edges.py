"""Turns the edges that a file lists into a cut, under one set of rules for every format."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.text import counted
from jaxdg._src.functions.cut import Cut, from_pairs
from jaxdg._src.readers.source import Source

NO_WEIGHTS = "none were read: give the name of the column or attribute as the chance"


class Edges(NamedTuple):
    """Edges as listed, with nodes numbered from 0."""

    tails: Any  # int[edges]
    heads: Any
    weights: Any  # float[edges], or None if each weighs 1.
    line_of: Callable[[int], int] = lambda _: 0  # 0 where the file has no lines.

    def both_ways(self) -> "Edges":
        """Returns the edges, followed by their reverses."""
        again = np.flatnonzero(np.not_equal(self.tails, self.heads))
        rows = np.append(np.arange(len(self.tails)), again)
        return Edges(
            np.append(self.tails, np.take(self.heads, again)),
            np.append(self.heads, np.take(self.tails, again)),
            None if self.weights is None else np.take(self.weights, rows),
            lambda k: self.line_of(int(rows[k])),
        )


def check_size(source: Source, line: int | None, nodes: int) -> None:
    """Refuses a node count past the limit, before anything of that size is built."""
    if nodes > MAX_ITEMS:
        raise source.error(line, f"{nodes:,} nodes is past the limit of {MAX_ITEMS:,}")
    if nodes < 1:
        raise source.error(line, "the graph has no nodes")


def check_direction(source: Source, is_declared_directed: bool, directed: bool | None) -> None:
    """Warns if a list of edges is not read in the way that it describes itself."""
    if is_declared_directed and directed is None:
        source.warn("the file calls itself directed, but is read as undirected: see --directed")
    elif directed and not is_declared_directed:
        source.warn("the file calls its edges undirected, but each is read as one arc")


def as_used(source: Source, weights: Any) -> Any:
    """Returns the weights. Where they only tell the arcs, any that is finite and not 0 is 1."""
    if not source.use.arcs_only:
        return weights
    return np.where(np.isfinite(weights), np.not_equal(weights, 0), weights)


def build_cut(
    source: Source, edges: Edges, labels: Sequence[str], directed: bool, is_matrix: bool = False
) -> Cut:
    """Drops self-loops, merges repeated edges, and reports both. A matrix lists edges both ways."""
    tails, heads = np.asarray(edges.tails, np.int32), np.asarray(edges.heads, np.int32)
    if edges.weights is not None:
        edges = edges._replace(weights=as_used(source, edges.weights))
    elif source.use.as_chances:
        source.why_not_chances = NO_WEIGHTS
    weights = (
        np.ones(len(tails), bool) if edges.weights is None else np.asarray(edges.weights, float)
    )
    for k in np.flatnonzero(~((weights >= 0) & (weights < np.inf)) & (tails != heads))[:1]:
        harm = "so it is no chance" if source.use.as_chances else "and such a cut is not submodular"
        cause = f"negative, {harm}" if weights[k] < 0 else "not finite"
        where = f"between {labels[tails[k]]!r} and {labels[heads[k]]!r}"
        raise source.error(
            edges.line_of(int(k)), f"the edge weight {weights[k]:g} {where} is {cause}"
        )
    # SciPy sorts them: by the higher end, then the lower, and then one bit for the direction.
    places = np.maximum(tails, heads), np.minimum(tails, heads) << 1 | (tails > heads)
    listed = scipy.sparse.coo_array((weights, places), shape=(len(labels), 2 * len(labels)))
    listed.has_canonical_format = True  # Or it would sum the repeats.
    (ordered := listed.tocsr()).sort_indices()
    del listed, places
    higher = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(ordered.indptr))
    lower, is_down, weights = ordered.indices >> 1, ordered.indices & 1 == 1, ordered.data
    is_kept = higher != lower
    is_same_pair = (higher[1:] == higher[:-1]) & (lower[1:] == lower[:-1]) & is_kept[1:]
    is_repeat = is_same_pair & (is_down[1:] == is_down[:-1])
    is_twin = is_repeat if directed else is_same_pair
    for k in np.flatnonzero(is_twin & (weights[1:] != weights[:-1]))[:1]:
        ends = (higher[k], lower[k]) if is_down[k] else (lower[k], higher[k])
        raise _clash(source, edges._replace(tails=tails, heads=heads), labels, ends, directed)
    loops, merged, repeats = (int(np.count_nonzero(x)) for x in (~is_kept, is_twin, is_repeat))
    if loops:
        source.notes.append(f"{counted(loops, 'self-loop')} dropped")
    if merged > repeats and not is_matrix:
        source.warn(f"{counted(merged - repeats, 'reversed edge')} merged")
    if repeats:
        others = "where SciPy would sum them" if is_matrix else "not summed"
        source.warn(f"{counted(repeats, 'repeated edge')} merged, {others}")
    source.facts = {"nodes": len(labels), "edges": len(tails) - loops - merged}
    source.facts |= {"directed": directed, "self_loops_dropped": loops, "merged": merged}
    is_kept[1:] &= ~is_same_pair
    if not directed:
        is_kept &= weights != 0  # It spares `from_pairs` a copy.
        weights = weights[is_kept].astype(float, copy=False)
        return from_pairs(labels, lower[is_kept], higher[is_kept], weights)
    both, is_arc = np.zeros((np.count_nonzero(is_kept), 2)), higher != lower  # A row for each pair.
    both[np.cumsum(is_kept)[is_arc] - 1, is_down[is_arc].view(np.uint8)] = weights[is_arc]
    return from_pairs(labels, lower[is_kept], higher[is_kept], both)


def _clash(source: Source, edges: Edges, labels: Any, ends: Any, directed: bool) -> Exception:
    """Returns the error for an edge that is given again with another weight."""
    (tail, head), (tails, heads, weights, line_of) = ends, edges
    is_reverse = (tails == head) & (heads == tail) & (not directed)
    first, *others = np.flatnonzero((tails == tail) & (heads == head) | is_reverse).tolist()
    later = next(k for k in others if weights[k] != weights[first])
    elsewhere = f"on line {line}" if (line := line_of(first)) else "elsewhere"
    cause = f"the edge between {labels[tails[later]]!r} and {labels[heads[later]]!r} has weight "
    cause += f"{weights[later]:.15g} here but {weights[first]:.15g} {elsewhere}"
    ways = {"arcs": {"directed": True}}
    return source.error(line_of(later), f"{cause}, and may have only one", ways)
