"""Tells a text file's format from its head."""

import bisect
import dataclasses
import itertools
import re
from copy import copy

import numpy as np

from jaxdg._src.readers.columns import konect_kind, named_ends
from jaxdg._src.readers.dialect import HEAD, TOP, Rows, usual_width
from jaxdg._src.readers.matrices import find_square
from jaxdg._src.readers.numbered import BANNER, read_metis
from jaxdg._src.readers.numbers import is_number, whole
from jaxdg._src.readers.source import Options, Source
from jaxdg._src.readers.values import is_indexed_header, is_value_header

_MOST_COLUMNS = 3  # Of an edge list with no header.
_NOT_READ = "which is not read: save the graph as a CSV edge list or as GraphML"
_OTHERS = {
    "Parquet": rb"PAR1",
    "Feather or Arrow": rb"ARROW1|FEA1",
    "HDF5": rb"\x89HDF",
    "MATLAB": rb"MATLAB \d",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an Excel 97 spreadsheet": rb"\xd0\xcf\x11\xe0",
    "R data": rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "GEXF": rb"(?s)\W*<.{0,2000}?gexf[\s>]",
    "HTML": rb"(?i)\W*<(!doctype )?html",
    "JSON": rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])',
    "Graphviz DOT": rb'(?i)\s*(strict\s+)?(di)?graph\s*("[^"]*"|\w*)\s*\{\s',
    "graph6 or sparse6": rb">>(di)?(graph|sparse)6<<",
    "LEDA": rb"(#[^\n]*\n)*LEDA\.GRAPH",
    "a NetworkX adjacency list": rb"#[^\n]*\n# GMT ",
}


def refuse_other_formats(source: Source, head: bytes) -> None:
    """Names a format that is known and not read."""
    for name, mark in _OTHERS.items():
        if re.match(mark, head):
            raise source.error(None, f"this is {name}, {_NOT_READ}")


def refuse_lgl(rows: Rows) -> None:
    """Raises at LGL, in which a line `# node` is followed by that node's neighbours."""
    marks = {line: re.fullmatch(r"#\s+(\S+)", text.strip()) for line, text in rows.comments.items()}
    nodes = {line: mark[1] for line, mark in marks.items() if mark}
    if not nodes or len(nodes) < len(marks) or min(nodes) > rows.head[0].number:
        return
    if any(len(row.fields) > 2 for row in rows.head):
        return
    starts = sorted(nodes)
    edges = [(nodes[starts[bisect.bisect(starts, x.number) - 1]], x.fields[0]) for x in rows.head]
    # A list of edges may be grouped under such comments too, but its rows then start with the node.
    has_loops = any(node == neighbour for node, neighbour in edges)
    is_linked = not {neighbour for _, neighbour in edges}.isdisjoint(nodes.values())
    is_named = ".lgl" in rows.source.path.suffixes
    if not (is_named or (is_linked and not has_loops)):
        return
    seconds = {x for row in rows.head for x in row.fields[1:]}
    if not is_named and not seconds.isdisjoint(itertools.chain(*edges)):  # They are nodes too.
        rows.source.warn("this is read as edges between comments, but could be LGL, with weights")
        return
    form = "edges" if len(rows.head[0].fields) == 2 else "table"
    ways = {"a file in which # only starts comments": {"format": form}}
    raise rows.source.error(None, f"this looks like LGL, {_NOT_READ}", ways)


def by_shape(rows: Rows, options: Options) -> str:
    """Returns the name of a format that a mark or the whole file's shape shows, or else ""."""
    if any(map(BANNER.match, rows.comments.values())):
        return "matrix-market"
    if konect_kind(rows):
        return "edges"
    if _is_metis(rows):
        return "metis"
    return "adjacency" if options.header is None and _is_matrix(rows) else ""


def _is_matrix(rows: Rows) -> bool:
    """Tells whether the rows are an adjacency matrix, and raises if they could be edges too."""
    if (square := find_square(rows, None)) is None or square.size < 2:
        return False
    labels, corner, below = square.labels or [], square.corner(rows), rows.head[square.start :]
    is_large, line = square.size > _MOST_COLUMNS, below[0].number
    is_matched = square.has_row_labels and {row.fields[0] for row in below} <= set(labels)
    if is_matched and (is_large or (labels[0] != "0" and not np.isnan(corner).all())):
        return True
    if np.isnan(corner[~np.eye(len(corner), dtype=bool)]).any() or named_ends(labels):
        return False
    sides = [row.fields[0] for row in below]
    if square.has_row_labels and not (is_large or is_matched or all(map(is_number, sides))):
        return any(x in labels and not is_number(x) for x in sides)
    is_hollow = not np.nan_to_num(corner.diagonal()).any()
    is_like_a_graph = is_hollow or (square.size > 2 and (corner == corner.T).all())
    if is_large == is_like_a_graph:
        return is_large
    loops = " with self-loops" if is_large else ""
    cause = f"this could be a list of edges, or an adjacency matrix{loops}"
    edges = {"columns": "0,1,2"} if is_large else {"format": "edges"}
    ways = {} if is_large and square.has_row_labels else {"edges": edges}
    raise rows.source.error(line, cause, ways | {"a matrix": {"format": "adjacency"}})


