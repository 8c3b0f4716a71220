"""Gets the bytes and the text out of a user's file."""

import bz2
import codecs
import dataclasses
import gzip
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from jaxdg._src.base.limits import MAX_FILE_BYTES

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
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


class Line(NamedTuple):
    """A line that is not blank, with its number from 1."""

    number: int
    text: str


@dataclasses.dataclass
class Source:
    """A file being read, and the report of what was read from it."""

    path: Path
    format: str = ""
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)  # The notes that could change f.
    cost_offset: float | None = None  # For a minimisation file: cost(S) = cost_offset - f(S).

    def note(self, text: str, warn: bool) -> None:
        """Adds to the report."""
        self.notes.append(text)
        self.warnings += [text] * warn

    def error(self, line: int | None, cause: str) -> ValueError:
        """Returns an error that names the file, the line and the cause."""
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {cause}")

    def read_bytes(self) -> bytes:
        """Returns the contents, decompressed if need be."""
        too_large = self.error(None, "the file is past the limit of 1 GiB")
        if self.path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        with self.path.open("rb") as file:
            start = file.peek(10)
            kind = next((k for k, (mark, _) in _COMPRESSED.items() if re.match(mark, start)), None)
            if kind is None:
                data = file.read() if self.path.is_file() else _read_limited(file)
            else:
                self.notes.append("gzipped" if kind == "gzip" else f"compressed by {kind}")
                try:
                    data = _read_limited(_COMPRESSED[kind][1](file))
                except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                    raise self.error(
                        None, f"the {kind} data is truncated or damaged ({error})"
                    ) from None
        if data is None:
            raise too_large
        return data

    def decode(self, data: bytes) -> str:
        """Returns the text, with "\\n" for every kind of line ending."""
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
        if encoding == "utf-8" and max(even, odd) > max(4 * min(even, odd), len(data[:2000]) / 8):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
                raise self.error(line, f"the {encoding} text is truncated or damaged") from None
            if re.search(rb"[\xc2-\xc3][\x80-\xbf]", data) and not _BINARY.search(
                data.decode("latin-1")
            ):
                raise self.error(
                    line, "UTF-8 is mixed with another encoding: save as UTF-8"
                ) from None
            text = data.decode("cp1252", errors="replace")
            self.note("not UTF-8, so read as Windows-1252", warn=True)
        text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
        if binary := _BINARY.search(text):
            raise self.error(
                text.count("\n", 0, binary.start()) + 1,
                "this is binary data, not text (export a spreadsheet as CSV; unpack an archive)",
            )
        return text


def _read_limited(file: object) -> bytes | None:
    pieces, size = [], 0
    while piece := file.read(1 << 20):  # type: ignore[attr-defined]
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_FILE_BYTES:
            return None
    return b"".join(pieces)


def open_source(path: str | os.PathLike[str]) -> Source:
    """Starts reading a file, with a plain error if there is none."""
    source = Source(Path(path).expanduser())
    if source.path.is_dir():
        raise source.error(None, "this is a folder, not a file")
    if not source.path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    return source


def split_lines(text: str) -> list[Line]:
    """Returns the lines that are not blank. Tabs at their ends may mark empty cells, so stay."""
    lines = enumerate(text.split("\n"), 1)
    return [Line(number, line.strip(" \xa0")) for number, line in lines if line.strip()]
