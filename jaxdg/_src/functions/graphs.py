"""Turns users' graphs into the sorted list of node pairs that `Cut` stores."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.symmetry import asymmetries, dtype_of
from jaxdg._src.functions import named

_ALL_PAIRS_UP_TO = 16  # Graphs this small store every pair, so that all of one size stack.
LEAST_STEP = 8  # The list of pairs has a multiple of at least this length.
MERGE_CHANCES = "merge them, with 1 - (1 - p)(1 - q) for chances p and q"


def is_networkx(graph: Any) -> bool:
    """Tells a NetworkX graph without importing NetworkX, which is slow."""
    return hasattr(graph, "is_directed") and hasattr(graph, "nodes")


def has_parallel_arcs(graph: Any) -> bool:
    """Tells whether a NetworkX graph or a sparse matrix lists an arc twice."""
    if is_networkx(graph):
        return graph.is_multigraph() and len(set(graph.edges())) < len(graph.edges)
    if not scipy.sparse.issparse(graph) or getattr(graph, "has_canonical_format", True):
        return False
    entries = graph.tocoo()
    is_arc = (entries.data != 0) & (entries.row != entries.col)
    ends = entries.row[is_arc], entries.col[is_arc]
    return scipy.sparse.csr_array((np.ones(is_arc.sum()), ends), graph.shape).nnz < is_arc.sum()


def why_not_chances(graph: Any) -> str:
    """Says which weights `as_matrix` would add up or fill in, as no chance may be, if any."""
    if has_parallel_arcs(graph):
        return f"it has parallel arcs: {MERGE_CHANCES}"
    if is_networkx(graph):
        edges = [(u, v, own) for u, v, own in graph.edges(data=True) if u != v]
        lacking = [(u, v) for u, v, own in edges if own.get("weight") is None]
        if 0 < len(lacking) < len(edges):
            return f"arc {lacking[0]} has no chance: it has no 'weight'"
    return ""


def as_matrix(
    graph: Any, directed: bool | None, why_not_negative: str = "and such a cut is not submodular"
) -> tuple[Any, bool, tuple[str, ...] | None]:
    """Returns a graph's square matrix (sparse unless traced), its direction and its labels."""
    labels = None
    if is_networkx(graph):
        import networkx

        directed = graph.is_directed() if directed is None else directed
        labels = tuple(map(str, graph.nodes))
        checks.count("the number of nodes", len(labels), 1, MAX_ITEMS)
        graph = networkx.to_scipy_sparse_array(graph, dtype=float)
    elif hasattr(graph, "columns") and hasattr(graph, "index"):
        graph, labels = _from_frame(graph)
    dtype = dtype_of(graph)
    if not scipy.sparse.issparse(graph):
        graph = checks.real_array("the adjacency matrix", graph, 2)
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
        raise ValueError(f"the adjacency matrix must be square, not of shape {graph.shape}")
    checks.count("the number of nodes", graph.shape[0], 1, MAX_ITEMS)
    if is_traced(graph):
        return graph, bool(directed), labels
    matrix = scipy.sparse.csr_array(graph, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    _check_weights(matrix, dtype, bool(directed), labels, why_not_negative)
    return matrix, bool(directed), labels


def _from_frame(frame: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Returns a DataFrame's matrix, with its rows in the order of its columns, and its names."""
    rows, columns = (tuple(map(str, axis)) for axis in (frame.index, frame.columns))
    matrix, unnamed = frame.to_numpy(), named.numbered(len(frame))
    if len(rows) != len(columns):
        return matrix, None
    if named.is_reordering(rows, columns):
        return matrix[named.order_of(rows, columns)], columns
    if unnamed not in (rows, columns):
        raise ValueError("a DataFrame's rows and columns must name the same nodes, each once")
    return matrix, rows if columns == unnamed else columns


def _check_weights(
    matrix: Any, dtype: Any, directed: bool, labels: tuple[str, ...] | None, why_not_negative: str
) -> None:
    def first(entries: Any, bad: np.ndarray) -> str:
        k = int(np.argmax(bad))
        ends = [labels[j] if labels else int(j) for j in (entries.row[k], entries.col[k])]
        return f"({ends[0]!r}, {ends[1]!r})"

    arcs = matrix.tocoo()
    if (bad := ~np.isfinite(arcs.data)).any():
        raise ValueError(f"edge {first(arcs, bad)} has a NaN or infinite weight")
    if (bad := (arcs.data < 0) & (arcs.row != arcs.col)).any():
        raise ValueError(f"edge {first(arcs, bad)} has a negative weight, {why_not_negative}")
    if not directed and (skew := asymmetries(matrix, dtype)).nnz:
        raise ValueError(
            f"the adjacency matrix is not symmetric at {first(skew, skew.data)}: pass "
            "directed=True, or give both halves of an undirected graph, as in A + A.T"
        )


def to_pairs(matrix: Any, directed: bool) -> tuple[np.ndarray, np.ndarray, Any]:
    """Returns pairs lo < hi, sorted by (hi, lo), and their weights. Self-loops are dropped.

    The weights are [pairs] if undirected, else [pairs, 2] for lo → hi and hi → lo. Weightless
    loops pad the list to one of four lengths an octave, so that similar graphs share compiled code.
    """
    d = matrix.shape[0]
    traced = is_traced(matrix)
    lo: np.ndarray
    hi: np.ndarray
    if traced or d <= _ALL_PAIRS_UP_TO:
        hi, lo = np.tril_indices(d, -1)
        matrix = matrix if traced else matrix.toarray()
    else:
        linked = scipy.sparse.tril(abs(matrix) + abs(matrix.T), -1, format="csr")
        linked.sort_indices()
        hi, lo = linked.nonzero()
    lo, hi = (np.pad(x, _padding(len(x)), constant_values=d - 1).astype(np.int32) for x in (lo, hi))
    xp: Any = jnp if traced else np
    weights = xp.where((lo < hi)[:, None], xp.stack([matrix[lo, hi], matrix[hi, lo]], axis=1), 0.0)
    return lo, hi, weights if directed else weights.mean(axis=1)


def _padding(pairs: int) -> tuple[int, int]:
    """Returns the widths for `np.pad` that bring a list of so many pairs to a shared length."""
    step = max(LEAST_STEP, (1 << pairs.bit_length()) // 8)  # A quarter of the octave.
    return 0, max(-pairs % step, step - pairs)


def padded_pairs(d: int, lo: Any, hi: Any, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns what `to_pairs` would, from distinct pairs that are in its order already."""
    if d <= _ALL_PAIRS_UP_TO:
        every = np.zeros((d * (d - 1) // 2, *weights.shape[1:]))
        every[hi * (hi - 1) // 2 + lo] = weights
        (hi, lo), weights = np.tril_indices(d, -1), every
    elif not (used := weights.any(axis=1) if weights.ndim > 1 else weights != 0).all():
        lo, hi, weights = lo[used], hi[used], weights[used]
    padding = _padding(len(lo))
    ends = (
        np.pad(x.astype(np.int32, copy=False), padding, constant_values=d - 1) for x in (lo, hi)
    )
    return *ends, np.pad(weights, [padding, (0, 0)][: weights.ndim])
