"""Adjacency matrices: as text, as NumPy arrays, and as SciPy's sparse files."""

import io
import itertools
import zipfile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from jaxdg._src.base.limits import MAX_FILE_BYTES
from jaxdg._src.base.symmetry import asymmetries
from jaxdg._src.functions import graphs
from jaxdg._src.functions.cut import Cut
from jaxdg._src.readers.body import Body
from jaxdg._src.readers.dialect import TOP, Rows
from jaxdg._src.readers.edges import Edges, build_cut, check_size
from jaxdg._src.readers.numbers import as_digits, as_float, is_number, whole
from jaxdg._src.readers.source import Options, Source


class Square(NamedTuple):
    """Where a text has the shape of a matrix."""

    titles: int  # How many rows are above it and its labels.
    start: int  # The place in the head of its first row.
    size: int
    labels: list[str] | None = None  # Of the columns.
    has_row_labels: bool = False
    could_have_labels: bool = False

    def corner(self, rows: Rows) -> np.ndarray:
        """Returns as much of the matrix as the head shows, with NaN for a word."""
        head = [row.fields[self.has_row_labels :] for row in rows.head[self.start :]]
        cells = [(fields + [""] * len(head))[: len(head)] for fields in head]
        return np.array([[as_float(as_digits(x or "0")) for x in row] for row in cells])


def _is_counting(names: list[str]) -> bool:
    """Tells whether names are the whole numbers in order, from 0 or from 1."""
    return names in ([str(k + first) for k in range(len(names))] for first in (0, 1))


def find_square(rows: Rows, header: bool | None) -> Square | None:
    """Returns the file's place as a matrix, with any labels above and beside it, if it has one."""
    # Empty cells may cut the last rows short, but not a header.
    pairs = itertools.pairwise(rows.head[:TOP])
    headers = [x for x, below in pairs if not x.fields[0] or x.fields[1:2] == below.fields[:1]]
    last_two = rows.head[max(1, len(rows.head) - 2) :] or rows.head  # The first may be a title.
    width = max(len(row.fields) for row in [*headers[:1], *last_two])
    if len(rows.head) > width + TOP:
        return None
    top = next(k for k, row in enumerate(rows.head) if len(row.fields) >= width - 1)
    first, below = rows.head[top].fields, rows.count - top - 1
    sides = [row.fields[0] for row in rows.head[top + 1 :]]
    if below == width - 1 > 0 and (len(first) < width or not is_number(first[0])):
        names, diagonal = first[1 - width :], "".join(rows.head[top + 1].fields[1:2])
        # A symmetric matrix with no number on its diagonal looks as if it had labels.
        has_no_labels = diagonal == first[0] and all(is_number(x) or not x for x in names)
        has_no_labels &= len(first) == width and (header is False or not _is_counting(names))
        if has_no_labels and not header:
            could_be_labels = not first[0] and len({*map(whole, names)} - {None}) == len(names)
            return Square(top, top, width, could_have_labels=could_be_labels and header is None)
        if set(sides) & set(names) or not first[0] or not any(map(is_number, sides)):
            return Square(top, top + 1, below, names, has_row_labels=True)
    if below == width == len(first):
        is_header = first == list(map(str, range(width))) or not any(map(is_number, first))
        return Square(top, top + 1, width, first) if is_header else None
    if below == width:
        return Square(top + 1, top + 1, width) if first[0] and not is_number(first[0]) else None
    return Square(top, top, width) if below == width - 1 and len(first) == width else None


