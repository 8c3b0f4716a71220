"""Parses a table with pandas, in pieces. It goes back to the lines only to name a bad one."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdg._src.base.interrupts import map_in_threads
from jaxdg._src.base.machine import cores
from jaxdg._src.readers.dialect import Row, Rows
from jaxdg._src.readers.numbers import read_numbers, whole

_PIECE_BYTES = 1 << 20  # Larger pieces leave a core's cache, and smaller ones cost more calls.
_COLUMN_BYTES = 1 << 13  # Each column of each piece costs as much as parsing this many.
_OPTIONS: dict[str, Any] = {"low_memory": False, "keep_default_na": False, "na_values": [""]}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _OPTIONS["float_precision"] = "round_trip"  # Its default could be off in the last bit.


class Body:
    """A table's rows from one of its head's on. A column holds numbers, or else text.

    Args:
        rows: The text.
        start: The place in the head of the first row.
        width: The most fields that a row may have.
        form: What a row should be, for messages.
        name_columns: Each of these holds numbers only if no name is lost so.
    """

    def __init__(
        self, rows: Rows, start: int, width: int, form: str, name_columns: Iterable[int] = ()
    ) -> None:
        self.rows, self.source, self.start, self.width = rows, rows.source, start, width
        self.form, self.name_columns, self.text_columns = form, set(name_columns), set[int]()
        cells = ((k, x) for row in rows.head[start:] for k, x in enumerate(row.fields))
        as_text = {k for k, x in cells if k in self.name_columns and not x.isdigit()}
        if rows.delimiter == ";" and b"." in rows.text:  # There a point may group thousands.
            as_text |= set(range(width)) - self.name_columns
        self.parse(as_text)
        if b'"' in rows.text and start + len(self) < rows.count:  # A field has line breaks.
            self._check_lines()

    def parse(self, as_text: Iterable[int]) -> None:
        """Sets `frame`. The columns `as_text` hold text, as do those of any earlier call."""
        self.text_columns |= set(as_text)
        pieces = self.rows.pieces(self.start, max(_PIECE_BYTES, _COLUMN_BYTES * self.width))
        try:
            frames = map_in_threads(self._parse_piece, pieces, cores())
        except (ValueError, OverflowError) as error:
            self._check_lines()
            raise self.source.error(None, f"cannot read this table: {error}") from None
        self.frame = pd.concat([x for x in frames if len(x)] or frames, ignore_index=True)

    def _parse_piece(self, piece: slice, may_have_ids: bool = True) -> pd.DataFrame:
        """Parses some rows. Names are read as numbers only if all of them are plain whole ones."""
        rows, columns = self.rows, range(-self.rows.skipped, self.width)
        ids = self.name_columns - self.text_columns if may_have_ids else set()
        # A row of zeros goes first. pandas would let the first row be too long, and would take a
        # column of True for numbers. It does both in each of its own chunks, so those are off.
        zeros = (rows.delimiter or " ").join("0" * len(columns))
        text = f"{zeros}\n".encode() + rows.trimmed(piece)
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=rows.delimiter or r"\s+",
            names=columns,
            dtype=dict.fromkeys((self.text_columns | self.name_columns) - ids, object),
            skipinitialspace=bool(rows.delimiter) and b" " in text,  # It is slow.
            **_OPTIONS,
        ).iloc[1:]
        is_whole = all(frame[k].dtype.kind == "i" and frame[k].min() >= 0 for k in ids)
        if ids and (not is_whole or _has_leading_zeros(text, rows.padding)):
            return self._parse_piece(piece, may_have_ids=False)
        small = [k for k in ids if frame[k].max() <= np.iinfo(np.int32).max]  # To save memory.
        frame = frame.astype(dict.fromkeys(small, np.int32)) if small else frame
        return frame.dropna(how="all") if frame.iloc[:, 0].hasnans else frame

    def _rows(self) -> Iterator[Row]:
        """Yields the table's rows as text, which is far slower than parsing them."""
        return itertools.islice(self.rows, self.start, None)

    def _check_lines(self) -> None:
        """Raises at the first row with too many fields, or with a quotation left open."""
        for row in (x for x in self._rows() if len(x.fields) > self.rows.skipped + self.width):
            ways = {} if self.rows.comments else {"a # that is text": {"comments": False}}
            raise self.source.expected(row.number, self.form, ways)

    def __len__(self) -> int:
        return len(self.frame)

    def line_of(self, row: int) -> int:
        """Returns the line of a row, from 0. It needs no `frame`, so that may be freed."""
        return next(itertools.islice(self._rows(), row, None), self.rows.head[-1]).number

    def refuse(self, is_bad: Any) -> None:
        """Raises at the first row that a mask marks, if there is one."""
        for row in np.flatnonzero(is_bad)[:1]:
            hint = " (is the file truncated?)" if 0 < row == len(self) - 1 else ""
            quoted = self.source.quoted(line := self.line_of(int(row)))
            raise self.source.error(line, f"expected {self.form}, not {quoted}{hint}")

    def require_filled(self, columns: Iterable[int]) -> None:
        """Refuses a row in which any of these columns is empty."""
        self.refuse(np.logical_or.reduce([self.frame[k].isna().to_numpy() for k in columns]))

    def whole_numbers(self, column: int) -> Any:
        """Returns a column's values if each is 0, 1, 2 and so on, however written. Or else None."""
        cells = self.frame[column].to_numpy()
        if cells.dtype == object and whole(str(cells[0]).strip()) is not None:
            places, texts = self.texts(column)
            cells = np.array([whole(x) for x in texts])[places]
        return cells if cells.dtype.kind == "i" else None

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Returns each row's place in a list of the column's texts, and that list."""
        places, cells = pd.factorize(self.frame[column].to_numpy(), use_na_sentinel=False)
        return places, [str(cell).strip() for cell in cells.tolist()]

    def numbers(self, column: int, what: str) -> np.ndarray:
        """Returns a column of finite numbers."""
        if self.frame[column].dtype.kind not in "iuf" and column not in self.text_columns:
            self.parse(as_text=[column])  # Some pieces may have lost how they mark decimals.
        return self.as_numbers(self.frame[column].to_numpy(), what, self.line_of)

    def as_numbers(self, cells: np.ndarray, what: str, line_of: Callable[[int], int]) -> np.ndarray:
        """Returns any of the table's cells as finite numbers, or names the line of a bad one."""
        if cells.dtype.kind in "iuf" and np.isfinite(cells).all():
            return cells.astype(float, copy=False)
        places, distinct = pd.factorize(cells, use_na_sentinel=False)
        fields = (str(cell).strip() for cell in distinct)

        def first_line(k: int) -> int:
            return line_of(int(np.argmax(places == k)))

        return read_numbers(self.source, fields, first_line, what, self.rows.delimiter)[places]


def _has_leading_zeros(text: bytes, separators: bytes) -> bool:
    """Tells whether any field starts like 007, which a number would lose."""
    codes = np.frombuffer(text, np.uint8)
    is_digit = (codes >= ord("0")) & (codes <= ord("9"))
    before = codes[np.flatnonzero((codes[1:-1] == ord("0")) & is_digit[2:] & ~is_digit[:-2])]
    return not set(before.tobytes()).isdisjoint(separators + b'"')
