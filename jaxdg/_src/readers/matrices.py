"""Adjacency matrices: as text, as NumPy arrays, and as SciPy's sparse files."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxdg._src.base.limits import MAX_FILE_BYTES
from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.rows import Row, Rows, is_number, note_skipped, read_numbers
from jaxdg._src.readers.source import Source

_TRUTH = {"true": "1", "false": "0", "": "0"}


class Square(NamedTuple):
    """The part of a text file that has the shape of a matrix."""

    titles: list[Row]
    rows: list[Row]  # Without their labels.
    labels: list[str] | None
    has_both_labels: bool = False


def find_square(table: Rows) -> Square | None:
    """Returns the file as a matrix, with any labels above and beside it, if it has that shape."""
    width = len(table.rows[-1].fields)
    top = next(k for k, row in enumerate(table.rows) if len(row.fields) >= width - 1)
    titles, (first, *rest) = table.rows[:top], table.rows[top:]
    found = None
    names = first.fields[1 - width :]
    has_corner = len(first.fields) < width or not is_number(first.fields[0])
    if (
        has_corner
        and len(rest) == width - 1
        and sorted(row.fields[0] for row in rest) == sorted(names)
    ):
        rows = sorted(rest, key=lambda row: names.index(row.fields[0]))
        found = Square(titles, [Row(n, fields[1:]) for n, fields in rows], names, True)
    elif len(rest) == width and len(first.fields) == width:
        is_counting = first.fields == list(map(str, range(width)))
        found = (
            Square(titles, rest, first.fields)
            if is_counting or not any(map(is_number, first.fields))
            else None
        )
    elif len(rest) == width and first.fields[:1] != [""]:
        found = Square([*titles, first], rest, None) if not is_number(first.fields[0]) else None
    elif len(rest) == width - 1:
        found = Square(titles, [first, *rest], None)
    if found is None or any(len(row.fields) != len(found.rows) for row in found.rows):
        return None
    cells = (field for row in found.rows for field in row.fields)
    return found if all(is_number(x) or x.lower() in _TRUTH for x in cells) else None


def looks_like_a_graph(square: Square) -> bool:
    """Tells whether a matrix has a zero diagonal or, unless it is tiny, is symmetric."""
    cells = [
        [_TRUTH.get(x.lower(), x).replace(",", ".").replace("−", "-") for x in row.fields]
        for row in square.rows
    ]
    matrix = np.array(cells, float)
    return not matrix.diagonal().any() or (len(matrix) > 2 and (matrix == matrix.T).all())


def read_text_matrix(source: Source, table: Rows, directed: bool | None) -> Cut:
    """Reads a square of numbers."""
    if (square := find_square(table)) is None:
        raise source.error(None, "expected a square matrix of numbers, with or without labels")
    if square.titles:
        note_skipped(source, square.titles)
    cells = ((n, _TRUTH.get(x.lower(), x)) for n, fields in square.rows for x in fields)
    matrix = np.reshape(
        read_numbers(source, cells, "weight", table.delimiter), (len(square.rows), -1)
    )
    if square.labels and len(set(square.labels)) < len(square.labels):
        raise source.error(None, "two nodes of the matrix have the same label")
    return read_matrix(source, matrix, directed, square.labels, [row.number for row in square.rows])


def read_matrix(
    source: Source,
    matrix: Any,
    directed: bool | None,
    labels: Sequence[str] | None = None,
    lines: Any = None,
) -> Cut:
    """Reads a dense or sparse adjacency matrix, whose entry (i, j) is the arc from i to j."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise source.error(
            None, f"a graph's matrix is square and real, not {matrix.dtype} of shape {matrix.shape}"
        )
    check_size(source, None, d := matrix.shape[0])
    source.format, matrix = "adjacency", scipy.sparse.csr_array(matrix.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not directed and np.isfinite(matrix.data).all() and (skew := abs(matrix - matrix.T)).nnz:
        if skew.max() <= 1e-12 * abs(matrix).max():
            matrix = (matrix + matrix.T) / 2
        elif directed is None:
            raise source.error(
                None,
                "the matrix is not symmetric, so it could be of arcs, or one half of an undirected "
                "graph: pass directed=True or False (--directed, --no-directed)",
            )
    entries = matrix.tocoo()
    where = np.zeros(d, int) if lines is None else np.array(lines)
    edges = Edges(where[entries.row], entries.row, entries.col, entries.data)
    return build_cut(
        source, edges, labels or list(map(str, range(d))), bool(directed), is_matrix=True
    )


def open_archive(source: Source, data: bytes) -> Any:
    """Returns the sparse matrix in a .npz file, or the bytes of its only array."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise ValueError("it is past the limit of 1 GiB")
        if "format.npy" in names and "shape.npy" in names:
            if (nodes := int(np.load(archive.open("shape.npy")).max())) > 10**6:
                raise ValueError(f"{nodes:,} nodes is past the limit of 1,000,000")
            matrix = scipy.sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format()  # SciPy trusts the indices otherwise.
            return matrix
        if len(names) == 1 and names[0].endswith(".npy"):
            return archive.read(names[0])
    except (
        ValueError,
        KeyError,
        EOFError,
        NotImplementedError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise source.error(None, f"cannot read this binary zip or .npz file: {error}") from None
    kind = "a zip archive, which is not read: unpack it"
    if "[Content_Types].xml" in names or "mimetype" in names:
        kind = "an Excel or OpenDocument spreadsheet, which is not read: export it as CSV"
    elif all(name.endswith(".npy") for name in names):
        kind = "a .npz of several arrays, which is not read: save one matrix alone"
    raise source.error(None, f"this is {kind}")
