"""The files that hold runs, and the ledger that vouches for them.

A chunk is a Zarr chunk, compressed by Zstandard and closed by a CRC-32C. The ledger has a line for
each chunk that was written: which of its runs are done, and a checksum of *those runs* in each
variable. A line thus stays true while more runs are added, and a run counts once its line is there.
"""

import base64
import json
import os
import threading
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numcodecs
import numpy as np

from jaxdg._src.base import files
from jaxdg._src.store.layout import RUN, Header, Results
from jaxdg._src.store.location import LEDGER

LEVEL = -5  # Zstandard's fast end: it packs the constant columns, and skips over random digits.
# The codec is called directly. Through Zarr's arrays, a sweep that keeps only the regret is written
# at under half the speed. Chunks are also checked inside Zarr's event loop, which cannot call Zarr.
ZSTD = numcodecs.Zstd(LEVEL)
_CRC_BYTES = 4
_APPENDING = threading.Lock()

Key = tuple[int, ...]  # A chunk's index along (instance, policy, horizon, seed).


class Entry(NamedTuple):
    """What the ledger says of one chunk."""

    done: np.ndarray  # bool[instances, seeds]
    sums: dict[str, int]


def checksum(data: bytes) -> int:
    """Returns the CRC-32C of some bytes."""
    return google_crc32c.value(data)


def with_unix_line_ends(text: bytes) -> bytes:
    """Undoes what Git may do to a text file on Windows."""
    return text.replace(b"\r\n", b"\n")


class Chunks:
    """The runs in a store of the current format. `arrays` holds Zarr's metadata."""

    def __init__(self, path: Path, header: Header, arrays: dict[str, Any]) -> None:
        height, _, _, width = arrays["done"]["chunk_grid"]["configuration"]["chunk_shape"]
        self.path, self.shape, self.sizes = path, (height, width), header.sizes
        self.variables = header.variables
        self.shapes = {
            name: (*self.shape, *(self.sizes[dim] for dim in variable.dims[len(RUN) :]))
            for name, variable in self.variables.items()
        }
        self.entries: dict[Key, Entry] = {}

    def file(self, name: str, key: Key) -> str:
        """Returns where a chunk lies in the store."""
        return "/".join(map(str, [name, "c", *key, *[0] * (len(self.shapes[name]) - 2)]))

    def blank(self, name: str) -> np.ndarray:
        """Returns a chunk in which no run is done."""
        return np.full(self.shapes[name], self.variables[name].missing, self.variables[name].dtype)

    def read(self, name: str, key: Key) -> np.ndarray:
        """Returns a chunk, or raises ValueError with its name and what is wrong with it."""
        try:
            data = (self.path / self.file(name, key)).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise ValueError(f"{self.file(name, key)} is missing") from None
        try:
            values: np.ndarray = np.frombuffer(self.decode(data), self.variables[name].dtype)
            return values.reshape(self.shapes[name])
        except (ValueError, RuntimeError):
            raise ValueError(f"{self.file(name, key)} is cut short or altered") from None

    def decode(self, data: bytes) -> bytes:
        """Returns the numbers in a chunk's file."""
        body, ending = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
        if not body or checksum(body) != int.from_bytes(ending, "little"):
            raise ValueError("the checksum differs")
        return ZSTD.decode(body)

    def write_file(self, name: str, key: Key, values: np.ndarray) -> None:
        """Stores one chunk, as Zarr would encode it."""
        body = ZSTD.encode(values)
        path = self.path / self.file(name, key)
        files.make_folder(path.parent)
        files.write_whole(path, body, checksum(body).to_bytes(_CRC_BYTES, "little"))

    def write(self, key: Key, arrays: Results, done: np.ndarray) -> None:
        """Stores a whole chunk of every variable, and then vouches for the runs that are done."""
        sums = {}
        for name in self.variables:
            values = np.ascontiguousarray(done if name == "done" else arrays[name])
            self.write_file(name, key, values)
            sums[name] = checksum_of_runs(values, done)
        with _APPENDING, (self.path / LEDGER).open("ab") as ledger:
            ledger.write(_line(key, Entry(done, sums)))
            ledger.flush()
            self.entries[key] = Entry(done, sums)
            os.fsync(ledger.fileno())

    def read_ledger(self) -> list[str]:
        """Loads the entries, and returns what is wrong with the ledger."""
        try:
            text = with_unix_line_ends((self.path / LEDGER).read_bytes())
        except OSError:
            return [f"{LEDGER} is missing"]
        *lines, _ = text.split(b"\n")  # A kill can tear the last.
        parts = (line.partition(b" ") for line in lines)
        whole = [body for own_sum, _, body in parts if own_sum == b"%08x" % checksum(body)]
        for key, packed, sums in map(json.loads, whole):
            bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8))
            done = bits[: np.prod(self.shape)].reshape(self.shape).astype(bool)
            self.entries[tuple(key)] = Entry(done, sums)
        return [f"{LEDGER} is altered"] if len(whole) < len(lines) else []

    def rewrite_ledger(self) -> None:
        """Replaces the ledger by one line for each entry."""
        files.write_whole(self.path / LEDGER, *(_line(*item) for item in self.entries.items()))

    def faults(self, key: Key) -> list[str]:
        """Returns what is wrong with the files that an entry vouches for."""
        found, (done, sums) = [], self.entries[key]
        for name in self.variables:
            try:
                if checksum_of_runs(self.read(name, key), done) != sums[name]:
                    found.append(f"{self.file(name, key)} is altered")
            except ValueError as error:
                found.append(str(error))
        return found


def checksum_of_runs(values: np.ndarray, done: np.ndarray) -> int:
    """Returns the checksum of a chunk's finished runs."""
    chosen = values if done.all() else values[done]
    return checksum(chosen.tobytes())


def _line(key: Key, entry: Entry) -> bytes:
    """Returns an entry as a line of the ledger, which starts with its own checksum."""
    packed = base64.b64encode(zlib.compress(np.packbits(entry.done).tobytes())).decode()
    text = json.dumps([key, packed, entry.sums]).encode()
    return b"%08x %s\n" % (checksum(text), text)
