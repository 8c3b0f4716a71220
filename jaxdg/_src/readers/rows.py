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
COMMENT = rb'"?#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//'
_BYTES_AT_ONCE = 1 << 18
_IN_NUMBERS = b"0123456789+-.,eE \t\n"
# Only a mark at a field's start opens a quotation.
_QUOTES_CLOSED = re.compile(rb'(?:[^"]++|(?<=[^\s,;|])"|"(?:[^"]|"")*+")*+')
_HEADER = re.compile(r'(?im)\b(?:source|src|from)\w*"?([\t;|,]) ?"?(?:target|dst|to)')
_SPACED_DECIMAL = re.compile(r"([^\s,]+\s+){2}[-+]?\d+,\d+\S*|([-+]?\d+([.,]\d*)?\s+)+\d+(,\d*)?")


class Row(NamedTuple):
    """A line's number, from 1, and its fields up to the last that is not empty."""

    number: int
    fields: list[str]


def in_pieces(text: bytes) -> Iterator[np.ndarray]:
    """Yields a text's bytes in arrays that fit a core's cache, and that overlap by two."""
    codes = np.frombuffer(text, np.uint8)
    return (codes[k : k + _BYTES_AT_ONCE + 2] for k in range(0, len(codes), _BYTES_AT_ONCE))


def without_comments(text: bytes, opening: bytes = COMMENT) -> tuple[bytes, dict[int, str]]:
    """Empties the lines that open in this way, and returns those too, by their numbers."""
    if opening == COMMENT:  # Most files have few, and a search for one byte is very quick.
        end = text.find(b"\n", max(0, *map(text.rfind, (b"#", b"%", b"/"))))
    else:
        end = len(text)
    pieces, comments, done, number = [], {}, 0, 1
    seen, padded = 0, b"\n" + text[:end]
    for match in re.finditer(rb"\n([ \t]*+(?:" + opening + rb").*)", padded):
        number += text.count(b"\n", seen, match.start())
        seen = match.start()
        if text.find(b'"', done, seen) < 0 or _QUOTES_CLOSED.fullmatch(text, done, seen):
            pieces.append(text[done:seen])
            comments[number], done = match[1].decode().strip(), match.end() - 1
    return b"".join([*pieces, memoryview(text)[done:]]) if pieces else text, comments


class Rows:
    """A text's rows. Their numbers are those of the file's own lines.

    Attributes:
        delimiter: None for white space.
        comments: The comment lines, by their numbers.
        head: The first rows.
        skipped: How many columns on the left are left out of them.
        header: The place among them of a header that an index column has shown.
    """

    header: int | None = None

    def __init__(
        self, source: Source, text: bytes, has_comments: bool = True, delimiter: str | None = ""
    ) -> None:
        self.source = source
        text, self.comments = without_comments(text) if has_comments else (text, {})
        if declared := re.match(rb'\s*("?sep=([ -~\t])"?)\n', text, re.IGNORECASE):
            delimiter, text = declared[2].decode().strip(" "), text.replace(declared[1], b"", 1)
        self.delimiter = _find_delimiter(text) if delimiter == "" else delimiter
        if not self.delimiter and not text.isascii():
            text = re.sub(WIDE_SPACE, " ", text.decode()).encode()
        if has_comments and b"#" in text:
            if self.delimiter and (cut := re.search(rb'[^\d\s] # [^"\n]*\n', text)):
                line = text.count(b"\n", 0, cut.start()) + 1
                source.warn(f"line {line} is taken to end in a comment: see --no-comments")
            text = re.sub(
                rb'[ \t]#%b[^"\n]*+(?=\n)' % (b"(?=\\s)" * bool(self.delimiter)), b"", text
            )
        if self.delimiter:
            mark = self.delimiter.encode()
            pairs = ((piece[:-1], piece[1:] == ord("\n")) for piece in in_pieces(text))
            if any((((x == mark[0]) | (x == ord(" "))) & ends).any() for x, ends in pairs):
                # Empty cells at the ends of lines would count as columns.
                text = b"".join(x.rstrip(mark + b" \t\n") + b"\n" for x in io.BytesIO(text))
        self.text, self.skipped = text, 0
        self.head = list(itertools.islice(self, HEAD))
        if not self.head:
            raise source.error(None, "the file holds no data")
        self.skip(min(next(k for k, x in enumerate(row.fields) if x) for row in self.head))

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
                        self.source.warn(f"line {number} opens a quotation of what may be rows")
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

    def skip(self, columns: int, start: int = 0) -> None:
        """Leaves out some more columns on the left, from this row of the head on."""
        self.skipped += columns
        self.head[start:] = [Row(x.number, x.fields[columns:] or [""]) for x in self.head[start:]]

    @functools.cached_property
    def count(self) -> int:
        """The number of rows."""
        if len(self.head) < HEAD:
            return len(self.head)
        return sum(1 for line in io.BytesIO(self.text) if line.strip())

    def first_of_numbers(self) -> int | None:
        """Returns the place in the head of the first row that is all numbers, below any titles."""
        top = enumerate(self.head[:TOP])
        return next((k for k, row in top if all(map(is_number, row.fields))), None)

    def note_titles(self, start: int) -> None:
        """Reports the rows above this one."""
        for row in (x for x in self.head[:start] if re.match(r"\d+[,;|]\d", x.fields[0])):
            self.source.warn(f"line {row.number} is taken for a title, though it starts as data do")
        if numbers := ", ".join(str(row.number) for row in self.head[:start]):
            self.source.notes.append(f"line{'s' * (start > 1)} {numbers} taken as title or header")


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
