"""Reads an instance file of any known format."""

import os
import re
import shlex
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import scipy.sparse

from jaxdg._src.base.names import FORMATS, WEIGHTED_CASCADE
from jaxdg._src.base.text import printable
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.readers import detect, marked_up, matrices, numbered, values
from jaxdg._src.readers.attributes import read_with_attributes
from jaxdg._src.readers.columns import skip_index
from jaxdg._src.readers.dialect import Rows
from jaxdg._src.readers.edge_list import read_edge_list
from jaxdg._src.readers.numbers import whole
from jaxdg._src.readers.or_library import read_or_library
from jaxdg._src.readers.source import Options, Refusal, Source, Use

_MARKS = marked_up.MARKS | {"dimacs": numbered.DIMACS}
# Two ways to skip a first line that gives a size. The second is for a file that looks like Gset's.
_SKIP_SIZE: list[dict[str, Any]] = [{"header": True}, {"format": "edges", "header": True}]
_READERS: dict[str, Callable[[Rows, Options], SetFunction]] = {
    "edges": read_edge_list,
    "table": lambda rows, _: values.read_text_table(rows),
    "or-library": lambda rows, _: read_or_library(rows),
    "gset": numbered.read_gset,
    "matrix-market": numbered.read_matrix_market,
    "metis": numbered.read_metis,
    "adjacency": matrices.read_text_matrix,
}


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

    Notes:
        **Spelling.** These read the same as a clean file: UTF-8, UTF-16 or Windows-1252, with or
        without a byte-order mark; any line ending; blank lines; lines that start with `#`, `%` or
        `//`, and comments after " # "; a title above the data; headers in any case; commas, tabs,
        semicolons, bars or spaces; decimal commas; quoted fields, also over several lines; ids from
        0, from 1 or with gaps. Text that is not Unicode is taken for Windows-1252, and `origin`
        says so. The first 200 rows decide the delimiter and the format, and a header must be among
        the first 20.

        **Edge lists.**

        - `7.0` is node 7, and `007` is a name of its own. A list cannot hold a node with no edges.
        - A header may name `source`, `target` and `weight`, or the like, in any order and among
          other columns. One further numeric column is the weight, unless it is named like a time or
          an id. Without a header, the third column is the weight.
        - An edge given twice with one weight is one edge, and so is an undirected pair given both
          ways. With different weights it is an error. Repeats in a Matrix Market file get a
          warning, as SciPy would sum them.
        - A list that calls itself directed, in a comment or a `Type` column, gets a warning. The
          two sides of a bipartite KONECT file stay apart.
        - `0,1` on a CSV file's first line is an edge. `0,1,2` is a header, as pandas writes it, if
          every other weight has a decimal point. Both get a warning, which `header` ends.

        **Matrices.** In text, an empty cell is 0 and the diagonal may hold anything. A matrix that
        is symmetric up to the rounding of its own type has its two halves averaged.

        **GML, GraphML and Pajek.**

        - The attribute `weight`, or else `value`, is the weight, and others are ignored. An edge
          without it weighs 1, with a warning. True and false count as 1 and 0.
        - Parallel edges are summed, and Pajek's relations are pooled, with a warning.
        - With both edges and arcs the graph is directed, and each edge is two arcs.
        - In GML and GraphML only the first graph is read, with a warning. A nested graph in GraphML
          joins the outer one, with a warning.

        **Refused** are a weight such as `NA`, a second graph in Pajek or Matrix Market, a nested
        graph in GML, hyperedges, Pajek's other sections, and a header whose size disagrees with the
        lines below. A size in a comment is refused if the file has fewer edges, and any other
        difference gets a warning.

        **OR-Library** files are read without their capacities. A customer pays its cheapest open
        site, or its dearest site if none is open, and f is a constant less the total cost. Sites
        count from 0.

    Example:
        >>> with open("roads.csv", "w") as file:
        ...     _ = file.write("from,to,km,toll\\nAna,Bo,2,7\\n")
        >>> f = dg.load("roads.csv", columns="from,to,km")
        >>> f.labels, f.table().tolist()
        (('Ana', 'Bo'), [0.0, 2.0, 2.0, 0.0])
    """
    return read_instance(path, Options(directed, format, header, columns, comments))[0]


def read_instance(
    path: str | os.PathLike[str], options: Options, use: Use | None = None
) -> tuple[SetFunction, Source]:
    """Returns the function, and the report of how it was read."""
    options, source, data = options.checked(), Source(Path(path).expanduser(), use or Use()), b""
    try:
        f = _read(source, data := source.read_bytes(), options)
    except Refusal as error:
        raise _with_advice(error, source, data, options) from None
    counts = ("nodes", "edges", "sites", "customers", "items", "values")
    parts = [f"{source.facts[name]:,} {name}" for name in counts if name in source.facts]
    if "directed" in source.facts:
        parts.append("directed" if source.facts["directed"] else "undirected")
    origin = "; ".join([", ".join([FORMATS[source.format], *parts]), *source.notes])
    for note in source.warnings:
        warnings.warn(printable(f"{source.path}: {note}"), stacklevel=3)
    if source.why_not_chances:
        f = f._replace(_why_not_chances=source.why_not_chances)
    return f._replace(origin=printable(f"{source.path.name}: {origin}")), source


def _read(source: Source, data: bytes, options: Options) -> SetFunction:
    """Reads a file's bytes as an array or as text, and refuses options that went unused."""
    is_binary = data.startswith((b"PK\x03\x04", b"\x93NUMPY"))
    f = (_read_array if is_binary else _read_text)(source, data, options)
    if options.directed and "directed" not in source.facts:
        raise source.error(None, f"directed is for graphs, and this is {FORMATS[source.format]}")
    if (column := source.use.column) is not None and not source.has_used_column:
        cause = f"the chance {column!r} is no number, and no column or attribute of the edges"
        raise source.error(None, f"{cause}. It may also be 'weights' or {WEIGHTED_CASCADE!r}")
    return f


