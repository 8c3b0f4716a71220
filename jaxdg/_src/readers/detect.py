"""Tells a text file's format from its contents."""

import dataclasses
import re

from jaxdg._src.readers.columns import ends_named, is_konect
from jaxdg._src.readers.matrices import find_square, looks_like_a_graph
from jaxdg._src.readers.metis import metis_edges
from jaxdg._src.readers.numbered import BANNER, PROBLEM_LINE
from jaxdg._src.readers.options import Options
from jaxdg._src.readers.or_library import field_count
from jaxdg._src.readers.rows import Row, Rows, is_number, usual_width, whole
from jaxdg._src.readers.source import Source
from jaxdg._src.readers.values import is_indexed_header, is_value_header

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
            raise source.error(
                None,
                f"this is {name}, which is not read: save the graph as a CSV edge list or as "
                "GraphML",
            )


def by_shape(source: Source, table: Rows, options: Options) -> str:
    """Returns the name of a format that a mark or the whole file's shape shows, or else ""."""
    if any(BANNER.match(line.text.strip()) for line in table.comments[:20]):
        return "matrix-market"
    if is_konect(table):
        return "edges"
    if _is_dimacs(table.rows):
        return "dimacs"
    if _is_metis(source, table):
        return "metis"
    if options.header is None and (square := find_square(table)) and len(square.rows) > 1:
        is_named = square.has_both_labels and square.labels[0] != "0"  # type: ignore[index]
        if is_named or (
            len(square.rows) > 3 and (square.has_both_labels or looks_like_a_graph(square))
        ):
            return "adjacency"
        is_headed = square.labels and ends_named(square.labels)
        if looks_like_a_graph(square) and not is_headed:
            raise source.error(
                square.rows[0].number,
                "this could be a list of edges, or an adjacency matrix: say which with "
                "format='edges' or 'adjacency' (--format)",
            )
        if len(square.rows) > 3 and not is_headed:
            raise source.error(
                square.rows[0].number,
                "this could be edges with further columns, or a matrix with self-loops: pass "
                "columns='0,1,2' (--columns), or format='adjacency' (--format)",
            )
    return ""


def _is_metis(source: Source, table: Rows) -> bool:
    """Tells METIS by its lists, which mirror each other. A ring's could be edges too."""
    header, *rows = table.rows
    is_named = bool({".graph", ".metis"} & set(source.path.suffixes))
    widths = {len(x.fields) for x in rows}
    try:
        metis_edges(dataclasses.replace(source, notes=[]), table)
    except ValueError:
        if is_named and len(widths) > 1 and all(map(is_number, header.fields)):
            raise
        return False
    could_be_edges = widths == {2} or (widths == {3} and whole(header.fields[1]) == len(rows))
    if could_be_edges and not is_named:
        raise source.error(
            header.number,
            "the lines below could be edges, or each node's neighbours: say which with "
            "format='metis', 'gset' or 'edges' (--format)",
        )
    return True


def detect_format(source: Source, table: Rows) -> str:
    """Returns the name of any other format, or raises where two readings are equally good."""
    rows = table.rows
    if table.has_header:
        return "edges"
    start = next((k for k, row in enumerate(rows[:20]) if all(map(is_number, row.fields))), None)
    if start is None:
        return "edges"
    top, (first, *rest) = rows[:start], rows[start:]
    if _is_table(top, first, rest, table.delimiter):
        return "table"
    counts = [whole(field) for field in first.fields]
    if len(counts) != 2 or counts[0] is None or counts[1] is None:
        return "edges"
    if _is_or_library(counts[0], counts[1], rest):
        return "or-library"
    if usual_width(rest) == 3:
        # Under a header of column names, it is an edge list whose first weight is missing.
        return "edges" if top and len(top[-1].fields) == 3 and table.delimiter else "gset"
    if table.delimiter is None and _could_be_header(counts[0], counts[1], rest):
        raise source.error(
            first.number,
            f"'{counts[0]} {counts[1]}' could be an edge, or a header 'nodes edges'"
            f"{' of a truncated file' * (counts[1] > len(rest))}: say which with "
            "format='edges' or 'gset' (--format)",
        )
    return "edges"


def _is_dimacs(rows: list[Row]) -> bool:
    lines = [" ".join(row.fields).lower() for row in rows[:1000]]
    if any(PROBLEM_LINE.match(line) for line in lines):
        return True
    return all(re.fullmatch(r"c\b.*|e \d+ \d+( \S+)?", line) for line in lines) and any(
        len(row.fields) > 2 for row in rows
    )


def _is_table(top: list[Row], first: Row, rest: list[Row], delimiter: str | None) -> bool:
    if any(is_indexed_header(row) or is_value_header(row) for row in top):
        return True
    if not rest:
        return len(first.fields) not in (2, 3) and not (top and len(top[-1].fields) > 3)
    widths = [len(row.fields) for row in (first, *rest)]
    # A column with decimal commas has lines of one field and of two, and 2**d of them.
    is_decimal = delimiter == "," and max(widths) == 2 and len(widths).bit_count() == 1
    return usual_width([first, *rest]) == 1 == widths[0] or (is_decimal and widths.count(1) > 1)


def _is_or_library(sites: int, customers: int, rest: list[Row]) -> bool:
    site_rows, later = rest[:sites], rest[sites:]
    if not site_rows or any(len(row.fields) != 2 for row in site_rows):
        return False
    if not later:  # Only a truncated file ends here. Its costs look like "7500." or "7500.5".
        return all(whole(row.fields[1]) is None and is_number(row.fields[1]) for row in site_rows)
    fields = 2 + sum(len(row.fields) for row in rest)
    starts_customer = len(later[0].fields) in (1, sites + 1) and len(later[0].fields) != 2
    uneven = sum(len(row.fields) != 2 for row in later) > 1
    return starts_customer and (fields == field_count(sites, customers) or uneven)


def _could_be_header(nodes: int, edges: int, rest: list[Row]) -> bool:
    ids = [whole(field) for row in rest for field in row.fields[:2]]
    fits = all(node is not None and node <= nodes for node in ids)
    return fits and nodes > 1 and (edges == len(rest) or edges > max(len(rest), nodes + 1))
