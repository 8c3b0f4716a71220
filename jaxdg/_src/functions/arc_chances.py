"""Reads an influence function's graph, and the chance of each of its arcs."""

import numbers
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxdg._src.base import checks
from jaxdg._src.base.names import WEIGHTED_CASCADE
from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions import graphs, named
from jaxdg._src.functions.cut import Cut, why_not_chances

USUAL_CHANCE = 0.1  # As in Kempe, Kleinberg and Tardos's experiments.

_NOT_TRACED = "cannot be traced or differentiated, as the live arcs are drawn once, when f is built"


class Graph(NamedTuple):
    """Arcs, and the names of their nodes if they have any."""

    matrix: Any  # CSR, with no loops or stored zeros.
    labels: tuple[str, ...] | None

    def arcs(self) -> list[tuple[str, str]]:
        """Returns the labels of each arc's tail and head, in the matrix's order."""
        labels = self.labels or named.numbered(self.matrix.shape[0])
        return [(labels[i], labels[j]) for i, j in zip(*self.matrix.tocoo().coords, strict=True)]


def read_arcs(adjacency: Any, chance: Any, directed: bool) -> Graph:
    """Returns the arcs of `adjacency`. If an attribute holds the chances, every edge is an arc."""
    if graphs.is_networkx(adjacency) and isinstance(chance, str) and chance != WEIGHTED_CASCADE:
        bare = adjacency.__class__()
        bare.add_nodes_from(adjacency)
        bare.add_edges_from(adjacency.edges())
        adjacency = bare
    return _read_graph("adjacency", adjacency, directed)


def _read_graph(name: str, graph: Any, directed: bool) -> Graph:
    """Returns a graph's arcs and labels. `name` is the argument that held it, for errors."""
    if isinstance(graph, str | os.PathLike):
        advice = "read a file with jaxdg.load(path, directed=...)"
        raise TypeError(f"{name} cannot be a name or a path: {advice}")
    if graphs.is_networkx(graph) and graphs.has_parallel_arcs(graph):
        raise ValueError(f"{name} has parallel arcs: {graphs.MERGE_CHANCES}")
    labels = None
    if isinstance(graph, Cut):
        graph, labels = graph.adjacency, graph.labels
    matrix, _, own_labels = graphs.as_matrix(graph, directed, "which no arc may have")
    if is_traced(matrix):
        raise ValueError(f"{name} {_NOT_TRACED}")
    matrix = scipy.sparse.csr_array(scipy.sparse.triu(matrix, 1) + scipy.sparse.tril(matrix, -1))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return Graph(matrix, labels or own_labels)


def chances_of(adjacency: Any, graph: Graph, chance: Any, directed: bool) -> Any:
    """Returns the matrix of a graph, which was read from `adjacency`, with each arc's chance."""
    chances = graph.matrix.copy()
    if getattr(chance, "ndim", 0) == 1 and hasattr(chance, "to_dict"):  # A Series, by pairs.
        if not chance.index.is_unique:
            raise ValueError(f"chance has parallel arcs: {graphs.MERGE_CHANCES}")
        chance = chance.to_dict()
    is_dict = isinstance(chance, Mapping) and not scipy.sparse.issparse(chance)  # DOK is one too.
    if isinstance(chance, str):
        chances.data[:] = _by_name(adjacency, graph, chance)
    elif is_dict:
        chances.data[:] = _by_pair(graph, chance, _is_undirected(adjacency) or not directed)
    elif isinstance(chance, int | float | np.number) or getattr(chance, "shape", None) == ():
        if is_traced(chance):
            raise ValueError(f"chance {_NOT_TRACED}")
        if chance is USUAL_CHANCE:
            _warn_of_unused_chances(adjacency, graph)
        chances.data[:] = checks.real("chance", chance, 0, 1)
    else:
        chances.data[:] = _from_weights(graph, chance, directed)
    for k in np.flatnonzero(~((chances.data >= 0) & (chances.data <= 1)))[:1]:
        arc = _shown(graph, graph.arcs()[k])
        raise ValueError(f"chance must be in [0, 1], but arc {arc} has {chances.data[k]:g}")
    is_by_arc = is_dict or isinstance(chance, str)  # A matrix's symmetry is checked already.
    if is_by_arc and not directed and (chances != chances.T).nnz:
        raise ValueError(
            "with directed=False one coin serves both ways, but some edge has two chances: use "
            "directed=True, which makes an undirected edge two arcs"
        )
    return chances


def _shown(graph: Graph, arc: tuple[str, str]) -> tuple[Any, ...]:
    """Returns an arc as a message shows it: by its nodes' labels, or else by their numbers."""
    return arc if graph.labels else tuple(map(int, arc))


def _is_undirected(adjacency: Any) -> bool:
    if graphs.is_networkx(adjacency):
        return not adjacency.is_directed()
    return isinstance(adjacency, Cut) and not adjacency.directed


