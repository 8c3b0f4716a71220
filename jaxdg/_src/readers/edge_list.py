"""Edge lists: SNAP, KONECT, NetworkX, CSV and TSV, with numbers or names as nodes."""

import csv
import re
from typing import Any

import numpy as np

from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers import columns
from jaxdg._src.readers.body import Body
from jaxdg._src.readers.columns import Layout
from jaxdg._src.readers.dialect import Rows
from jaxdg._src.readers.edges import Edges, build_cut, check_direction, check_size
from jaxdg._src.readers.nodes import read_nodes
from jaxdg._src.readers.numbers import is_number, whole
from jaxdg._src.readers.source import Options

_UNIX_TIMES = ((3e8, 4.2e9), (3e11, 4.2e12))  # From 1979 to 2103, in seconds and in milliseconds.
# A comment that says so of the graph: "Directed", "directed: true" or "Directed weighted graph".
_DIRECTION = re.compile(
    r"^[#%/\s]+((?:un)?directed)"
    r"(?=\s*(?:$|[,.;(]|[:=]\s*(?:true|yes|1)\b)|\s+(?:\w+\s+)?(?:\w*graph|network|edge|arc|link))"
)


def read_edge_list(rows: Rows, options: Options, form: str = "") -> Cut:
    """Reads `node node [weight]` rows. `form` is what messages call a row."""
    source, layout = rows.source, columns.find_layout(rows, options)
    if layout.start == len(rows.head):
        raise source.error(rows.head[-1].number, "no edges follow the header")
    rows.note_titles(layout.start)
    used = columns.with_chances(rows, layout) or layout.columns or _unnamed_columns(rows, layout)
    if options.comments is None:
        _refuse_edges_as_comments(rows, layout, used)
    usual = f"{layout.width} fields, as {'in the header' if layout.header else 'on most lines'}"
    body = Body(rows, layout.start, layout.width, form or usual, name_columns=used[:2])
    body.require_filled(used)
    weights = body.numbers(used[2], "weight") if used[2:] else None
    if not layout.columns:
        _refuse_other_readings(body, layout, weights, options)
    is_bipartite = columns.konect_kind(rows) == "bip"
    tails, heads, labels = read_nodes(body, used[:2], layout.header, is_bipartite, options)
    _check_claims(body, layout, len(labels), options.directed)
    del body.frame  # Sorting needs its memory.
    edges = Edges(tails, heads, weights, body.line_of)
    return build_cut(source, edges, labels, bool(options.directed))


def _unnamed_columns(rows: Rows, layout: Layout) -> list[int]:
    """Returns the columns to use where no header names them: `node node [weight]`."""
    if layout.width not in (2, 3):
        line = min(rows.head[layout.start :], key=lambda x: len(x.fields) != layout.width).number
        form = "'node node [weight]', or a header that names source and target"
        is_square = rows.count - layout.start in (layout.width - 1, layout.width)
        # Four columns are often edges with a weight and a time, even in four rows.
        is_like_a_matrix = is_square and (layout.header or layout.width > 4)
        has_row_labels = len(set(map(is_number, rows.head[-1].fields[:2]))) > 1
        ways = (
            {} if is_like_a_matrix or has_row_labels else {"the first three": {"columns": "0,1,2"}}
        )
        raise rows.source.expected(line, form, ways)
    words = columns.words_of(layout.header)
    if [bool(columns.NOT_WEIGHT.search(word)) for word in words] == [False, False, True]:
        rows.source.warn(f"column {layout.header[2]!r} ignored, so every edge weighs 1")
        return [0, 1]
    return list(range(layout.width))


def _is_index(column: Any) -> bool:
    """Tells whether a column counts the rows from 0, as an index does."""
    is_begun = column is not None and len(column) > 1 and column[0] == 0
    return is_begun and (np.diff(column) == 1).all()


def _refuse_other_readings(body: Body, layout: Layout, weights: Any, options: Options) -> None:
    """Raises if columns that nothing names could well be an index, times or a file's size."""
    source, head, start = body.source, body.rows.head, layout.start
    line, first, second = head[start].number, *map(body.whole_numbers, (0, 1))
    if options.format is None and body.rows.delimiter is None and not layout.header:
        _refuse_size_line(body, first, second, weights)
    if options.format is None and options.header is None and weights is None and not start:
        _check_for_counts(body)
    if weights is None:
        seconds = [x.fields[1] for x in head[start:] if "." not in x.fields[0]]
        has_decimals = all(map(is_number, seconds)) and any("." in x for x in seconds)
        if _is_index(first) and has_decimals and options.format is None:
            ways = {"edges": {"format": "edges"}, "values": {"format": "table"}}
            raise source.error(line, "these could be edges, or values with their index", ways)
        return
    if start and len(head[start - 1].fields) == 2 and _is_index(weights):
        cause = "a column with no name counts the rows, as an index does"
        raise source.error(line, cause, {"the other two": {"columns": "0,1"}})
    if (weights != np.floor(weights)).any():
        return
    ways = {"weighted edges": {"columns": "0,1,2"}}
    if any(low <= weights.min() and weights.max() < high for low, high in _UNIX_TIMES):
        ways["times, which are left out"] = {"columns": "0,1"}
        raise source.error(line, "the third column could be weights, or times", ways)
    word = [*columns.words_of(layout.header), "?"][0]
    is_named = bool(columns.INDEX.fullmatch(word)) or word == "id"
    if (_is_index(first) and not start) or (
        is_named and first is not None and body.frame[0].is_unique
    ):
        # A path or a ring counts in its first column too, with each next node in the second.
        is_path = second is not None and not is_named and (second == first + 1)[:-1].all()
        if not is_path or (weights == second + 1).all():
            ways["an index"] = {"columns": "1,2"}
            raise source.error(line, "the first column could be nodes, or an index", ways)
        source.warn("the first column counts from 0, and is read as nodes, not as an index")


