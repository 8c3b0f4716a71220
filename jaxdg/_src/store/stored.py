"""Reads a store of any format, and finds what is damaged in it."""

import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdg._src.base.interrupts import map_in_threads
from jaxdg._src.compat import format_1, release_0_2
from jaxdg._src.store import location
from jaxdg._src.store import root as roots
from jaxdg._src.store.chunks import Chunks, Key
from jaxdg._src.store.layout import RUN, Place, Results, outer

_READERS = 4  # Threads. Reading and decompressing both let go of the interpreter.
_NAMED_FAULTS = 4


def describe(faults: list[str]) -> str:
    """Names the first few damaged files."""
    faults = list(dict.fromkeys(faults))
    others = len(faults) - _NAMED_FAULTS
    return "; ".join(
        faults[:_NAMED_FAULTS] + ([f"and {others:,} more files"] if others > 0 else [])
    )


class Stored:
    """A store as it was when it was opened. With `runs_only`, its coordinates are not read.

    Attributes:
        faults: What was found to be wrong. Runs that it touches count as not done.
        mixed_on_disk: The coordinates that release 0.2 wrote wrongly, and that the header mends.
    """

    def __init__(self, path: Path, runs_only: bool = False) -> None:
        self.path = path
        self.root, self.faults = roots.read_root(path)
        self.header, faults = roots.bare_header(self.root), list[str]()
        if not runs_only:
            self.header, faults = roots.read_header(path, self.root)
        self.status = self.root["attributes"]["status"]
        self.version = self.root["attributes"]["format_version"]
        self.is_up_to_date = roots.is_up_to_date(self.root)
        self.mixed_on_disk = [] if self.is_up_to_date else release_0_2.unmix_parameters(self.header)
        kind = format_1.UncheckedChunks if format_1.is_root(self.root) else Chunks
        self.chunks = kind(path, self.header, roots.arrays_of(self.root))
        self.faults += faults + self.chunks.read_ledger()

    @classmethod
    def at(cls, path: Path, runs_only: bool = False) -> "Stored":
        """Opens a store, even if a kill left it set aside."""
        for candidate in (path, location.set_aside(path)):
            if candidate.exists():
                return cls(candidate, runs_only)
        raise FileNotFoundError(f"{path.parent} holds no {path.name}")

    @classmethod
    def whole(cls, folder: str | os.PathLike[str]) -> "Stored":
        """Opens a folder's store, and raises unless it is sound."""
        if (stored := cls.at(location.locate(folder)).verified()).faults:
            raise ValueError(
                f"{stored.path} is damaged: {describe(stored.faults)}. Run the same sweep again to "
                "redo just the runs that this touches."
            )
        return stored

    def verified(self) -> "Stored":
        """Reads every run back, and forgets the chunks that are damaged."""
        keys = list(self.chunks.entries)
        found = map_in_threads(self.chunks.faults, keys, _READERS)
        for key, faults in zip(keys, found, strict=True):
            if faults:
                self.faults += faults
                del self.chunks.entries[key]
        if self.status == "finished" and not self.faults and not self.is_complete:
            self.faults.append("done/c is missing or altered")
        return self

    @property
    def is_complete(self) -> bool:
        """Whether every run of every cell is done."""
        sizes, done = self.header.sizes, (entry.done for entry in self.chunks.entries.values())
        return sum(int(x.sum()) for x in done) == math.prod(sizes[dim] for dim in RUN)

    def parts(self, place: Place) -> Iterator[tuple[Key, Any, Any]]:
        """Yields each chunk that a place meets, with their common runs as an index into each."""

        def split(index: np.ndarray, size: int) -> list[tuple[int, np.ndarray]]:
            return [(int(k), np.flatnonzero(index // size == k)) for k in np.unique(index // size)]

        seeds, (height, width) = place.seeds - self.header.seeds.start, self.chunks.shape
        for (i, rows), (k, columns) in itertools.product(
            split(place.instances, height), split(seeds, width)
        ):
            inside = outer(place.instances[rows] % height, seeds[columns] % width)
            yield (i, int(place.policy), int(place.horizon), k), inside, outer(rows, columns)

    def take(self, name: str, place: Place) -> np.ndarray:
        """Returns a variable at some runs, as [instances, seeds, ...]."""
        _, _, *of_a_run = self.chunks.shapes[name]
        shape = (len(place.instances), len(place.seeds), *of_a_run)
        variable = self.chunks.variables[name]
        values: np.ndarray = np.full(shape, variable.missing, variable.dtype)
        for key, inside, outside in self.parts(place):
            if (entry := self.chunks.entries.get(key)) is not None:
                chunk = entry.done if name == "done" else self.chunks.read(name, key)
                if not (is_done := entry.done[inside]).all():
                    is_done = is_done.reshape(is_done.shape + (1,) * len(of_a_run))
                    values[outside] = np.where(is_done, chunk[inside], values[outside])
                else:
                    values[outside] = chunk[inside]
        return values

    def place_of(self, key: Key) -> Place:
        """Returns the least place that holds a chunk's finished runs."""
        (row, policy, horizon, column), (height, width) = key, self.chunks.shape
        done, first = self.chunks.entries[key].done, self.header.seeds.start
        instances = row * height + np.flatnonzero(done.any(axis=1))
        seeds = first + column * width + np.flatnonzero(done.any(axis=0))
        return Place(instances, policy, horizon, seeds)

    def runs(self) -> Iterator[tuple[Place, Results]]:
        """Yields the runs a chunk at a time, with `done` among the results."""
        for place in map(self.place_of, sorted(self.chunks.entries)):
            if place.instances.size:
                yield place, {name: self.take(name, place) for name in self.chunks.variables}
