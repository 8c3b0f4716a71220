"""Graph formats whose header gives the size: Gset/rudy, DIMACS and Matrix Market."""

import re
from typing import NamedTuple

import numpy as np

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.rows import Row, Rows, read_numbers, skip_titles, usual_width, whole
from jaxdg._src.readers.source import Line, Source

BANNER = re.compile(r"%+\s*matrixmarket\b", re.IGNORECASE)
PROBLEM_LINE = re.compile(r"\s*p\W+(edges?|col|sp|max)\W+\d+\W+\d+", re.IGNORECASE)


def without_dimacs_comments(lines: list[Line]) -> list[Line]:
    """Drops the `c` lines of a DIMACS file, whose free text would mislead the splitting."""
    if not any(PROBLEM_LINE.match(line.text) for line in lines[:1000]):
        return lines
    return [line for line in lines if not re.match(r'\s*"?[cC]\b', line.text)]


def _header(source: Source, row: Row | None, names: str, skip: int = 0) -> list[int]:
    """Reads a header's counts. The first is the number of nodes."""
    counts = [whole(field) for field in row.fields[skip:]] if row else []
    if row is None or len(counts) != len(names.split()) or None in counts:
        raise source.error(row and row.number, f"expected a header of whole numbers: {names}")
    check_size(source, row.number, counts[0] or 0)
    return [count or 0 for count in counts]


def _check_count(source: Source, header: Row, rows: list[Row], promised: int) -> None:
    promise = f"the header on line {header.number} promises {promised:,}"
    if len(rows) < promised:
        raise source.error(
            (rows or [header])[-1].number,
            f"the file is truncated: it ends after {len(rows):,} edges, and {promise}",
        )
    if len(rows) > promised:
        raise source.error(rows[promised].number, f"more edges follow than {promise}")


class Header(NamedTuple):
    """What a file says of itself, and its rows of edges."""

    row: Row
    nodes: int
    promised: int
    rows: list[Row]
    width: int
    is_dense: bool = False
    is_symmetric: bool = False


def _width(rows: list[Row]) -> int:
    return 2 if usual_width(rows) == 2 else 3


def _gset(source: Source, table: Rows) -> Header:
    """Reads `nodes edges`, then `i j weight` for each edge."""
    header, *rows = skip_titles(source, table.rows)
    nodes, promised = _header(source, header, "nodes edges")
    return Header(header, nodes, promised, rows, _width(rows))


def _dimacs(source: Source, table: Rows) -> Header:
    """Reads `p edge nodes edges`, then `e i j [weight]` for each edge. `c` starts a comment."""
    kinds = [row.fields[0].lower() for row in table.rows]
    if "p" not in kinds:
        raise source.error(table.rows[0].number, "the DIMACS line 'p edge nodes edges' is missing")
    header = table.rows[start := kinds.index("p")]
    nodes, promised = _header(source, header, "nodes edges", skip=2)
    rows = []
    for k, (kind, row) in enumerate(zip(kinds, table.rows, strict=True)):
        if kind in ("e", "a"):
            rows.append(Row(row.number, row.fields[1:]))
        elif k > start and kind not in ("c", "n"):
            raise source.error(row.number, f"a DIMACS line starts with e or c, not {kind[:20]!r}")
    if "n" in kinds:
        source.note("node weights ignored", warn=True)
    if len(rows) == 2 * promised == 2 * len({frozenset(row.fields[:2]) for row in rows}):
        return Header(header, nodes, 2 * promised, rows, _width(rows))  # It lists each both ways.
    return Header(header, nodes, promised, rows, _width(rows))