def _refuse_size_line(body: Body, first: Any, second: Any, weights: Any) -> None:
    """Raises if the first row could give the number of nodes, and of the rows below it."""
    if first is None or second is None or first[0] < max(2, first.max(), second[1:].max(initial=0)):
        return
    nodes, count, rest = first[0], second[0], len(body) - 1
    size = "a header 'nodes edges'" + (" of a truncated file" if count > rest else "")
    other = "gset"
    is_size = count == rest or (count > max(rest, nodes + 1) and weights is None)
    if weights is not None and count == nodes and weights[0] >= rest > 0:
        size, other, is_size = "a Matrix Market size with no banner above", "matrix-market", True
    if is_size and (weights is None or weights[0].is_integer()):
        line, ways = body.line_of(0), {"an edge": {"format": "edges"}, "a size": {"format": other}}
        cause = f"{body.source.quoted(line)} could be an edge, or {size}"
        raise body.source.error(line, cause, ways)


def _check_for_counts(body: Body) -> None:
    """Raises or warns if the first row counts the nodes and the rows below, whatever their ids."""
    counts = [whole(x) for x in body.rows.head[0].fields]
    if len(counts) != 2 or counts[0] is None or counts[1] != len(body) - 1:
        return
    names = [np.asarray(texts, object)[places] for places, texts in map(body.texts, (0, 1))]
    own, below = {x[0] for x in names}, {name for x in names for name in x[1:]}
    doubt = f"{body.source.quoted(body.line_of(0))} could be an edge, or a header 'nodes edges'"
    if counts[0] >= len(below) > 0 and own.isdisjoint(below):
        raise body.source.error(body.line_of(0), doubt, {"an edge": {"format": "edges"}})
    if counts[0] == len(below):
        body.source.warn(f"{doubt}, and is read as an edge: see --header")


def _refuse_edges_as_comments(rows: Rows, layout: Layout, used: list[int]) -> None:
    """Raises at a comment that has the form of the file's edges."""
    if all(is_number(x) for k in used[:2] for x in rows.head[-1].fields[k : k + 1]):
        return
    for number, text in rows.comments.items():
        cells = (
            next(csv.reader([text], delimiter=rows.delimiter)) if rows.delimiter else text.split()
        )
        fields = [x.strip(' "') for x in cells][rows.skipped :]
        is_like = len(fields) == layout.width and all(is_number(fields[k]) for k in used[2:])
        opening = "[#%]|//" if rows.delimiter else "[#%]"
        if is_like and re.match(rf'(?i)"?(?!#(source|src|from))({opening})[^\s#%/]', text):
            ways = {"a comment": {"comments": True}, "an edge": {"comments": False}}
            cause = f"this could be a comment or an edge from {fields[0]!r}"
            raise rows.source.error(number, cause, ways)


def _check_claims(body: Body, layout: Layout, nodes: int, directed: bool | None) -> None:
    """Holds the edges to what comments and other columns say of their number and direction."""
    source, konect = body.source, columns.konect_kind(body.rows)
    kinds = {"directed" if konect == "asym" else "undirected"} if konect else set()
    for k, word in enumerate(columns.words_of(layout.header)):
        if word in ("type", "direction"):  # As Gephi writes it.
            kinds.update(text.lower() for text in body.texts(k)[1])
    for number, text in body.rows.comments.items():
        kinds.update(_DIRECTION.findall(text.lower()))
        if claim := re.search(r"nodes:\s*(\d{1,30})\s+edges:\s*(\d{1,30})", text.lower()):
            their_nodes, their_edges = map(int, claim.groups())
        elif konect and number <= 2 and re.fullmatch(r"%(\s*\b\d{1,30}){3}", text):
            their_edges, *sides = map(int, text[1:].split())
            their_nodes = sum(sides) if konect == "bip" else max(sides)
        else:
            continue
        check_size(source, number, their_nodes)
        promise = f"the comment on line {number} promises"
        if len(body) < their_edges:
            cause = f"the file is truncated: it ends after {len(body):,} edges, and {promise}"
            raise source.error(body.line_of(len(body) - 1), f"{cause} {their_edges:,}")
        if len(body) not in (their_edges, 2 * their_edges):  # It may list each both ways.
            source.warn(f"{promise} {their_edges:,} edges, and {len(body):,} are listed")
        if nodes != their_nodes:
            source.warn(f"{promise} {their_nodes:,} nodes, and the edges join {nodes:,}")
    for kind in sorted(kinds & {"directed", "undirected"}):
        check_direction(source, kind == "directed", directed)
