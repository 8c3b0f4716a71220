"""Graph formats whose header gives the size: Gset/rudy, DIMACS, Matrix Market and METIS."""

import bisect
import itertools
import re

import numpy as np

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.body import Body
from jaxdg._src.readers.dialect import TOP, Rows, usual_width, without_comments
from jaxdg._src.readers.edges import Edges, build_cut, check_direction, check_size
from jaxdg._src.readers.numbers import read_numbers, whole
from jaxdg._src.readers.source import Options, Source

BANNER = re.compile(r"%+\s*matrixmarket\b", re.IGNORECASE)
_GRAPH_MATRIX = re.compile(
    "matrix (coordinate|array) (real|double|(unsigned-)?integer|pattern) (general|symmetric)"
)
_ABOVE = rb'(?:[\s"]*+(?:c\b|[#%]).*\n)*+'  # Any number of comments, around a few titles.
_TITLES = rb"(?:%b\s*+.*\n){0,%d}?%b" % (_ABOVE, TOP, _ABOVE)
DIMACS = rb"(?i)%b\W*p\W+(edges?|col|sp|max)\W+\d+\W+\d+|%b(e \d+ \d+\b.*\n)++\Z" % (
    _TITLES,
    _ABOVE,
)


def _counts(source: Source, line: int, fields: list[str], names: str) -> list[int]:
    """Reads a header's counts. The first is the number of nodes."""
    counts = [count for count in map(whole, fields) if count is not None]
    if not len(counts) == len(fields) == len(names.split()):
        raise source.expected(line, f"a header of whole numbers, '{names}'")
    check_size(source, line, counts[0])
    return counts


def _check_count(body: Body, header_line: int, promised: int) -> None:
    """Raises unless the table has as many rows as its header promises."""
    promise = f"the header on line {header_line} promises {promised:,}"
    if len(body) < promised:
        cause = f"the file is truncated: it ends after {len(body):,} edges, and {promise}"
        raise body.source.error(body.line_of(len(body) - 1) if len(body) else header_line, cause)
    if len(body) > promised:
        raise body.source.error(body.line_of(promised), f"more edges follow than {promise}")


def _body(rows: Rows, start: int, lead: str = "", has_weights: bool | None = None) -> Body:
    """Reads `node node [weight]` rows, each perhaps after one more field."""
    if has_weights is None:
        has_weights = usual_width(rows.head[start:]) != 2 + bool(lead)
    form = f"{lead} node node{' weight' if has_weights else ''}".split()
    return Body(rows, start, len(form), repr(" ".join(form)))


def _edges(body: Body, nodes: int, column: int = 0) -> tuple[Edges, list[str]]:
    """Returns the edges and the labels, with nodes numbered from 1 or, if 0 is seen, from 0."""
    body.require_filled(range(body.width))
    ends = np.stack([body.numbers(k, "node") for k in (column, column + 1)])
    body.refuse((ends != np.floor(ends)).any(axis=0))
    first = 0 if (ends == 0).any() and not (ends == nodes).any() else 1
    for row, side in np.argwhere(((ends < first) | (ends >= nodes + first)).T)[:1].tolist():
        cause = f"node {ends[side, row]:.15g} is outside {first} to {nodes + first - 1}"
        raise body.source.error(body.line_of(row), cause)
    if first == 0:
        body.source.notes.append("nodes numbered from 0")
    weights = body.numbers(column + 2, "weight") if body.width > column + 2 else None
    del body.frame  # Sorting needs its memory.
    tails, heads = ends.astype(np.int32) - first
    return Edges(tails, heads, weights, body.line_of), list(map(str, range(first, nodes + first)))


def read_gset(rows: Rows, options: Options) -> Cut:
    """Reads `nodes edges`, then `i j weight` for each edge."""
    rows.note_titles(top := rows.first_of_numbers() or 0)
    line, fields = rows.head[top]
    if fields[2:]:
        rows.source.warn(f"the header's {' '.join(fields[2:])[:40]!r} ignored")
    nodes, promised = _counts(rows.source, line, fields[:2], "nodes edges")
    _check_count(body := _body(rows, top + 1), line, promised)
    return build_cut(rows.source, *_edges(body, nodes), bool(options.directed))


def read_dimacs(source: Source, directed: bool | None) -> Cut:
    """Reads `p edge nodes edges`, then `e i j [weight]` for each edge. `c` starts a comment."""
    text, others = without_comments(source.text, rb'^[ \t]*+("?[cnCN]\b.*)', b"cnCN")
    if any(line.lstrip('"')[0] in "nN" for line in others.values()):
        source.warn("node weights ignored")
    rows = Rows(source, text)
    kinds = [row.fields[0].lower() for row in rows.head]
    if (top := [*kinds, "p"].index("p")) == len(kinds) or {"e", "a"} & set(kinds[:top]):
        cause = "the DIMACS line 'p edge nodes edges' is missing above the edges"
        raise source.error(rows.head[0].number, cause)
    rows.note_titles(top)
    line, fields = rows.head[top]
    nodes, promised = _counts(source, line, fields[2:], "nodes edges")
    places, kinds = (body := _body(rows, top + 1, lead="e")).texts(0)
    body.refuse(np.array([kind.lower() not in ("e", "a") for kind in kinds], bool)[places])
    if "a" in kinds:
        check_direction(source, True, directed)
    if len(body) == 2 * promised:  # It may list each edge both ways.
        low, high = np.sort([body.numbers(k, "node") for k in (1, 2)], axis=0)
        promised *= 2 if len(np.unique(low * (nodes + 1) + high)) == promised else 1
    _check_count(body, line, promised)
    return build_cut(source, *_edges(body, nodes, 1), bool(directed))


