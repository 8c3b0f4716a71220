"""Splits lines into fields, and reads numbers as people and spreadsheets write them."""

import collections
import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jaxdg._src.readers.source import Line, Source

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"\+?(\d{1,30})([.,]0+)?", re.ASCII)
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d", re.ASCII)
# Thousands marks that cannot be decimal marks: spaces, or a mark followed by the other one.
_THOUSANDS = re.compile(
    r"\d{1,3}(?:([ \xa0\u202f])\d{3})+([.,]\d+)?|\d{1,3}(?:([.,])\d{3})+(?!\3)[.,]\d+"
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r'\s*("?#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//)')
_SPACED_DECIMAL = re.compile(r"([^\s,]+\s+){2}[-+]?\d+,\d+\S*|([-+]?\d+([.,]\d*)?\s+)+\d+(,\d*)?")
_SAMPLE = 200


class Row(NamedTuple):
    """A line's number and its fields."""

    number: int
    fields: list[str]


class Rows(NamedTuple):
    """A file's rows without its comments."""

    rows: list[Row]
    delimiter: str | None  # None for white space.
    comments: list[Line]
    has_tabs: bool = False
    quoted: frozenset[int] = frozenset()  # The first few lines that open with a quotation mark.
    skipped: int = 0  # How many columns were dropped from the left, or -1 if lines were rewritten.
    has_header: bool = False  # Whether one is known to be there.

    def is_quoted(self, row: Row) -> bool:
        """Tells whether one of the first rows opens with a quotation mark."""
        return row.number in self.quoted


def is_number(field: str) -> bool:
    """Tells whether a field is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(field) is not None


def whole(field: str) -> int | None:
    """Returns a field's value if it is a whole number such as 7, 7.0 or 7e+05."""
    if match := _WHOLE.fullmatch(field):
        return int(match[1])
    if _SCIENTIFIC.fullmatch(field) and (number := float(field)).is_integer() and number < 2**53:
        return int(number)
    return None


def usual_width(rows: list[Row]) -> int:
    """Returns the commonest number of fields, and the larger on a tie."""
    counts = collections.Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def split_rows(
    source: Source, lines: list[Line], delimiter: str | None = "", comments: bool = True
) -> Rows:
    """Splits lines at a delimiter, by default the one that most of them hold."""
    remarks = [line for line in lines if comments and _COMMENT.match(line.text)]
    lines = [line for line in lines if not _COMMENT.match(line.text)] if remarks else lines
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].text, re.IGNORECASE)):
        delimiter, lines = declared[1], lines[1:]
    if delimiter == "":
        delimiter = _find_delimiter([line.text for line in lines[:_SAMPLE]])
    rows = []
    for number, text in lines:
        try:
            fields = split(text, delimiter, comments)
        except csv.Error:
            raise source.error(number, "a quotation mark is not closed on its line") from None
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            rows.append(Row(number, fields))
    skipped = 0
    while rows and delimiter and not any(row.fields[0] for row in rows):  # An empty first column.
        rows, skipped = [Row(number, fields[1:]) for number, fields in rows], skipped + 1
    if (
        delimiter is None
        and rows
        and lines[0].text.startswith("\t")
        and len(rows[0].fields) < len(rows[-1].fields)
    ):
        rows[0] = Row(rows[0].number, ["", *rows[0].fields])  # The unnamed index of a TSV file.
    has_tabs = any("\t" in line.text for line in lines[:3])
    quoted = frozenset(line.number for line in lines[:30] if line.text.startswith('"'))
    return Rows(rows, delimiter, remarks, has_tabs, quoted, skipped)


def _find_delimiter(texts: list[str]) -> str | None:
    bare = [re.sub(r'"[^"]*"', "x", text).strip(" ") for text in texts]
    bare = [re.sub(r"\s+#.*", "", text) for text in bare]
    for delimiter in "\t;|,":
        holding = [text for text in bare if delimiter in text]
        # Titles may outnumber the rows of a short file, so its last line has a say too.
        if not holding or (2 * len(holding) <= len(bare) and delimiter not in bare[-1]):
            continue
        if delimiter == "\t" and all(map(is_number, " ".join(bare[-20:]).split())):
            return None  # Among plain numbers, tabs and spaces may be mixed.
        if delimiter == "," and all(map(_SPACED_DECIMAL.fullmatch, holding[-20:])):
            return None
        return delimiter
    return None


def split(text: str, delimiter: str | None, comments: bool = True) -> list[str]:
    """Returns one line's fields."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\u200b", ""))
    if comments and "#" in text and '"' not in text:
        text = re.sub(r"\s+#\s.*" if delimiter else r"\s+#.*", "", text)
    if delimiter is None:
        if '"' not in text:
            return text.split()
        text, delimiter = text.replace("\t", " ").strip(), " "
    if '"' not in text:
        return [field.strip() for field in text.split(delimiter)]
    if text.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})\s*"', text):
        raise csv.Error
    fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [field.strip() for field in fields]


def read_numbers(
    source: Source, cells: Iterable[tuple[int, str]], what: str, delimiter: str | None
) -> list[float]:
    """Reads (line, field) cells as finite numbers. All must mark decimals in the same way."""
    cells = [(line, field if is_number(field) else _ungrouped(field)) for line, field in cells]
    values = []
    for line, field in cells:
        if not is_number(field):
            problem = "is NaN" if field.lower() == "nan" else "is not a finite number"
            raise source.error(line, f"the {what} {field[:40]!r} {problem}")
        values.append(float(field.replace(",", ".").replace("−", "-")))
        if not math.isfinite(values[-1]):
            raise source.error(line, f"the {what} {field[:40]!r} is not a finite number")
    commas, points = ([cell for cell in cells if mark in cell[1]] for mark in ",.")
    if commas and points:
        line, field = min(commas, points, key=len)[0]
        raise source.error(line, f"the {what} {field!r} is ambiguous: the file mixes 1.5 and 1,5")
    # Semicolons go with decimal commas, so there it is a point that may group thousands.
    doubtful = points if delimiter == ";" else commas
    if doubtful and all(_GROUPED.fullmatch(field) for _, field in doubtful):
        line, field = doubtful[0]
        raise source.error(
            line,
            f"the {what} {field!r} is ambiguous: write {re.sub('[.,]', '', field)} if the mark "
            f"groups thousands, or {field}0 if it marks decimals",
        )
    if commas:
        source.notes.append("decimal commas")
    return values


def _ungrouped(field: str) -> str:
    match = _THOUSANDS.fullmatch(field)
    return field.replace(match[1] or match[3], "") if match else field


def skip_titles(source: Source, rows: list[Row]) -> list[Row]:
    """Drops the lines of words above the first one that starts with a number and is all numbers."""
    first = next((k for k, row in enumerate(rows[:20]) if all(map(is_number, row.fields))), 0)
    if first:
        note_skipped(source, rows[:first])
    return rows[first:]


def note_skipped(source: Source, rows: list[Row]) -> None:
    """Reports lines that were taken for a title or a header."""
    numbers = ", ".join(str(row.number) for row in rows)
    source.notes.append(f"line{'s' * (len(rows) > 1)} {numbers} taken as title or header")
