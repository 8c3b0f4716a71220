"""Works out a text's dialect from its head: the comments, the delimiter and the first rows."""

import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdg._src.readers.numbers import is_number
from jaxdg._src.readers.source import WIDE_SPACE, Source

HEAD = 200  # The rows that show the dialect and the format.
TOP = 20  # Titles and the header lie within this many.
# A spreadsheet's errors start with # too.
_COMMENT = rb'^[ \t]*+((?:"?#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//).*)'
_STRETCH_BYTES = 4096  # Looking for a comment's letter in this many takes about a microsecond.
_IN_NUMBERS = b"0123456789+-.,eE \t\n"
_HEADER = re.compile(r'(?im)\b(?:source|src|from)\w*"?([\t;|,]) ?"?(?:target|dst|to)')
_SPACED_DECIMAL = re.compile(r"([^\s,]+\s+){2}[-+]?\d+,\d+\S*|([-+]?\d+([.,]\d*)?\s+)+\d+(,\d*)?")


class Row(NamedTuple):
    """A line's number, from 1, and its fields up to the last that is not empty."""

    number: int
    fields: list[str]


def _unquoted_until(text: bytes, start: int, end: int, delimiter: str | None) -> int:
    """Returns `end`, or the start of a field whose quotation is still open there.

    Only a quotation mark at a field's start opens one.
    """
    if text.find(b'"', start, end) < 0:
        return end
    between = rb"\s" if delimiter is None else re.escape(delimiter).encode() + rb"\n"
    fields = re.compile(rb'(?: *+(?:"(?:[^"]++|"")*+"|(?!"))[^%b]*+[%b]?)*+' % (between, between))
    return match.end() if (match := fields.match(text, start, end)) else start


def _line_ends(text: bytes, place: int, step: int) -> Iterator[int]:
    """Yields the end of a line after every so many bytes, up to the text's end."""
    while place < len(text):
        yield (place := text.find(b"\n", place + step) + 1 or len(text))


def without_comments(
    text: bytes, pattern: bytes, letters: bytes = b"#%/", delimiter: str | None = None
) -> tuple[bytes, dict[int, str]]:
    """Returns the text without its comments, and the comments by their lines.

    A comment is a group of the pattern, outside quotations. Each holds one of the `letters`, which
    are far quicker to find than the pattern.
    """
    stretches = itertools.pairwise([0, *_line_ends(text, 0, _STRETCH_BYTES)])
    likely = (x for x in stretches if any(text.find(letter, *x) >= 0 for letter in letters))
    find = re.compile(pattern, re.MULTILINE).finditer
    pieces, comments, done, seen, checked, number = [], {}, 0, 0, 0, 1
    for match in (match for stretch in likely for match in find(text, *stretch)):
        start, end = match.span(match.lastindex or 0)
        number, seen = number + text.count(b"\n", seen, start), start
        if (checked := _unquoted_until(text, max(checked, done), start, delimiter)) == start:
            pieces.append(memoryview(text)[done:start])
            comments[number], done = text[start:end].decode(), end
    return b"".join([*pieces, memoryview(text)[done:]]) if pieces else text, comments


