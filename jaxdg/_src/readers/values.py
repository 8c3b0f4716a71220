"""Value tables, as NumPy files or as text."""

import io
import math

import numpy as np

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.functions.table import Table
from jaxdg._src.readers.rows import Row, is_number, note_skipped, read_numbers, whole
from jaxdg._src.readers.source import Source

NUMPY_MARK = b"\x93NUMPY"
_VALUE_HEADERS = ("value", "values", "f(s)", "f(a)")
_INDEX_HEADERS = ("", "index", "set", "subset", "mask", "k")


def _table(source: Source, values: object, line: int | None) -> Table:
    try:
        table = Table(values)  # type: ignore[arg-type]
    except ValueError as error:
        raise source.error(line, str(error)) from None
    source.facts = {"items": table.d, "values": 1 << table.d}
    return table


def read_numpy(source: Source, data: bytes) -> np.ndarray:
    """Reads a .npy array of real numbers. Pickled objects are never loaded."""
    file = io.BytesIO(data)
    try:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, dtype = read(file)
        size = math.prod(shape)
        if dtype.kind not in "biuf":
            raise ValueError(f"expected real numbers, not {dtype}")
        if len(data) - file.tell() < size * dtype.itemsize:
            raise ValueError("it is truncated")
    except Exception as error:  # NumPy's header parser raises many kinds.
        raise source.error(None, f"cannot read this .npy file: {error}") from None
    return np.frombuffer(data, dtype, size, file.tell()).reshape(
        shape, order="F" if is_fortran else "C"
    )


def array_as_table(source: Source, array: np.ndarray) -> Table:
    """Reads a vector of 2**d values."""
    if array.size > 1 << MAX_ENUMERATED_ITEMS:
        raise source.error(None, f"{array.size:,} values is past the limit of 2**24")
    if array.size not in array.shape:
        raise source.error(
            None,
            f"expected one row of values or a square matrix, not shape {array.shape}; save a list "
            "of edges as text",
        )
    source.format = "table"
    return _table(source, array.ravel(), None)


def is_value_header(row: Row) -> bool:
    """Tells whether a row is a header such as `value`, perhaps beside a column of remarks."""
    return len(row.fields) <= 2 and row.fields[0].lower() in _VALUE_HEADERS


def is_indexed_header(row: Row) -> bool:
    """Tells whether a row is a header such as `index,value`."""
    fields = [field.lower() for field in row.fields]
    return len(fields) == 2 and fields[0] in _INDEX_HEADERS and fields[1] in _VALUE_HEADERS


def is_one_column(rows: list[Row]) -> bool:
    """Tells whether a table has several lines of values, and no header of two columns."""
    top = rows[:40]
    has_two = any(is_indexed_header(r) or (is_value_header(r) and r.fields[1:]) for r in top)
    is_indexed = all(len(row.fields) == 2 and "." in row.fields[1] for row in top)
    return sum(is_number(row.fields[0]) for row in top) > 1 and not has_two and not is_indexed


def read_text_table(source: Source, rows: list[Row], delimiter: str | None) -> Table:
    """Reads one value a line, one line of values, or `index,value` rows."""

    def is_data(row: Row) -> bool:
        return is_number(row.fields[0]) or row.fields[0].lower() in ("nan", "inf", "-inf")

    start = next((k for k, row in enumerate(rows) if is_data(row)), 0)
    named = [k for k, row in enumerate(rows[:start]) if is_value_header(row)]
    start = named[0] + 1 if named else start  # Below the header, a word is a damaged value.
    top, rows = rows[:start], rows[start:]
    if top:
        note_skipped(source, top)
    if named and len(top[-1].fields) == 2:
        rows = [row._replace(fields=row.fields[:1]) for row in rows]
    if len(rows) == 1:
        cells = [(rows[0].number, field) for field in rows[0].fields]
    elif (top and is_indexed_header(top[-1])) or (
        not top and all(len(row.fields) == 2 for row in rows)
    ):
        cells = _by_index(source, rows)
    else:
        if wide := next((row for row in rows if len(row.fields) > 1), None):
            raise source.error(wide.number, "expected one value a line, or a header 'index,value'")
        cells = [(number, fields[0]) for number, fields in rows]
    values = read_numbers(source, cells, "value", delimiter)
    if (least := min(values)) < 0:
        raise source.error(cells[values.index(least)][0], f"the value {least:g} is negative")
    return _table(source, values, rows[-1].number)


def _by_index(source: Source, rows: list[Row]) -> list[tuple[int, str]]:
    cells: dict[int, tuple[int, str]] = {}
    first = int(
        [whole(row.fields[0]) for row in rows] == list(range(1, len(rows) + 1))
    )  # As R counts.
    for number, fields in rows:
        index = whole(fields[0])
        index = None if index is None else index - first
        if len(fields) != 2 or index is None or index >= len(rows) or index in cells:
            raise source.error(
                number, f"expected 'index,value', with each of 0 to {len(rows) - 1} once"
            )
        cells[index] = (number, fields[1])
    return [cells[index] for index in range(len(rows))]
