"""Gets the bytes and the text out of a user's file."""

import bz2
import codecs
import dataclasses
import gzip
import io
import itertools
import lzma
import re
import unicodedata
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_FILE_BYTES
from jaxdg._src.base.names import FORMATS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_TEXT_BYTES, _RARE_SPACES = b"\t\n\x1a\x1b" + bytes(range(0x20, 0x100)), b"\v\f\x1c\x1d\x1e\x1f"
WIDE_SPACE = r"[^\S\x00-\x7f]"  # Or one that does not break.
_SPACE_OUTSIDE_A_NAME = re.compile(
    rf'{WIDE_SPACE}(?:(?<![^\s,;|"].)|(?![^\s,;|"])|(?<=\d.)(?=\d))', re.DOTALL
)
_QUOTED_LENGTH = 60  # Of a line in a message.


class Refusal(ValueError):
    """A fault in a file, and any other ways to read it. `load` offers those of them that work."""

    ways: dict[str, dict[str, Any]]  # Under what each would mean, an argument of `load`.


class Use(NamedTuple):
    """What a graph's weights are wanted for. By default they are a cut's."""

    arcs_only: bool = False  # Only to tell the arcs, whose weights are not 0.
    as_chances: bool = False
    column: str | None = None  # The name of the column or attribute to take them from.


@dataclasses.dataclass
class Source:
    """A file being read, and the report of what was read from it."""

    path: Path
    use: Use = dataclasses.field(default_factory=Use)
    format: str = ""
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)  # The notes that could change f.
    cost_offset: float | None = None  # For a minimisation file: cost(S) = cost_offset - f(S).
    text: bytes = b""  # Once it is decoded.
    may_open_with_size: bool = False  # Whether the first row is one or two whole numbers.
    has_used_column: bool = False  # Whether the weights are those that `use` names.
    why_not_chances: str = ""  # What was done to the weights that must not be done to chances.

    def warn(self, note: str) -> None:
        """Adds to the report something that could change f."""
        if note not in self.warnings:
            self.notes.append(note)
            self.warnings.append(note)

    def line(self, number: int) -> str:
        """Returns a line of the text, from 1."""
        return next(itertools.islice(io.BytesIO(self.text), number - 1, None)).decode().strip()

    def quoted(self, number: int) -> str:
        """Returns a line for a message."""
        return repr(self.line(number)[:_QUOTED_LENGTH])

    def error(self, line: int | None, cause: str, ways: Any = ()) -> Refusal:
        """Returns an error that names the file, the line and the cause."""
        error = Refusal(f"{self.path}{f', line {line}' if line else ''}: {cause}")
        error.ways = dict(ways)
        return error

    def expected(self, line: int, what: str, ways: Any = ()) -> Refusal:
        """Returns the error for a line that should be something else."""
        return self.error(line, f"expected {what}, not {self.quoted(line)}", ways)

    def read_bytes(self) -> bytes:
        """Returns the contents, decompressed if need be."""
        if self.path.is_dir():
            raise self.error(None, "this is a folder, not a file")
        if not self.path.exists():
            raise FileNotFoundError(f"{self.path}: no such file")
        with self.path.open("rb") as file:
            is_too_large = self.path.stat().st_size > MAX_FILE_BYTES
            kind = next((k for k, (x, _) in _COMPRESSED.items() if re.match(x, file.peek())), None)
            if kind:
                self.notes.append("gzipped" if kind == "gzip" else f"compressed by {kind}")
            try:
                stream = _COMPRESSED[kind][1](file) if kind else file
                data = b"" if is_too_large else stream.read(MAX_FILE_BYTES + 1)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                cause = f"the {kind or 'file'} data is truncated or damaged ({error})"
                raise self.error(None, cause) from None
        if is_too_large or len(data) > MAX_FILE_BYTES:
            raise self.error(None, "the file is past the limit of 1 GiB")
        return data

    def decode(self, data: bytes) -> None:
        """Sets `text` to UTF-8, with one form for each letter and line ending, and for padding."""
        if not data.isascii() or b"\0" in data:
            text = unicodedata.normalize("NFC", self.as_unicode(data).replace("\u200b", ""))
            data = _SPACE_OUTSIDE_A_NAME.sub(" ", text).encode()
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if controls := data.translate(None, _TEXT_BYTES):
            data = data.translate(bytes.maketrans(_RARE_SPACES, b" " * len(_RARE_SPACES)))
        if binary := controls.translate(None, _RARE_SPACES):
            cause = "this is binary data, not text (export a spreadsheet as CSV; unpack an archive)"
            raise self.error(data.count(b"\n", 0, data.index(binary[0])) + 1, cause)
        self.text = data if data.endswith(b"\n") else data.rstrip(b"\x1a") + b"\n"

    def as_unicode(self, data: bytes) -> str:
        """Returns the text in whatever encoding it has, with no byte-order mark."""
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        # With no mark, UTF-16 shows by its zeros: there are many, and mostly in every other byte.
        even, odd = (head := data[:2000])[0::2].count(0), head[1::2].count(0)
        if encoding == "utf-8" and max(even, odd) > max(4 * min(even, odd), len(head) / 8):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        try:
            return data.decode(encoding).replace("\ufeff", "")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
                raise self.error(line, f"the {encoding} text is truncated or damaged") from None
            if re.search(rb"[\xc2-\xc3][\x80-\xbf]", data) and b"\0" not in data:
                cause = "UTF-8 is mixed with another encoding: save as UTF-8"
                raise self.error(line, cause) from None
            self.warn("not UTF-8, so read as Windows-1252")
            return data.decode("cp1252", errors="replace")


class Options(NamedTuple):
    """The arguments of `load`. None leaves each to the file."""

    directed: bool | None = None
    format: str | None = None
    header: bool | None = None
    columns: Any = None
    comments: bool | None = None

    def checked(self) -> "Options":
        """Returns the options with the columns as a tuple of names, or of positions."""
        if self.format is not None:
            checks.one_of("format", self.format, FORMATS)
        if self.columns is None:
            return self
        columns = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        names = [str(x).strip() for x in columns] if isinstance(columns, Sequence) else []
        if len(names) not in (2, 3) or len(set(names)) < len(names) or not all(names):
            raise ValueError(
                "columns must give the two ends and perhaps the weight, by name or by position "
                f"from 0, as in 'from,to,km' or '1,2'; got {self.columns!r}"
            )
        is_placed = all(x.isascii() and x.isdigit() for x in names)
        return self._replace(columns=tuple(map(int, names) if is_placed else names))