def _is_metis(rows: Rows) -> bool:
    """Tells METIS by its lists, which mirror each other. A ring's could be edges too."""
    header, *below = rows.head
    is_named = bool({".graph", ".metis"} & set(rows.source.path.suffixes))
    widths, nodes = {len(row.fields) for row in below}, whole(header.fields[0]) or 0
    claims_to_be = is_named and len(widths) > 1 and all(map(is_number, header.fields))
    most_lines = header.number + nodes + len(rows.comments)
    if not claims_to_be and (
        not nodes or rows.text.rstrip(rows.padding).count(b"\n") >= most_lines
    ):
        return False
    trial = copy(rows)
    trial.source = dataclasses.replace(rows.source, notes=[], warnings=[])
    try:
        read_metis(trial, Options(directed=True))
    except ValueError:
        return claims_to_be
    could_be_edges = widths == {2} or (widths == {3} and whole(header.fields[1]) == rows.count - 1)
    if could_be_edges and not is_named:
        ways = {
            "neighbours": {"format": "metis"},
            "edges below a header of their size": {"format": "gset"},
        }
        cause = "the lines below could be edges, or each node's neighbours"
        raise rows.source.error(header.number, cause, ways | {"edges": {"format": "edges"}})
    return True


def by_first_numbers(rows: Rows) -> str:
    """Returns a format's name from the first numeric rows, where no mark or shape shows one."""
    if rows.header is not None:
        return "edges"
    start = rows.first_of_numbers()
    top = rows.head[: 1 if start is None and len(rows.head) == 1 else start or 0]
    if top and named_ends(top[-1].fields) and (rows.delimiter or len(top[-1].fields) == 2):
        return "edges"
    if any(is_indexed_header(row) or is_value_header(row) for row in top):
        return "table"
    if start is None:
        return "edges"
    first, *rest = rows.head[start:]
    widths = [len(row.fields) for row in (first, *rest)]
    if not rest and widths[0] not in (2, 3) and not (top and len(top[-1].fields) > _MOST_COLUMNS):
        return "table"
    # A column with decimal commas has lines of one field and of two, and 2**d of them.
    is_decimal = rows.delimiter == "," and max(widths) == 2 and widths.count(1) > 1
    is_decimal = is_decimal and (rows.count - start).bit_count() == 1
    if is_decimal or usual_width([first, *rest]) == 1 == widths[0]:
        return "table"
    counts = [count for count in map(whole, first.fields) if count is not None]
    if len(counts) == widths[0] == 3 and counts[0] == counts[1] and set(widths[1:]) == {2}:
        return "matrix-market"  # With no banner.
    if not len(counts) == widths[0] == 2:
        return "edges"
    if _is_or_library(rows, start, *counts):
        return "or-library"
    # Under a header of column names, it is an edge list whose first weight is missing.
    is_headed = top and len(top[-1].fields) == 3 and rows.delimiter
    return "gset" if usual_width(rest) == 3 and not is_headed else "edges"


def _is_or_library(rows: Rows, start: int, sites: int, customers: int) -> bool:
    if not sites or (sites > HEAD - TOP and sites * max(customers, HEAD) > len(rows.text)):
        return False
    below = itertools.islice(rows, start + 1, start + sites + HEAD)
    rest = [row.fields[rows.skipped :] for row in below]
    site_rows, later = rest[:sites], rest[sites:]
    if not site_rows or any(len(fields) != 2 for fields in site_rows):
        return False
    if not later:  # Only a truncated file ends here. Its costs look like "7500." or "7500.5".
        return all(whole(cost) is None and is_number(cost) for _, cost in site_rows)
    is_complete = sum(map(len, later)) == customers * (1 + sites)
    starts_customer = len(later[0]) in (1, sites + 1) and len(later[0]) != 2
    return starts_customer and (is_complete or sum(len(fields) != 2 for fields in later) > 1)
