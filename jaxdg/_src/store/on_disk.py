"""Collects a sweep's results in a store, which it creates, resumes, grows or mends."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxdg._src.base import files
from jaxdg._src.store import location, records
from jaxdg._src.store import root as roots
from jaxdg._src.store.build import build
from jaxdg._src.store.dataset import lazy_dataset
from jaxdg._src.store.layout import (
    CELL,
    FORMAT_VERSION,
    Block,
    Header,
    Mark,
    Place,
    Results,
    compact,
)
from jaxdg._src.store.lock import only_writer
from jaxdg._src.store.stored import Stored, describe
from jaxdg._src.store.writer import Writer, writing

# Given the stored header, if there is one, it returns the header that a sweep asks for. With that
# comes why the stored runs' code cannot be shown to be the same, as `records.doubts` gives it.
Describe = Callable[[Header | None], tuple[Header, dict[str, str]]]


@contextlib.contextmanager
def on_disk(folder: Path, asked_for: Describe) -> Iterator["OnDisk"]:
    """Opens a folder's store as its only writer."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and the results need a folder")
    path = location.locate(folder)
    with contextlib.ExitStack() as stack:
        with writing(path):
            files.make_folder(path.parent)
            stack.enter_context(only_writer(path))
            location.recover(path)
        old = Stored(path).verified() if path.exists() else None
        sink = OnDisk(path, old, *asked_for(old.header if old else None))
        try:
            yield sink
        except BaseException as error:
            with contextlib.suppress(OSError):
                sink.flush()  # Keep what has been computed.
                if isinstance(error, Exception) and not isinstance(error, OSError):
                    sink.drop_unused_names()
                sink.write_marks()
            raise


