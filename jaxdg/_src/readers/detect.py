"""Tells a text file's format from its contents."""

import re

from jaxdg._src.readers.numbered import BANNER, PROBLEM_LINE
from jaxdg._src.readers.or_library import field_count
from jaxdg._src.readers.rows import Row, Rows, is_number, usual_width, whole
from jaxdg._src.readers.source import Source
from jaxdg._src.readers.values import is_indexed_header, is_value_header


def detect_format(source: Source, table: Rows) -> str:
    """Returns the format's name, or raises where two readings are equally good."""
    rows = table.rows
    if any(BANNER.match(line.text.strip()) for line in table.comments[:20]):
        return "matrix-market"
    if _is_dimacs(rows):
        return "dimacs"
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
