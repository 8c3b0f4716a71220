"""Reads an instance file of any known format."""

import os

from jaxdg._src.base import checks
from jaxdg._src.base.names import FORMATS
from jaxdg._src.base.text import printable
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.readers import numbered, values
from jaxdg._src.readers.detect import detect_format
from jaxdg._src.readers.edge_list import read_edge_list
from jaxdg._src.readers.or_library import read_or_library
from jaxdg._src.readers.rows import split_rows
from jaxdg._src.readers.source import Source, open_source, split_lines

_GRAPH_READERS = {
    "gset": numbered.read_gset,
    "dimacs": numbered.read_dimacs,
    "matrix-market": numbered.read_matrix_market,
}


def load(
    path: str | os.PathLike[str],
    directed: bool = False,
    *,
    format: str | None = None,
    header: bool | None = None,
) -> SetFunction:
    """Reads a graph as a `Cut`, an OR-Library file as a `FacilityLocation`, or a `Table`.

    The format is told from the contents, and the file may be gzipped. The function's `labels` are
    the file's node names, and its `origin` says what was read, dropped and merged.

    Args:
        path: The file. docs/files.md describes the formats.
        directed: Whether a graph's edges are arcs, from the first node to the second.
        format: "gset", "dimacs", "matrix-market", "edges", "or-library" or "table", to override.
        header: Whether an edge list has a header line, where that cannot be told.

    Raises:
        ValueError: With the line and the cause, if the file is damaged or ambiguous.
    """
    return read_instance(path, directed, format, header)[0]


def read_instance(
    path: str | os.PathLike[str], directed: bool, format: str | None, header: bool | None
) -> tuple[SetFunction, Source]:
    """Returns the function, and the report of how it was read."""
    if format is not None:
        checks.one_of("format", format, FORMATS)
    source = open_source(path)
    f = _read(source, bool(directed), format, header)
    if directed and "directed" not in source.facts:
        raise source.error(None, f"directed is for graphs, and this is {FORMATS[source.format]}")
    counts = ("nodes", "edges", "sites", "customers", "items", "values")
    parts = [f"{source.facts[name]:,} {name}" for name in counts if name in source.facts]
    parts += ["directed" if directed else "undirected"] * ("directed" in source.facts)
    origin = "; ".join([", ".join([FORMATS[source.format], *parts]), *source.notes])
    return f._replace(origin=printable(f"{source.path.name}: {origin}")), source


def _read(source: Source, directed: bool, format: str | None, header: bool | None) -> SetFunction:
    data = source.read_bytes()
    if data.startswith(values.NUMPY_MARK) and format in (None, "table"):
        source.format = "table"
        return values.read_numpy(source, data)
    lines = numbered.without_dimacs_comments(split_lines(source.decode(data)))
    table = split_rows(source, lines)
    if not table.rows:
        raise source.error(None, "the file holds no data")
    source.format = format or detect_format(source, table)
    if source.format == "edges":
        return read_edge_list(source, table, directed, header, format is not None)
    if source.format == "or-library":
        return read_or_library(source, table)
    if source.format == "table":
        if table.delimiter == "," and values.is_one_column(table.rows):
            lines = [line._replace(text=line.text.rstrip(",")) for line in lines]
            table = split_rows(source, lines, None)  # Its commas mark decimals.
        return values.read_text_table(source, table.rows, table.delimiter)
    return _GRAPH_READERS[source.format](source, table, directed)
