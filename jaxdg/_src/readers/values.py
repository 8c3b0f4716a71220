"""Value tables, as NumPy arrays or as text."""

from collections.abc import Callable

import numpy as np

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.functions.table import Table
from jaxdg._src.readers.body import Body
from jaxdg._src.readers.dialect import Row, Rows
from jaxdg._src.readers.numbers import is_number, read_numbers
from jaxdg._src.readers.source import Source

_VALUE_HEADERS = ("value", "values", "f(s)", "f(a)")
_INDEX_HEADERS = ("", "index", "set", "subset", "mask", "k")


def _table(source: Source, values: np.ndarray, line_of: Callable[[int], int]) -> Table:
    """Returns the values as a `Table`, or raises with the line of the fault."""
    if values.size > 1 << MAX_ENUMERATED_ITEMS:
        raise source.error(None, f"{values.size:,} values is past the limit of 2**24")
    if (values < 0).any():
        k = int(np.argmax(values < 0))
        raise source.error(line_of(k), f"the value {values[k]:g} is negative")
    try:
        table = Table(values)
    except ValueError as error:
        raise source.error(line_of(values.size - 1), str(error)) from None
    source.format, source.facts = "table", {"items": table.d, "values": 1 << table.d}
    return table


def array_as_table(source: Source, array: np.ndarray) -> Table:
    """Reads a vector of 2**d values."""
    if array.size not in array.shape or array.dtype.kind not in "biuf":
        raise source.error(
            None,
            f"expected one row or a square matrix of real numbers, not {array.dtype} of shape "
            f"{array.shape}; save a list of edges as text",
        )
    return _table(source, array.ravel(), lambda _: 0)


def is_value_header(row: Row) -> bool:
    """Tells whether a row is a header such as `value`, perhaps beside a column of remarks."""
    return len(row.fields) <= 2 and row.fields[0].lower() in _VALUE_HEADERS


def is_indexed_header(row: Row) -> bool:
    """Tells whether a row is a header such as `index,value`."""
    fields = [field.lower() for field in row.fields]
    return len(fields) == 2 and fields[0] in _INDEX_HEADERS and fields[1] in _VALUE_HEADERS


def _has_decimal_commas(rows: Rows) -> bool:
    """Tells whether commas split several lines of values, which no header gives two columns."""
    has_two = any(is_indexed_header(x) or (is_value_header(x) and x.fields[1:]) for x in rows.head)
    data = [row.fields for row in rows.head if is_number(row.fields[0])]
    if rows.delimiter != "," or len(data) < 2 or has_two:
        return False
    if {len(fields) for fields in data} != {2}:
        return True
    is_counting = [x for x, _ in data] == [str(k) for k in range(len(data))]
    is_headed = len(data) < len(rows.head) and len(rows.head[-len(data) - 1].fields) == 2
    if (is_counting and is_headed) or any("." in value for _, value in data):
        return False
    if is_counting:
        rows.source.warn("commas are read as decimal marks; for an index, add a line 'index,value'")
    return True


def read_text_table(rows: Rows) -> Table:
    """Reads one value a line, one line of values, or `index,value` rows."""
    source = rows.source
    if _has_decimal_commas(rows):
        rows = Rows(source, rows.trimmed(), delimiter=None)
    for start, row in enumerate(rows.head):
        if is_number(row.fields[0]) or row.fields[0].lower() in ("nan", "inf", "-inf"):
            break
        if is_value_header(row) or is_indexed_header(row):
            start += 1  # Below the header, a word is a damaged value.
            break
    else:
        start = 0
    top, head = rows.head[:start], rows.head[start:]
    if not head:
        raise source.error(top[-1].number, "no data follow the header")
    rows.note_titles(start)
    has_remarks = bool(top) and is_value_header(top[-1]) and len(top[-1].fields) == 2
    is_indexed = bool(top) and is_indexed_header(top[-1])
    is_indexed |= not has_remarks and all(len(row.fields) == 2 for row in [*top[-1:], *head])
    if len(head) == 1 and not has_remarks:
        line, fields = head[0]
        values = read_numbers(source, fields, lambda _: line, "value", rows.delimiter)
        return _table(source, values, lambda _: line)
    if not is_indexed:
        remark = " and a remark" if has_remarks else ""
        form = f"one value a line{remark}, or a header 'index,value'"
        body = Body(rows, start, 1 + has_remarks, form)
        body.require_filled([0])
        return _table(source, body.numbers(0, "value"), body.line_of)
    body = Body(rows, start, 2, "'index value', with each index from 0 once")
    body.require_filled([0, 1])
    index, places = body.numbers(0, "index"), np.arange(len(body))
    index = places if (index == places + 1).all() else index  # As R counts.
    body.refuse(~np.isin(index, places) | body.frame[0].duplicated().to_numpy())
    order = np.argsort(index)
    return _table(source, body.numbers(1, "value")[order], lambda k: body.line_of(order[k]))
