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
from typing import NamedTuple

import google_crc32c
import numcodecs
import numpy as np

from jaxdg._src.base import files
from jaxdg._src.store.layout import Header, Results

LEDGER = "done/ledger"
LEVEL = -5  # Zstandard's fast end: it packs the constant columns, and skips over random digits.
_ZSTD = numcodecs.Zstd(LEVEL)

Key = tuple[int, ...]  # A chunk's index along (instance, policy, horizon, seed).


class Entry(NamedTuple):
    """What the ledger says of one chunk."""

    done: np.ndarray  # bool[instances, seeds]
    sums: dict[str, int]


def checksum(data: bytes) -> int:
    """Returns the CRC-32C of some bytes."""
    return google_crc32c.value(data)


class Chunks:
    """The runs in one store of the current format."""

    def __init__(self, path: Path, header: Header) -> None:
        self.path, self.shape, sizes = path, header.chunk, header.sizes
        self.variables = header.variables
        self.shapes = {
            name: (*self.shape, *(sizes[dim] for dim in variable.dims[4:]))
            for name, variable in self.variables.items()
        }
        self.entries: dict[Key, Entry] = {}
        self._appending = threading.Lock()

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
        body, dtype = data[:-4], self.variables[name].dtype
        try:
            if not body or checksum(body).to_bytes(4, "little") != data[-4:]:
                raise ValueError
            return np.frombuffer(_ZSTD.decode(body), dtype).reshape(self.shapes[name])
        except (ValueError, RuntimeError):
            raise ValueError(f"{self.file(name, key)} is cut short or altered") from None

    def write(self, key: Key, arrays: Results, done: np.ndarray) -> None:
        """Stores a whole chunk of every variable, and then vouches for the runs that are done."""
        sums = {}
        for name in self.variables:
            values = np.ascontiguousarray(done if name == "done" else arrays[name])
            body, path = bytes(_ZSTD.encode(values)), self.path / self.file(name, key)
            files.make_folder(path.parent)
            files.write_whole(path, body, checksum(body).to_bytes(4, "little"))
            sums[name] = _sum(values, done)
        with self._appending, (self.path / LEDGER).open("ab") as ledger:
            ledger.write(_line(key, Entry(done, sums)))
            ledger.flush()
            self.entries[key] = Entry(done, sums)
            os.fsync(ledger.fileno())

    def read_ledger(self) -> list[str]:
        """Loads the entries, and returns what is wrong with the ledger."""
        try:
            *lines, _ = (self.path / LEDGER).read_bytes().split(b"\n")  # A kill can tear the last.
        except OSError:
            return [f"{LEDGER} is missing"]
        whole = [line[9:] for line in lines if line[:9] == b"%08x " % checksum(line[9:])]
        for key, packed, sums in map(json.loads, whole):
            bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8))
            done = bits[: self.shape[0] * self.shape[1]].reshape(self.shape).astype(bool)
            self.entries[tuple(key)] = Entry(done, sums)
        return [f"{LEDGER} is altered"] * (len(whole) < len(lines))

    def rewrite_ledger(self) -> None:
        """Replaces the ledger by one line for each entry."""
        files.write_whole(self.path / LEDGER, *(_line(*item) for item in self.entries.items()))

    def faults(self, key: Key) -> list[str]:
        """Returns what is wrong with the files that an entry vouches for."""
        found, (done, sums) = [], self.entries[key]
        for name in self.variables:
            try:
                if _sum(self.read(name, key), done) != sums[name]:
                    found.append(f"{self.file(name, key)} is altered")
            except ValueError as error:
                found.append(str(error))
        return found


def _sum(values: np.ndarray, done: np.ndarray) -> int:
    chosen = values if done.all() else values[done]
    return google_crc32c.value(chosen.tobytes())


def _line(key: Key, entry: Entry) -> bytes:
    packed = base64.b64encode(zlib.compress(np.packbits(entry.done).tobytes())).decode()
    text = json.dumps([key, packed, entry.sums]).encode()
    return b"%08x %s\n" % (checksum(text), text)
