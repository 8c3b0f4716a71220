"""Reads an instance file of any known format."""

import dataclasses
import os
import warnings
from collections.abc import Sequence

from jaxdg._src.base.limits import MAX_IRREGULAR_LINES
from jaxdg._src.base.names import FORMATS
from jaxdg._src.base.text import printable
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.readers import bulk, detect, edge_list, marked_up, matrices, numbered, values
from jaxdg._src.readers.columns import without_index
from jaxdg._src.readers.metis import read_metis
from jaxdg._src.readers.options import Options
from jaxdg._src.readers.or_library import read_or_library
from jaxdg._src.readers.rows import Rows, split_rows
from jaxdg._src.readers.source import Line, Source, open_source, split_lines

_IN_BULK = ("edges", "gset", "dimacs", "matrix-market")


def load(
    path: str | os.PathLike[str],
    directed: bool | None = None,
    *,
    format: str | None = None,
    header: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    comments: bool | None = None,
) -> SetFunction:
    """Reads a graph as a `Cut`, an OR-Library file as a `FacilityLocation`, or a `Table`.

    The format is told from the contents, and the file may be compressed by gzip, bzip2 or xz. Where
    two readings are plausible, it raises and names the argument that settles it.

    Args:
        path: The file. docs/files.md describes the formats.
        directed: Whether a graph's edges are arcs, from the first node to the second. By default
            they are only if a GML, GraphML or Pajek file says so.
        format: "edges", "gset", "dimacs", "matrix-market", "metis", "adjacency", "gml", "graphml",
            "pajek", "or-library" or "table", to override.
        header: Whether an edge list has a header line.
        columns: An edge list's two ends and perhaps its weight, by name or by position from 0, as
            in "from,to,km" or [1, 2]. A third name also picks an edge attribute as the weight.
        comments: Whether `#`, `%` and `//` start comments.

    Returns:
        The function. Its `labels` are the file's node names, and its `origin` says what was read,
        dropped and merged.

    Raises:
        ValueError: With the line and the cause, if the file is damaged or ambiguous.

    Warns:
        UserWarning: Of whatever was merged, ignored or assumed in a way that could change f.

    Example:
        >>> with open("roads.csv", "w") as file:
        ...     _ = file.write("from,to,km,toll\\nAna,Bo,2,7\\n")
        >>> f = dg.load("roads.csv", columns="from,to,km")
        >>> f.labels, f.table().tolist()
        (('Ana', 'Bo'), [0.0, 2.0, 2.0, 0.0])
    """
    return read_instance(path, Options(directed, format, header, columns, comments))[0]


def read_instance(path: str | os.PathLike[str], options: Options) -> tuple[SetFunction, Source]:
    """Returns the function, and the report of how it was read."""
    options, source = options.checked(), open_source(path)
    f = _read(source, source.read_bytes(), options)
    if options.directed and "directed" not in source.facts:
        raise source.error(None, f"directed is for graphs, and this is {FORMATS[source.format]}")
    counts = ("nodes", "edges", "sites", "customers", "items", "values")
    parts = [f"{source.facts[name]:,} {name}" for name in counts if name in source.facts]
    if "directed" in source.facts:
        parts.append("directed" if source.facts["directed"] else "undirected")
    origin = "; ".join([", ".join([FORMATS[source.format], *parts]), *source.notes])
    for note in source.warnings:
        warnings.warn(printable(f"{source.path}: {note}"), stacklevel=3)
    return f._replace(origin=printable(f"{source.path.name}: {origin}")), source


def _read(source: Source, data: bytes, options: Options) -> SetFunction:
    if data.startswith(b"PK\x03\x04") and not isinstance(
        data := matrices.open_archive(source, data), bytes
    ):
        return matrices.read_matrix(source, data, options.directed)
    if data.startswith(values.NUMPY_MARK):
        array = values.read_numpy(source, data)
        is_square = array.ndim == 2 and array.shape[0] == array.shape[1] > 1
        if options.format == "adjacency" or (is_square and options.format != "table"):
            return matrices.read_matrix(source, array, options.directed)
        return values.array_as_table(source, array)
    detect.refuse_other_formats(source, data[: bulk.HEAD])
    if len(data) >= bulk.SMALLEST and (f := _in_bulk(source, data, options)):
        return f
    if (count := max(data.count(b"\n"), data.count(b"\r"))) > MAX_IRREGULAR_LINES:
        raise source.error(
            None,
            f"{count:,} lines is past the limit of {MAX_IRREGULAR_LINES:,} for a file that must be "
            "read line by line: save the graph as UTF-8, with one delimiter, the same number of "
            "fields on every line, decimal points, and comments only at the top",
        )
    text = source.decode(data)
    marked = (name for name, mark in marked_up.MARKS.items() if mark.match(text[: bulk.HEAD]))
    source.format = options.format or next(marked, "")
    if source.format in marked_up.MARKS:
        return marked_up.read_marked_up(source, text, options)
    table, lines, options = _rows(source, text, options)
    if source.format == "edges":
        return edge_list.read_edge_list(source, table, options)
    if source.format == "adjacency":
        return matrices.read_text_matrix(source, table, options.directed)
    if source.format == "or-library":
        return read_or_library(source, table)
    if source.format == "table":
        if table.delimiter == "," and values.is_one_column(table.rows):
            lines = [line._replace(text=line.text.rstrip(",")) for line in lines]
            table = split_rows(source, lines, None)  # Its commas mark decimals.
        return values.read_text_table(source, table.rows, table.delimiter)
    read = read_metis if source.format == "metis" else numbered.read_numbered
    return read(source, table, bool(options.directed))


def _rows(source: Source, text: str, options: Options) -> tuple[Rows, list[Line], Options]:
    """Splits the text, and settles its format."""
    lines = numbered.without_dimacs_comments(split_lines(text))
    if options.format in (None, "edges") and (
        plain := edge_list.without_attributes(source, lines, options)
    ):
        source.format, options = (
            "edges",
            options._replace(header=False, columns=(0, 1, 2), format="edges"),
        )
        return split_rows(source, plain, "\t", comments=False)._replace(skipped=-1), plain, options
    table = split_rows(source, lines, comments=options.comments is not False)
    if not table.rows:
        raise source.error(None, "the file holds no data")
    source.format = options.format or (
        "edges" if options.columns else detect.by_shape(source, table, options)
    )
    if source.format in ("", "edges", "table") and not options.columns:
        table = without_index(source, table)
    source.format = source.format or detect.detect_format(source, table)
    return table, lines, options


def _in_bulk(source: Source, data: bytes, options: Options) -> SetFunction | None:
    """Tries the quick reader. Any doubt about the head is left to the other, which sees it all."""
    trial = dataclasses.replace(source, notes=[*source.notes], warnings=[*source.warnings])
    head = data[: data.rfind(b"\n", 0, bulk.HEAD) + 1]
    try:
        text = trial.decode(head)
        if (
            trial.notes != source.notes
            or b"\0" in head
            or b"\r\r" in head
            or head.count(b"\r") > head.count(b"\n")
        ):
            return None
        if any(mark.match(text) for mark in marked_up.MARKS.values()):
            return None
        table, _, options = _rows(trial, text, options)
        if trial.format == "edges":
            edge_list.layout_of(dataclasses.replace(trial, notes=[], warnings=[]), table, options)
    except ValueError as error:
        if "past the limit" in str(error) or "what pandas calls" in str(error):
            raise
        return None
    if trial.format not in _IN_BULK or table.skipped < 0:
        return None
    if f := bulk.read_bulk(trial, data, table, options):
        vars(source).update(vars(trial))
    return f