def read_text_matrix(rows: Rows, options: Options) -> Cut:
    """Reads a square of numbers. An empty cell is 0, and the diagonal may hold anything."""
    source = rows.source
    if (square := find_square(rows, options.header)) is None:
        raise source.error(None, "expected a square matrix of numbers, with or without labels")
    rows.note_titles(square.titles)
    if square.could_have_labels:
        source.warn(
            "the first row is read as weights; for labels, pass --format adjacency --header"
        )
    d, labels, lead = square.size, square.labels, int(square.has_row_labels)
    form = f"{lead + d} fields, as in the rest of the matrix"
    body = Body(rows, square.start, lead + d, form, name_columns=range(lead))
    if rows.delimiter:
        _warn_of_short_rows(body, rows.delimiter.encode())
    else:
        body.require_filled([body.width - 1])
    if labels and len(set(labels)) < d:
        raise source.error(None, "two nodes of the matrix have the same label")
    order = np.arange(d)
    if labels and lead:
        places, names = body.texts(0)
        sides = [names[k] for k in places]
        if set(sides) == set(labels):
            order = pd.Index(sides).get_indexer(labels)
        elif not _is_counting(sides):
            k = next(k for k, x in enumerate(sides) if x not in labels or x in sides[:k])
            fault = "is given twice" if sides[k] in labels else "has no column"
            raise source.error(body.line_of(k), f"row {sides[k]!r} {fault}")
        elif all(map(is_number, labels)):
            source.warn("the rows have other numbers than the columns, and are taken in order")
    if any(dtype.kind not in "iuf" for dtype in body.frame.dtypes.iloc[-d:]):
        body.parse(as_text=range(body.width))  # Numbers would have lost how they mark decimals.
    cells = body.frame.iloc[:, -d:].to_numpy()[order]
    if cells.dtype == object:
        places, distinct = pd.factorize(cells.ravel())
        texts = [as_digits(x.strip() or "0") for x in [*distinct, ""]]
        cells = np.array(texts, object)[places].reshape(d, d)
        np.fill_diagonal(cells, [x if is_number(x) else "0" for x in cells.diagonal()])
    else:
        cells = np.where(np.isnan(cells) | (np.isinf(cells) & np.eye(d, dtype=bool)), 0, cells)
    matrix = body.as_numbers(cells.ravel(), "weight", lambda k: body.line_of(int(order[k // d])))
    return read_matrix(source, matrix.reshape(d, d), options.directed, labels)


def _warn_of_short_rows(body: Body, delimiter: bytes) -> None:
    top, comments = body.line_of(0), body.rows.comments
    for number, line in enumerate(io.BytesIO(body.source.text), 1):
        is_row = number >= top and number not in comments and line.strip(body.rows.padding)
        if is_row and line.count(delimiter) < body.rows.skipped + body.width - 1:
            return body.source.warn(f"line {number} has too few cells, and the rest count as 0")


def read_matrix(source: Source, matrix: Any, directed: bool | None, labels: Any = None) -> Cut:
    """Reads a dense or sparse adjacency matrix, whose entry (i, j) is the arc from i to j."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise source.error(
            None, f"a graph's matrix is square and real, not {matrix.dtype} of shape {matrix.shape}"
        )
    check_size(source, None, d := matrix.shape[0])
    source.format, dtype = "adjacency", matrix.dtype
    source.why_not_chances = graphs.why_not_chances(matrix)
    matrix = scipy.sparse.csr_array(matrix.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not directed:
        if not asymmetries(matrix, dtype).nnz:
            if (matrix != matrix.T).nnz:
                source.notes.append("symmetric to rounding, and averaged")
            matrix = (matrix + matrix.T) / 2
        elif directed is None:
            ways = {"arcs": {"directed": True}, "an undirected graph": {"directed": False}}
            raise source.error(None, "the matrix is not symmetric", ways)
    entries = matrix.tocoo()
    edges = Edges(entries.row, entries.col, entries.data)
    labels = labels or list(map(str, range(d)))
    return build_cut(source, edges, labels, bool(directed), is_matrix=True)


def read_binary(source: Source, data: bytes) -> Any:
    """Returns the array in a .npy or .npz file. Pickled objects are never loaded."""
    try:
        if not zipfile.is_zipfile(io.BytesIO(data)) or not data.startswith(b"PK"):
            return np.lib.format.read_array(io.BytesIO(data))
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise ValueError("it is past the limit of 1 GiB")
        if len(names) == 1 and names[0].endswith(".npy"):
            return np.lib.format.read_array(archive.open(names[0]))
        if "format.npy" in names and "shape.npy" in names:
            matrix = scipy.sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format()  # SciPy trusts the indices otherwise.
            return matrix
    except Exception as error:  # These readers raise many kinds.
        cause = "this binary file is truncated or damaged, or holds more than real numbers"
        raise source.error(None, f"{cause}: {error}") from None
    kind = "a zip archive, which is not read: unpack it"
    if "[Content_Types].xml" in names or "mimetype" in names:
        kind = "an Excel or OpenDocument spreadsheet, which is not read: export it as CSV"
    elif all(name.endswith(".npy") for name in names):
        kind = "a .npz of several arrays, which is not read: save one matrix alone"
    raise source.error(None, f"this is {kind}")