def _read_array(source: Source, data: bytes, options: Options) -> SetFunction:
    array = matrices.read_binary(source, data)
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1] > 1
    is_matrix = options.format == "adjacency" or (is_square and options.format != "table")
    if is_matrix or scipy.sparse.issparse(array):
        return matrices.read_matrix(source, array, options.directed)
    return values.array_as_table(source, array)


def _read_text(source: Source, data: bytes, options: Options) -> SetFunction:
    detect.refuse_other_formats(source, data)
    source.decode(data)
    marked = (name for name, mark in _MARKS.items() if re.match(mark, source.text))
    source.format = options.format or next(marked, "")
    if source.format in marked_up.MARKS:
        return marked_up.read_marked_up(source, options)
    if source.format == "dimacs":
        return numbered.read_dimacs(source, options.directed)
    if source.format in ("", "edges") and (f := read_with_attributes(source, options)):
        return f
    rows = Rows(source, source.text, options.comments is not False)
    if not source.format:
        detect.refuse_lgl(rows)
    first = rows.head[0].fields
    source.may_open_with_size = len(first) <= 2 and None not in map(whole, first)
    source.format = source.format or (
        "edges" if options.columns else detect.by_shape(rows, options)
    )
    if source.format in ("", "edges", "table") and not options.columns:
        skip_index(rows)
    source.format = source.format or detect.by_first_numbers(rows)
    return _READERS[source.format](rows, options)


def _with_advice(error: Refusal, source: Source, data: bytes, options: Options) -> ValueError:
    """Tries each other way to read a file, and offers those that work."""
    faults = {name: _fault(source, data, options, way) for name, way in error.ways.items()}
    offers = [f"{_as_flag(error.ways[name])} for {name}" for name, x in faults.items() if not x]
    is_open = source.may_open_with_size and options.format is None and options.header is None
    has_size_reading = any(
        x.get("format") == "gset" and not faults[k] for k, x in error.ways.items()
    )
    for way in _SKIP_SIZE if is_open and not has_size_reading else ():
        if not _fault(source, data, options, way):
            offers.append(f"{_as_flag(way)} to skip the first line, if it only gives a size")
            break
    if offers:
        return ValueError(f"{error}; pass {', or '.join(offers)}")
    # If neither of two readings works, the first one's fault says more than the doubt.
    return ValueError(str(next(iter(faults.values())) if len(faults) > 1 else error))


def _fault(source: Source, data: bytes, options: Options, way: dict[str, Any]) -> Refusal | None:
    """Returns why a file does not load in this way, however any further doubt is settled."""
    try:
        _read(Source(source.path, source.use), data, options := options._replace(**way).checked())
    except Refusal as error:
        untried = (x for x in error.ways.values() if all(getattr(options, k) is None for k in x))
        return error if all(_fault(source, data, options, x) for x in untried) else None
    return None


def _as_flag(way: dict[str, Any]) -> str:
    """Writes a way to read a file both as arguments of `load` and as flags."""

    def flag(name: str, value: Any) -> str:
        if isinstance(value, str):
            return f"--{name} {shlex.quote(value)}"
        return f"--{'' if value else 'no-'}{name}"

    arguments = ", ".join(f"{name}={value!r}" for name, value in way.items())
    return f"{arguments} ({' '.join(flag(*each) for each in way.items())})"