def read_matrix_market(rows: Rows, options: Options) -> Cut:
    """Reads a square matrix, in coordinate or array layout, as a graph's adjacency.

    SciPy's reader is not used, as it cuts a field at the first mark that it does not expect: 1,5 is
    1, and so is 1.5 among integers.
    """
    source, directed, words = rows.source, bool(options.directed), list[str]()
    for line, banner in ((k, x) for k, x in rows.comments.items() if BANNER.match(x)):
        if words:
            raise source.error(line, "a second matrix starts here")
        words = re.findall(r"[\w-]+", banner.lower())[1:]
        if not _GRAPH_MATRIX.fullmatch(kind := " ".join(words)):
            cause = f"a graph needs a real, general or symmetric matrix, not {kind!r}"
            raise source.error(line, cause)
    if not words:
        source.warn("the '%%MatrixMarket' banner is missing, so the matrix is taken as general")
    is_dense, is_symmetric = "array" in words, "symmetric" in words
    rows.note_titles(top := rows.first_of_numbers() or 0)
    line, fields = rows.head[top]
    nodes, columns, *count = _counts(
        source, line, fields, "rows columns" + (" entries" if not is_dense else "")
    )
    if nodes != columns:
        raise source.error(line, f"a graph's matrix is square, not {nodes} by {columns}")
    if is_dense:  # Column by column, and from the diagonal down if it is symmetric.
        body = Body(rows, top + 1, 1, "one entry a line")
        _check_count(body, line, nodes * (nodes + 1) // 2 if is_symmetric else nodes**2)
        used = np.flatnonzero(entries := body.numbers(0, "weight"))
        heads, tails = np.triu_indices(nodes, 0 if is_symmetric else -nodes)
        edges = Edges(tails[used], heads[used], entries[used], lambda k: body.line_of(used.item(k)))
        labels = list(map(str, range(1, nodes + 1)))
    else:
        body = _body(rows, top + 1, has_weights="pattern" not in words if words else None)
        _check_count(body, line, *count)
        edges, labels = _edges(body, nodes)
    edges = edges.both_ways() if is_symmetric and directed else edges
    f = build_cut(source, edges, labels, directed, is_matrix=True)
    if not (directed or is_symmetric) and source.facts["merged"] < source.facts["edges"]:
        source.warn("the matrix is not symmetric, and is read as undirected: see --directed")
    return f


def read_metis(rows: Rows, options: Options) -> Cut:
    """Reads a METIS file. Weights of nodes are left out."""
    source, header, comments = rows.source, rows.head[0], list(rows.comments)
    counts = [count for count in map(whole, header.fields) if count is not None]
    flags = header.fields[2].zfill(3) if header.fields[2:] else "000"
    if not 2 <= len(counts) == len(header.fields) <= 4 or len(flags) > 3 or set(flags) - set("01"):
        raise source.error(header.number, "expected a METIS header: nodes edges [fmt [ncon]]")
    nodes, promised, *_ = counts
    check_size(source, header.number, nodes)
    has_sizes, has_node_weights, has_weights = map(int, flags)
    skip = rows.skipped + has_sizes + has_node_weights * (counts[3] or 1 if counts[3:] else 1)
    # A blank line is a node with no neighbours, and a comment is none.
    first, number = header.number + 1 - bisect.bisect(comments, header.number), header.number
    lines, tails, heads, weights = [], [], [], []
    for number, fields in itertools.islice(rows, 1, None):
        node = number - bisect.bisect(comments, number) - first
        others = [whole(field) or 0 for field in fields[skip :: 1 + has_weights]]
        is_whole = (len(fields) - skip) % (1 + has_weights) == 0
        if node >= nodes or not is_whole or not all(0 < other <= nodes for other in others):
            raise source.expected(number, f"the neighbours of one of {nodes:,} nodes, from 1")
        lines += [number] * len(others)
        tails += [node] * len(others)
        heads += [other - 1 for other in others]
        weights += fields[skip + 1 :: 2] if has_weights else []
    if len(tails) != 2 * promised or not promised:
        fault = "is truncated: it lists" if len(tails) < 2 * promised else "lists"
        cause = f"{len(tails):,} neighbours, and {promised:,} edges need twice as many"
        raise source.error(number, f"the file {fault} {cause}")
    if lone := set(zip(tails, heads, strict=True)) - set(zip(heads, tails, strict=True)):
        tail, head = min(lone)
        raise source.error(None, f"node {tail + 1} lists node {head + 1}, which does not list it")
    if has_sizes or has_node_weights:
        source.warn("node weights ignored")
    numbers = read_numbers(source, weights, lines.__getitem__, "weight", rows.delimiter)
    edges = Edges(tails, heads, numbers if has_weights else None, lines.__getitem__)
    labels = list(map(str, range(1, nodes + 1)))
    return build_cut(source, edges, labels, bool(options.directed), is_matrix=True)
