"""Parses a table with pandas. It goes back to the lines only to name a bad one."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdg._src.readers.numbers import EXACT_BELOW, is_number, read_numbers
from jaxdg._src.readers.rows import Row, Rows, in_pieces

_OPTIONS: dict[str, Any] = {"index_col": False, "keep_default_na": False, "na_values": [""]}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _OPTIONS["float_precision"] = "round_trip"  # Its default could be off in the last bit.


class Body:
    """A table's rows from one of its head's on. A column holds numbers, or else text.

    Args:
        rows: The text.
        start: The place in the head of the first row.
        width: The most fields that a row may have.
        form: What a row should be, for messages.
        names: The columns whose cells are names. One holds numbers only if no name is lost so.
    """

    def __init__(self, rows: Rows, start: int, width: int, form: str, names: Any = ()) -> None:
        self.rows, self.source, self.start, self.width = rows, rows.source, start, width
        self.form, head = form, rows.head[start:]
        self._check_lines(head[:1], width)  # pandas would cut the first one short.
        texts = {k for k in names for x in head if not all(map(is_number, x.fields[k : k + 1]))}
        if not texts >= set(names) and _has_leading_zeros(rows.text):
            texts = set(names)
        if rows.delimiter == ";" and b"." in rows.text:  # There a point may group thousands.
            texts |= set(range(width)) - set(names)
        self.frame = self._parse(texts) if head else pd.DataFrame(np.zeros((0, width), int))
        typed = set(names) - texts
        has_floats = any(self.frame[k].dtype.kind == "f" for k in typed)
        is_like_a_name = has_floats and re.search(rb"\d[eE]\d", rows.text)  # 1e3, but not 1e+03.
        if lossy := {k for k in typed if is_like_a_name or self.wholes(k) is None}:
            self.frame = self._parse(texts | lossy)

    def _parse(self, texts: set[int]) -> pd.DataFrame:
        rows, file = self.rows, io.BytesIO(self.rows.text)
        for _ in range(rows.head[self.start].number - 1):
            file.readline()
        try:
            with warnings.catch_warnings(action="ignore"):  # Of mixed types, and of empty cells.
                frame = pd.read_csv(
                    file,
                    sep=rows.delimiter or r"\s+",
                    names=range(-rows.skipped, self.width),
                    dtype=dict.fromkeys(texts, object),
                    skipinitialspace=bool(rows.delimiter) and b" " in rows.text,  # It is slow.
                    **_OPTIONS,
                )
        except (ValueError, OverflowError) as error:
            self._check_lines(self._rows(), rows.skipped + self.width)
            raise self.source.error(None, f"cannot read this table: {error}") from None
        frame = frame.dropna(how="all") if frame.iloc[:, 0].hasnans else frame
        if b'"' in rows.text and self.start + len(frame) < rows.count:  # A field has line breaks.
            self._check_lines(self._rows(), rows.skipped + self.width)
        return frame

    def _rows(self) -> Iterator[Row]:
        return itertools.islice(self.rows, self.start, None)

    def _check_lines(self, rows: Iterable[Row], width: int) -> None:
        for row in (row for row in rows if len(row.fields) > width):
            raise self.source.expected(row.number, self.form)

    def __len__(self) -> int:
        return len(self.frame)

    def line_of(self, row: int) -> int:
        """Returns the line of a row, from 0. It needs no `frame`, so that may be freed."""
        return next(itertools.islice(self._rows(), row, None), self.rows.head[-1]).number

    def refuse(self, is_bad: Any) -> None:
        """Refuses the first of these rows, if there is one."""
        for row in np.flatnonzero(is_bad)[:1]:
            hint = " (is the file truncated?)" if 0 < row == len(self) - 1 else ""
            quoted = self.source.quoted(line := self.line_of(row))
            raise self.source.error(line, f"expected {self.form}, not {quoted}{hint}")

    def require_filled(self, columns: Iterable[int]) -> None:
        """Refuses a row in which any of these columns is empty."""
        self.refuse(np.logical_or.reduce([self.frame[k].isna().to_numpy() for k in columns]))

    def wholes(self, column: int) -> Any:
        """Returns a column if it holds only the numbers 0, 1, 2 and so on, and otherwise None."""
        cells = self.frame[column].to_numpy()
        if cells.dtype.kind == "f" and (cells == np.floor(cells).clip(0, EXACT_BELOW - 1)).all():
            cells = cells.astype(np.int64)
        return cells if cells.dtype.kind == "i" and cells.min(initial=0) >= 0 else None

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Returns each row's place in a list of the column's texts, and that list."""
        places, cells = pd.factorize(self.frame[column].to_numpy(), use_na_sentinel=False)
        return places, [str(cell).strip() for cell in cells.tolist()]

    def numbers(self, column: int, what: str) -> np.ndarray:
        """Returns a column of finite numbers."""
        return self.as_numbers(self.frame[column].to_numpy(), what, self.line_of)

    def as_numbers(self, cells: np.ndarray, what: str, line_of: Callable[[int], int]) -> np.ndarray:
        """Does the same for any of the table's cells."""
        if cells.dtype.kind in "iuf" and np.isfinite(cells).all():
            return cells.astype(float, copy=False)
        places, distinct = pd.factorize(cells, use_na_sentinel=False)
        fields = (str(cell).strip() for cell in distinct)

        def first_line(k: int) -> int:
            return line_of(int(np.argmax(places == k)))

        return read_numbers(self.source, fields, first_line, what, self.rows.delimiter)[places]


def _has_leading_zeros(text: bytes) -> bool:
    """Tells whether any field starts like 007, which a number would lose."""
    for piece in in_pieces(text):
        is_digit = piece - ord("0") < 10
        before = piece[:-2][(piece[1:-1] == ord("0")) & is_digit[2:] & ~is_digit[:-2]]
        if np.isin(before, list(b'\n\t ,;|"')).any():
            return True
    return text[:1] == b"0" and text[1:2].isdigit()