class Rows:
    """A text's rows. Their numbers are those of the file's own lines.

    Attributes:
        delimiter: None for white space.
        padding: The bytes that mean nothing at a line's end.
        comments: The comment lines, by their numbers.
        head: The first rows.
        skipped: How many columns on the left are left out of them.
        header: The place among them of a header that an index column has shown.
    """

    header: int | None = None

    def __init__(
        self, source: Source, text: bytes, has_comments: bool = True, delimiter: str | None = ""
    ) -> None:
        self.source, self.comments = source, dict[int, str]()
        draft = without_comments(text, _COMMENT, delimiter="")[0] if has_comments else text
        if declared := re.match(rb'\s*("?sep=([ -~\t])"?)\n', draft, re.IGNORECASE):
            delimiter = declared[2].decode().strip(" ") or None
            text = text.replace(declared[1], b"", 1)
        self.delimiter = _find_delimiter(draft) if delimiter == "" else delimiter
        del draft
        if not self.delimiter and not text.isascii():
            text = re.sub(WIDE_SPACE, " ", text.decode()).encode()
        text = self._without_comments(text) if has_comments else text
        self.text, self.skipped = text, 0
        self.padding = f"{self.delimiter or ''} \t\n".encode()
        self.head = list(itertools.islice(self, HEAD))
        if not self.head:
            raise source.error(None, "the file holds no data")
        self.skip(min(next(k for k, x in enumerate(row.fields) if x) for row in self.head))

    def _without_comments(self, text: bytes) -> bytes:
        """Returns the text without its comments, which it keeps in `comments`.

        A comment may also end a line. Between delimiters, " #1" is part of a name.
        """
        ending = rb"( #[ \t].*|\t# .*)" if self.delimiter else rb"([ \t]#.*)"
        text, found = without_comments(text, _COMMENT + b"|" + ending, delimiter=self.delimiter)
        self.comments = {k: x.strip() for k, x in found.items() if not x[0].isspace()}
        if self.delimiter and (endings := found.keys() - self.comments.keys()):
            lines = ((k, x) for k, x in enumerate(io.BytesIO(text), 1) if k in endings)
            last = ((k, x.decode().split(self.delimiter)[-1].strip()) for k, x in lines)
            if number := next((k for k, x in last if x and not is_number(x)), None):
                self.source.warn(f"line {number} is taken to end in a comment: see --no-comments")
        return text

    def __iter__(self) -> Iterator[Row]:
        """Yields every row, with no column left out. It is slow, and `Body` reads a table."""
        lines: list[str] = []  # Those of one row.

        def each_line() -> Iterator[str]:
            for line in map(bytes.decode, io.BytesIO(self.text)):
                lines.append(line if self.delimiter else line.replace("\t", " ").lstrip(" "))
                yield lines[-1]

        split = functools.partial(
            csv.reader, delimiter=self.delimiter or " ", skipinitialspace=True
        )
        number = 1
        try:
            for record in split(each_line()):
                if '"' in lines[0] and "\n" in "".join(record):
                    list(split(lines, strict=True))  # A stray mark would swallow rows.
                    mark = self.delimiter or " "
                    if max(line.count(mark) for line in lines[1:]) >= lines[0].count(mark):
                        self.source.warn(f"line {number} opens a quotation that may hold rows")
                fields = [field.strip() for field in record]
                while fields and not fields[-1]:
                    fields.pop()
                if fields:
                    yield Row(number, fields)
                number += len(lines)
                lines.clear()
        except csv.Error as error:
            cause = "a quotation mark is not closed" if '"' in lines[0] else str(error)
            raise self.source.error(number, cause) from None

    def pieces(self, start: int, size: int) -> list[slice]:
        """Cuts the text, from this row of the head on, into whole rows of so many bytes or more."""
        text, above = self.text, self.head[start].number - 1 if self.head[start:] else None
        cuts = [sum(map(len, itertools.islice(io.BytesIO(text), above)))]
        for end in _line_ends(text, cuts[0], size):
            if end < len(text) and _unquoted_until(text, cuts[-1], end, self.delimiter) == end:
                cuts.append(end)
        return list(itertools.starmap(slice, itertools.pairwise([*cuts, len(text)])))

    def trimmed(self, piece: slice = slice(None)) -> bytes:
        """Returns the text with no empty cells at lines' ends, which would pass for columns."""
        codes = np.frombuffer(text := self.text[piece], np.uint8)
        is_padding = (codes == ord(self.delimiter or " ")) | (codes == ord(" "))
        if self.delimiter and (is_padding[:-1] & (codes[1:] == ord("\n"))).any():
            return b"".join(line.rstrip(self.padding) + b"\n" for line in io.BytesIO(text))
        return text

    def skip(self, columns: int, start: int = 0) -> None:
        """Leaves out some more columns on the left, from this row of the head on."""
        self.skipped += columns
        self.head[start:] = [Row(x.number, x.fields[columns:] or [""]) for x in self.head[start:]]

    @functools.cached_property
    def count(self) -> int:
        """The number of rows."""
        if len(self.head) < HEAD:
            return len(self.head)
        return sum(1 for line in io.BytesIO(self.text) if line.strip(self.padding))

    def first_of_numbers(self) -> int | None:
        """Returns the place in the head of the first row that is all numbers, below any titles."""
        top = enumerate(self.head[:TOP])
        return next((k for k, row in top if all(map(is_number, row.fields))), None)

    def note_titles(self, start: int) -> None:
        """Reports the rows above `start` as titles or a header, and warns if they seem data."""
        for row in (x for x in self.head[:start] if re.match(r"\d+[,;|]\d", x.fields[0])):
            self.source.warn(f"line {row.number} is taken for a title, but looks like data")
        if numbers := ", ".join(str(row.number) for row in self.head[:start]):
            lines = "lines" if start > 1 else "line"
            self.source.notes.append(f"{lines} {numbers} taken as title or header")


def usual_width(rows: list[Row]) -> int:
    """Returns the commonest number of fields, and the larger on a tie."""
    counts = collections.Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _find_delimiter(text: bytes) -> str | None:
    """Returns the delimiter that most of the first lines hold."""
    lines = list(itertools.islice((line for line in io.BytesIO(text) if line.strip()), HEAD))
    if header := _HEADER.search(b"".join(lines[:TOP]).decode()):
        return header[1]
    bare = [re.sub(r'"[^"]*"', "x", line.decode()) for line in lines]
    bare = [re.sub(r"\s#.*", "", line).strip(" \n") for line in bare]
    for delimiter in "\t;|,":
        holding = [line for line in bare if delimiter in line]
        # Titles may outnumber the rows of a short file, so its last line has a say too.
        is_last = 0 < len(bare) <= 2 * TOP and delimiter in bare[-1]
        if is_last or 2 * len(holding) > len(bare):
            is_spaced = delimiter == "," and all(map(_SPACED_DECIMAL.fullmatch, holding[-TOP:]))
            is_spaced |= delimiter == "\t" and _has_only_numbers(text, b"".join(lines), bare)
            return None if is_spaced else delimiter
    return None


def _has_only_numbers(text: bytes, top: bytes, head: list[str]) -> bool:
    """Tells whether tabs may be mixed with spaces: if no line but a title has a word."""
    has_corner = any(x[:1] == "\t" for x in head[:TOP]) and head[-1][:1] != "\t"
    if has_corner or not all(is_number(x) for line in head if "\t" in line for x in line.split()):
        return False
    return text.translate(None, _IN_NUMBERS) == top.translate(None, _IN_NUMBERS)