class OnDisk:
    """A sweep on disk. It has the same methods as `InMemory`.

    It touches no file until it has results, so a sweep that is refused or fails at once leaves the
    store as it was.
    """

    def __init__(
        self, path: Path, old: Stored | None, asked: Header, doubts: dict[str, str]
    ) -> None:
        self.path, self.old, self.stored, self.asked = path, old, old, asked
        self.header = self.asked if old is None else _reconciled(old, asked, doubts)
        self.index = records.places(self.asked, self.header)
        self.writer: Writer | None = None
        self.has_written = False
        # Whether the files may lack some marks' coordinate, as they can after a kill.
        self.lacks_marks = old is not None and old.status != "finished" and bool(old.header.marks)

    def count_done(self) -> np.ndarray:
        """Counts the finished runs among those asked for, as int[instance, policy, horizon]."""
        counts = np.zeros([self.header.sizes[dim] for dim in CELL], int)
        if self.stored is not None:
            height, width = self.stored.chunks.shape
            first, asked = self.stored.header.seeds.start, self.asked.seeds
            for (i, j, k, s), entry in self.stored.chunks.entries.items():
                start, stop = (max(0, x - first - s * width) for x in (asked.start, asked.stop))
                own = counts[i * height : (i + 1) * height, j, k]
                own += entry.done[: len(own), start:stop].sum(axis=1)
        return counts[np.ix_(*(self.index[dim] for dim in CELL))]

    def pending(self, block: Block) -> np.ndarray:
        """Returns bool[instances, columns], true for the runs that are still to do."""
        if self.stored is None:
            return np.ones((len(block.instances), len(block.columns)), bool)
        return ~np.hstack([self.stored.take("done", place) for place, _ in self._places(block)])

    def _places(self, block: Block) -> Iterator[tuple[Place, slice]]:
        """Yields where a block of the sweep lies in the store, with each place's columns."""
        for place, part in block.places(len(self.index["horizon"]), self.asked.seeds):
            yield records.moved(place, self.index), part

    def room(self, block: Block) -> None:
        """Returns None, as a store has no arrays for a shard to compute into."""

    def mark(self, marks: set[Mark]) -> None:
        """Records marks. Their coordinate, which only plain xarray reads, waits for the end."""
        if marks and not marks <= self.header.marks:
            self.header, self.lacks_marks = self.header.with_marks(marks), True
            if self.writer is not None:
                self.writer.stored.header = self.header
                with writing(self.path):
                    roots.publish(self.path, self.writer.stored.root, self.header, "unfinished")

    def write(self, block: Block, results: Results, done: np.ndarray) -> None:
        """Stores the runs of a block that `done` marks."""
        with writing(self.path):
            if self.writer is None:
                self.writer, self.has_written = Writer(self._open_for_writing()), True
            for place, part in self._places(block):
                own = {name: values[:, part] for name, values in (results | {"done": done}).items()}
                self.writer.write(place, own)

    def flush(self) -> None:
        """Returns once all that was written is on the device."""
        writer, self.writer = self.writer, None
        if writer is not None:
            with writing(self.path):
                writer.close()

    def _fits(self, stored: Stored) -> bool:
        """Tells whether a store is sound, and is laid out for the header."""
        is_sound = stored.version == FORMAT_VERSION and not (stored.faults or stored.mixed_on_disk)
        return is_sound and records.have_same_layout(stored.header, self.header)

    def _rebuilt(self) -> Stored:
        self.stored = build(self.path, self.header, [self.stored] if self.stored else [])
        self.lacks_marks = False
        return self.stored

    def _open_for_writing(self) -> Stored:
        stored = self.stored
        if stored is None or not (stored.is_up_to_date and self._fits(stored)):
            return self._rebuilt()
        roots.publish(self.path, stored.root, self.header, "unfinished")  # It notes this machine.
        stored.status = "unfinished"
        stored.chunks.rewrite_ledger()
        litter = (
            x for name in self.header.variables for x in (self.path / name).rglob("*.partial")
        )
        for file in (*litter, self.path / f"{location.ROOT}.partial"):  # A kill leaves these.
            file.unlink(missing_ok=True)
        return stored

    def drop_unused_names(self) -> None:
        """Takes out the instances, policies and horizons that this sweep added and has no run of.

        One of them may be why it failed. Left in, it would keep the store unfinished for ever, and
        its name could not be given to the mended one.
        """
        if self.stored is None or self.stored is self.old:
            return
        header = self.stored.header
        kept = {dim: np.zeros(header.sizes[dim], bool) for dim in CELL}
        for dim in CELL if self.old else ():
            kept[dim][: self.old.header.sizes[dim]] = True  # type: ignore[union-attr]
        for place in map(self.stored.place_of, self.stored.chunks.entries):
            kept["instance"][place.instances] = True
            kept["policy"][place.policy] = kept["horizon"][place.horizon] = True
        if kept["instance"].any() and not all(x.all() for x in kept.values()):
            self.header = records.selected(header, kept)
            self._rebuilt()

    def write_marks(self) -> None:
        """Brings the marks' coordinate up to date, if this sweep has added runs."""
        if self.lacks_marks and self.has_written:
            self._rebuilt()

    def finish(self) -> xr.Dataset:
        """Marks the store finished if it is, and opens the runs that were asked for."""
        self.flush()
        with writing(self.path):
            stored = self.stored
            if stored is None or self.lacks_marks or not self._fits(stored):
                stored = self._rebuilt()
            if stored.is_complete and stored.status != "finished":
                stored = self._open_for_writing()
                roots.publish(self.path, stored.root, self.header, "finished")
        first, asked = self.header.seeds.start, self.asked.seeds
        chosen = {dim: compact(index) for dim, index in self.index.items()}
        chosen |= {"seed": slice(asked.start - first, asked.stop - first)}
        chosen |= {"item": slice(self.asked.sizes["item"])}
        return lazy_dataset(Stored(self.path)).isel(chosen).assign_attrs(status="finished")


def _reconciled(old: Stored, asked: Header, doubts: dict[str, str]) -> Header:
    """Holds a sweep's header to what is stored, and returns the header of both together."""
    stored = old.header
    if found := records.difference(stored.record, asked.record):
        raise ValueError(
            f"{old.path} holds a different experiment: {found}. Use another name or folder."
        )
    records.warn_of(doubts | records.doubts(stored.record, asked.record), stacklevel=8)
    names = roots.coordinate_names(old.root)
    offered = records.with_names_apart(asked.coordinates, stored.coordinates)
    for name in names.keys() - stored.coordinates.keys():
        dims = names[name]
        is_covered = all(set(stored.axes[k]) <= set(asked.axes[k]) for k in dims if k in CELL)
        if not (is_covered and name in offered):
            raise ValueError(
                f"{old.path} is damaged: {describe(old.faults)}. The coordinate {name!r} cannot be "
                "recovered from this sweep: run one that has all the cells in the store."
            )
    if old.faults:
        message = f"{old.path} was damaged, and is being mended: {describe(old.faults)}"
        warnings.warn(message, stacklevel=7)
    return records.joined(stored, asked)