def _by_name(adjacency: Any, graph: Graph, name: str) -> Any:
    """Returns the arcs' chances under the weighted cascade, or from an attribute of the edges."""
    if name == WEIGHTED_CASCADE:
        heads = graph.matrix.indices
        return 1 / np.bincount(heads, minlength=1)[heads]
    if not graphs.is_networkx(adjacency):
        raise ValueError(
            f"chance={name!r} is not {WEIGHTED_CASCADE!r}, and only a NetworkX graph has named "
            "attributes. For a graph whose weights are the chances, give that graph here too. To "
            f"make a file's column its weights, use jaxdg.load(path, columns='from,to,{name}')"
        )
    edges = list(adjacency.edges(data=True))
    if edges:
        attributes = dict.fromkeys(str(key) for *_, own in edges for key in own)
        checks.one_of("edge attribute or chance", name, [*attributes, WEIGHTED_CASCADE])
    given = {(u, v): own[name] for u, v, own in edges if name in own}
    return _by_pair(graph, given, _is_undirected(adjacency))


def _by_pair(graph: Graph, given: Mapping[Any, Any], is_undirected: bool) -> list[float]:
    """Returns the arcs' chances from a dict. An undirected edge may be given either way round."""
    by_labels = {}
    for key, value in given.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ValueError(f"chance must map pairs of nodes to numbers, but has the key {key!r}")
        by_labels[str(key[0]), str(key[1])] = value
    arcs = graph.arcs()
    for pair in sorted(by_labels.keys() - set(arcs)):
        if len(set(pair)) > 1:  # Self-loops never count.
            raise ValueError(f"chance has an entry for {pair}, which is no arc of the graph")

    def of_arc(arc: tuple[str, str]) -> float:
        key = arc[::-1] if is_undirected and arc not in by_labels else arc
        if key not in by_labels:
            raise ValueError(f"arc {_shown(graph, arc)} has no chance")
        return checks.real(f"the chance of arc {_shown(graph, arc)}", by_labels[key])

    return list(map(of_arc, arcs))


def _warn_of_unused_chances(adjacency: Any, graph: Graph) -> None:
    """Warns if the default chance is used on a graph that seems to hold chances of its own."""

    def could_be_chances(values: Any) -> bool:
        return all(0 <= x <= 1 for x in values) and any(0 < x < 1 for x in values)

    attributes: dict[Any, list[Any]] = {}
    for *_, own in adjacency.edges(data=True) if graphs.is_networkx(adjacency) else ():
        for key in (key for key in own if isinstance(own[key], numbers.Real)):
            attributes.setdefault(key, []).append(own[key])
    names = [key for key, values in attributes.items() if could_be_chances(values)]
    if could_be_chances(graph.matrix.data):
        unused = "weights are not used: if they are the chances, give the graph as chance too"
    elif names:
        unused = f"{names[0]!r} is not used: if that is the chance, pass chance={names[0]!r}"
    else:
        return
    message = f"every arc gets the default chance of {USUAL_CHANCE}, and the graph's {unused}"
    warnings.warn(message, stacklevel=4)


def _from_weights(graph: Graph, weighted: Any, directed: bool) -> np.ndarray:
    """Returns the arcs' chances from the weights of a matrix or of another graph."""
    if cause := why_not_chances(weighted):
        raise ValueError(f"the graph's weights cannot be chances, as {cause}")
    try:
        matrix, labels = _read_graph("chance", weighted, directed)
    except ValueError as error:
        cause = f"chance must be a number, or a matrix like the graph's: {error}"
        raise ValueError(cause) from None
    if matrix.shape != graph.matrix.shape:
        raise ValueError(f"chance has shape {matrix.shape}, and the graph {graph.matrix.shape}")
    tails, heads = graph.matrix.tocoo().coords
    if labels and graph.labels and named.is_reordering(labels, graph.labels):
        tails, heads = named.order_of(labels, graph.labels)[np.stack([tails, heads])]
    elif labels and graph.labels and labels != graph.labels:
        raise ValueError("chance must name the same nodes as the graph")
    elif labels and not graph.labels and _are_shuffled_numbers(labels):
        warnings.warn(
            "chance is read by position, though it numbers the nodes in another order, as the "
            "adjacency matrix has no names: give both as graphs, or both as arrays",
            stacklevel=4,
        )
    chances = matrix[tails, heads] if len(tails) else np.zeros(0)
    if not chances.all() and matrix.nnz > np.count_nonzero(chances):
        warnings.warn(
            "chance is 0 on some of the graph's arcs, and not 0 on pairs that are no arcs: check "
            "that it lists the nodes in the graph's order, and is not transposed",
            stacklevel=4,
        )
    elif labels and len(tails) and (chances == 1).all():
        warnings.warn(
            "every arc is certain to be live, as the graph that gives the chances has no weight "
            "but 1: the chances must be a file's weights, or a NetworkX graph's 'weight'",
            stacklevel=4,
        )
    return chances


def _are_shuffled_numbers(labels: tuple[str, ...]) -> bool:
    places = named.numbered(len(labels))
    return labels != places and named.is_reordering(labels, places)
