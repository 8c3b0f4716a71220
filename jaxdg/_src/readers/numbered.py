"""Graph formats whose header gives the size: Gset/rudy, DIMACS and Matrix Market."""

import re
from typing import Any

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


def _edges(
    source: Source, rows: list[Row], nodes: int, width: int, delimiter: str | None
) -> tuple[Edges, list[str]]:
    """Reads rows of `i j` or `i j weight`, with nodes numbered from 1 or, if 0 is seen, from 0."""
    ends = []
    for number, fields in rows:
        pair = [whole(field) for field in fields[:2]]
        if len(fields) != width or None in pair:
            form = "node node weight" if width == 3 else "node node"
            hint = " (is the file truncated?)" * (number == rows[-1].number)
            raise source.error(number, f"expected '{form}', not {' '.join(fields)[:60]!r}{hint}")
        ends += [node or 0 for node in pair]
    first = 0 if 0 in ends and nodes not in ends else 1
    for k, node in enumerate(ends):
        if not first <= node < nodes + first:
            last = nodes + first - 1
            raise source.error(rows[k // 2].number, f"node {node} is outside {first} to {last}")
    if first == 0:
        source.notes.append("nodes numbered from 0")
    cells = ((number, fields[2] if width == 3 else "1") for number, fields in rows)
    weights = read_numbers(source, cells, "weight", delimiter)
    ends = [node - first for node in ends]
    labels = [str(node + first) for node in range(nodes)]
    return Edges([row.number for row in rows], ends[::2], ends[1::2], weights), labels


def _width(rows: list[Row]) -> int:
    return 2 if usual_width(rows) == 2 else 3


def read_gset(source: Source, table: Rows, directed: bool) -> Cut:
    """Reads `nodes edges`, then `i j weight` for each edge."""
    header, *rows = skip_titles(source, table.rows)
    nodes, promised = _header(source, header, "nodes edges")
    _check_count(source, header, rows, promised)
    return build_cut(source, *_edges(source, rows, nodes, _width(rows), table.delimiter), directed)


def read_dimacs(source: Source, table: Rows, directed: bool) -> Cut:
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
        source.notes.append("node weights ignored")
    pairs = {frozenset(row.fields[:2]) for row in rows}
    if (len(rows), len(pairs)) != (2 * promised, promised):  # Some list each edge both ways.
        _check_count(source, header, rows, promised)
    return build_cut(source, *_edges(source, rows, nodes, _width(rows), table.delimiter), directed)


def read_matrix_market(source: Source, table: Rows, directed: bool) -> Cut:
    """Reads a square matrix, in coordinate or array layout, as a graph's adjacency."""
    banner = next((line for line in table.comments if BANNER.match(line.text.strip())), None)
    if banner is None:
        raise source.error(1, "the '%%MatrixMarket' line is missing")
    words = re.findall(r"[\w-]+", banner.text.lower())[1:]
    allowed = ("matrix", "coordinate array", "real double integer pattern", "general symmetric")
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
    dense_count = nodes * (nodes + 1) // 2 if is_symmetric else nodes**2
    _check_count(source, header, rows, count[0] if count else dense_count)
    if is_dense:
        cells = ((i, j) for j in range(nodes) for i in range(j * is_symmetric, nodes))
        rows = [
            Row(row.number, [str(i + 1), str(j + 1), *row.fields])
            for (i, j), row in zip(cells, rows, strict=True)
        ]
    edges, labels = _edges(source, rows, nodes, 2 if words[2] == "pattern" else 3, table.delimiter)
    listed: list[Any] = list(zip(*edges, strict=True))
    if is_dense:
        listed = [edge for edge in listed if edge[3] != 0]
    if is_symmetric and directed:
        listed += [(line, j, i, weight) for line, i, j, weight in listed if i != j]
    edges = Edges(*([edge[k] for edge in listed] for k in range(4)))
    return build_cut(source, edges, labels, directed)
