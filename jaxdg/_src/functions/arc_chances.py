"""Reads an influence function's graph, and the chance of each of its arcs."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxdg._src.base import checks
from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions import graphs
from jaxdg._src.functions.cut import Cut

USUAL_CHANCE = 0.1  # As in Kempe, Kleinberg and Tardos's experiments.

_NOT_TRACED = "cannot be traced or differentiated, as the live arcs are drawn once, when f is built"


class Graph(NamedTuple):
    """Arcs, and the names of their nodes if they have any."""

    matrix: Any  # CSR, with no loops or stored zeros.
    labels: tuple[str, ...] | None


def read_graph(name: str, graph: Any, directed: bool) -> Graph:
    """Returns the argument of this name as a matrix of arcs."""
    if isinstance(graph, str | os.PathLike):
        advice = "read a file with jaxdg.load(path, directed=...)"
        if name == "chance":
            advice = "for a graph whose weights are the chances, give that graph here too"
        raise TypeError(f"{name} cannot be a name or a path: {advice}")
    if hasattr(graph, "is_multigraph") and len(set(graph.edges())) < len(graph.edges):
        raise ValueError(
            f"{name} has parallel arcs: merge them, with 1 - (1 - p)(1 - q) for chances p and q"
        )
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


def chances_of(graph: Graph, chance: Any, directed: bool) -> Any:
    """Returns the graph's matrix with each arc's chance in place of its weight."""
    chances, (tails, heads) = graph.matrix.copy(), graph.matrix.tocoo().coords
    if isinstance(chance, int | float | np.number) or getattr(chance, "shape", None) == ():
        if is_traced(chance):
            raise ValueError(f"chance {_NOT_TRACED}")
        weights = graph.matrix.data
        if chance is USUAL_CHANCE and (weights <= 1).all() and (weights < 1).any():
            warnings.warn(
                f"every arc gets the default chance of {chance}, and the graph's weights are not "
                "used: if they are the chances, give the graph as chance too",
                stacklevel=3,
            )
        chances.data[:] = checks.real("chance", chance, 0, 1)
        return chances
    try:
        given = read_graph("chance", chance, directed)
    except ValueError as error:
        raise ValueError(
            f"chance must be a number, or a matrix like the graph's: {error}"
        ) from None
    if given.matrix.shape != chances.shape:
        raise ValueError(f"chance has shape {given.matrix.shape}, and the graph {chances.shape}")
    if graph.labels and given.labels and graph.labels != given.labels:
        raise ValueError("chance must list the graph's nodes in the graph's order")
    if len(tails):
        chances.data[:] = given.matrix[tails, heads]
    if not chances.data.all() and given.matrix.nnz > np.count_nonzero(chances.data):
        warnings.warn(
            "chance is 0 on some of the graph's arcs, and not 0 on pairs that are no arcs: check "
            "that it lists the nodes in the graph's order, and is not transposed",
            stacklevel=3,
        )
    elif given.labels and len(tails) and (chances.data == 1).all():
        warnings.warn(
            "every arc is certain to be live, as the graph that gives the chances has no weight "
            "but 1: the chances must be a file's weights, or a NetworkX graph's 'weight'",
            stacklevel=3,
        )
    if (is_over := chances.data > 1).any():
        k = is_over.argmax()
        ends = [graph.labels[j] if graph.labels else int(j) for j in (tails[k], heads[k])]
        raise ValueError(f"chance must be in [0, 1], but arc {tuple(ends)} has {chances.data[k]:g}")
    return chances