def _matrix_market(source: Source, table: Rows) -> Header:
    """Reads a square matrix, in coordinate or array layout, as a graph's adjacency."""
    banner = next((line for line in table.comments if BANNER.match(line.text.strip())), None)
    if banner is None:
        raise source.error(1, "the '%%MatrixMarket' line is missing")
    words = re.findall(r"[\w-]+", banner.text.lower())[1:]
    fields = "real double integer unsigned-integer pattern"
    allowed = ("matrix", "coordinate array", fields, "general symmetric")
    if len(words) != 4 or any(w not in a.split() for w, a in zip(words, allowed, strict=True)):
        raise source.error(
            banner.number,
            f"a graph needs a real, general or symmetric matrix, not {' '.join(words)!r}",
        )
    is_dense, is_symmetric = words[1] == "array", words[3] == "symmetric"
    header, *rows = skip_titles(source, table.rows)
    nodes, columns, *count = _header(source, header, "rows columns" + " entries" * (not is_dense))
    if nodes != columns:
        raise source.error(header.number, f"a graph's matrix is square, not {nodes} by {columns}")
    promised = count[0] if count else nodes * (nodes + 1) // 2 if is_symmetric else nodes**2
    return Header(
        header, nodes, promised, rows, 2 if words[2] == "pattern" else 3, is_dense, is_symmetric
    )


def header_of(source: Source, table: Rows) -> Header:
    """Reads the header of the source's format."""
    return {"gset": _gset, "dimacs": _dimacs, "matrix-market": _matrix_market}[source.format](
        source, table
    )


def read_numbered(source: Source, table: Rows, directed: bool) -> Cut:
    """Reads a file of one of these formats, line by line."""
    header = header_of(source, table)
    rows, nodes, width = header.rows, header.nodes, header.width
    _check_count(source, header.row, rows, header.promised)
    if header.is_dense:
        cells = ((i, j) for j in range(nodes) for i in range(j * header.is_symmetric, nodes))
        pairs = zip(cells, rows, strict=True)
        rows = [Row(row.number, [str(i + 1), str(j + 1), *row.fields]) for (i, j), row in pairs]
    ends = []
    for number, fields in rows:
        pair = [whole(field) for field in fields[:2]]
        if len(fields) != width or None in pair:
            form = "node node weight" if width == 3 else "node node"
            hint = " (is the file truncated?)" * (number == rows[-1].number)
            raise source.error(number, f"expected '{form}', not {' '.join(fields)[:60]!r}{hint}")
        ends += [min(node or 0, 10**18) for node in pair]
    texts = ((number, fields[2] if width == 3 else "1") for number, fields in rows)
    weights = np.array(read_numbers(source, texts, "weight", table.delimiter))
    tails, heads = np.array(ends, np.int64).reshape(-1, 2).T
    edges = Edges([row.number for row in rows], tails, heads, weights)
    return build_numbered(
        source, header, edges.where(weights != 0) if header.is_dense else edges, directed
    )


def build_numbered(source: Source, header: Header, edges: Edges, directed: bool) -> Cut:
    """Builds the cut, with nodes numbered from 1 or, if 0 is seen, from 0."""
    low, high, nodes = np.minimum(*edges[1:3]), np.maximum(*edges[1:3]), header.nodes
    first = 0 if (low == 0).any() and not ((high == nodes) | (low == nodes)).any() else 1
    if (outside := (low < first) | (high >= nodes + first)).any():
        k = np.argmax(outside)
        node = low[k] if low[k] < first else high[k]
        raise source.error(edges.lines[k], f"node {node} is outside {first} to {nodes + first - 1}")
    del low, high
    source.notes += ["nodes numbered from 0"] * (first == 0)
    edges = edges._replace(tails=edges.tails - first, heads=edges.heads - first)
    is_matrix = source.format == "matrix-market"
    edges = edges.both_ways() if header.is_symmetric and directed else edges
    f = build_cut(source, edges, list(map(str, range(first, nodes + first))), directed, is_matrix)
    if (
        is_matrix
        and not (directed or header.is_symmetric)
        and source.facts["merged"] < source.facts["edges"]
    ):
        source.note(
            "the matrix is not symmetric, and is read as undirected: see --directed", warn=True
        )
    return f
