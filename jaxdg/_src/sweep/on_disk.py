"""Collects results in a store, which it creates, resumes, grows or mends."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.base import files
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.identity import format_1
from jaxdg._src.identity.contents import with_data_moved
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO
from jaxdg._src.store import records, writer
from jaxdg._src.store import root as roots
from jaxdg._src.store.layout import CELL, Header, Mark, Place, Results, compact
from jaxdg._src.store.lock import only_writer
from jaxdg._src.store.stored import NAME, Stored, describe
from jaxdg._src.sweep.description import header_with_code
from jaxdg._src.sweep.experiment import Experiment


@contextlib.contextmanager
def on_disk(folder: Path, experiment: Experiment, devices: str) -> Iterator["OnDisk"]:
    """Opens a folder's store as its only writer."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and the results need a folder")
    with writer.writing(folder):
        files.make_folder(folder)
    with only_writer(folder):
        sink = OnDisk(folder / NAME, experiment, devices)
        try:
            yield sink
        except BaseException:
            with contextlib.suppress(OSError):  # Keep what has been computed.
                sink.writer.close()
            raise


class OnDisk:
    """A sweep on disk. It has the same methods as `InMemory`."""

    def __init__(self, path: Path, experiment: Experiment, devices: str) -> None:
        self.path = path
        with writer.writing(path):
            writer.recover(path)
        old = Stored(path).verified() if path.exists() else None
        if old is None:
            self.asked = header = header_with_code(experiment, devices, None)
        else:
            self.asked, header = _reconcile(old, experiment, devices)
        is_current = old is not None and old.version > 1 and not old.faults
        if old is not None and is_current and _same_layout(old.header, header):
            self.stored = old
        else:
            with writer.writing(path):
                self.stored = writer.build(path, header, [old] if old else [])
        self.header, self.index = header, records.places(self.asked, header)
        self.writer, self.has_written = writer.Writer(self.stored), False

    def _own(self, place: Place) -> Place:
        instances, policies, horizons = (self.index[dim] for dim in CELL)
        return Place(
            instances[place.instances], policies[place.policy], horizons[place.horizon], place.seeds
        )

    def count_done(self) -> int:
        """Counts the finished runs among those asked for."""
        height, width = self.stored.chunks.shape
        first, asked, total = self.header.seeds.start, self.asked.seeds, 0
        for (i, j, k, s), entry in self.stored.chunks.entries.items():
            if j in self.index["policy"] and k in self.index["horizon"]:
                rows = np.isin(i * height + np.arange(height), self.index["instance"])
                start, stop = (max(0, x - first - s * width) for x in (asked.start, asked.stop))
                total += int(entry.done[rows, start:stop].sum())
        return total

    def pending(self, place: Place) -> np.ndarray:
        """Returns bool[instances, seeds], true for the runs that are still to do."""
        return ~self.stored.take("done", self._own(place))

    def room(self, place: Place) -> None:
        """Offers no arrays to compute into."""

    def mark(self, marks: set[Mark]) -> None:
        """Stores the marks that are new. As they change a coordinate, the store is built anew."""
        if marks and not marks <= self.header.marks:
            self.header = self.header.with_marks(marks)
            with writer.writing(self.path):
                self.writer.close()
                self.stored = writer.build(self.path, self.header, [self.stored])
            self.writer = writer.Writer(self.stored)

    def write(self, place: Place, results: Results) -> None:
        """Stores a shard's results."""
        with writer.writing(self.path):
            if not self.has_written:  # Notes this machine, and clears what a kill left behind.
                self.has_written = True
                roots.publish(self.path, self.stored.root, self.header, "unfinished")
                self.stored.chunks.rewrite_ledger()
                for litter in self.path.rglob("*.partial"):
                    litter.unlink()
            self.writer.write(self._own(place), results)

    def finish(self) -> xr.Dataset:
        """Marks the store finished if it is, and opens the runs that were asked for."""
        with writer.writing(self.path):
            self.writer.close()
            if self.stored.is_complete and self.stored.root["attributes"]["status"] != "finished":
                self.stored.chunks.rewrite_ledger()
                roots.publish(self.path, self.stored.root, self.header, "finished")
        first, asked = self.header.seeds.start, self.asked.seeds
        chosen = {dim: compact(index) for dim, index in self.index.items()}
        chosen |= {"seed": slice(asked.start - first, asked.stop - first)}
        data = Stored(self.path).dataset().isel(chosen | {"item": slice(self.asked.sizes["item"])})
        return data.assign_attrs(status="finished")


def _same_layout(a: Header, b: Header) -> bool:
    """Compares all but the records of code, which are rewritten only along with new runs."""
    if records.without_code(a.record) != records.without_code(b.record):
        return False
    if a.coordinates.keys() != b.coordinates.keys():
        return False
    pairs = ((x, b.coordinates[name][1]) for name, (_, x) in a.coordinates.items())
    return all(np.array_equal(x, y, equal_nan=x.dtype == y.dtype == float) for x, y in pairs)


def _reconcile(old: Stored, experiment: Experiment, devices: str) -> tuple[Header, Header]:
    """Holds the experiment to what is stored. Returns its own header, and the union's."""
    stored, folder = old.header, old.path.parent
    experiment.adopt(stored)
    asked = header_with_code(experiment, devices, stored)
    doubts = _upgrade(stored, asked, experiment)
    if found := records.difference(stored.record, asked.record):
        raise ValueError(
            f"{folder} holds a different experiment: {found}. Use another name or folder."
        )
    records.warn_of(doubts | records.doubts(stored.record, asked.record), stacklevel=8)
    for name, dims in roots.coordinate_names(old.root).items():
        is_covered = all(set(stored.axes[k]) <= set(asked.axes[k]) for k in dims if k in CELL)
        if name not in stored.coordinates and not (is_covered and name in asked.coordinates):
            raise ValueError(
                f"{old.path} is damaged: {describe(old.faults)}. The coordinate {name!r} cannot be "
                "recovered from this sweep: run one that has all the cells in the store."
            )
    if old.faults:
        message = f"{old.path} was damaged, and is being mended: {describe(old.faults)}"
        warnings.warn(message, stacklevel=7)
    return asked, records.joined(stored, asked)


def _upgrade(stored: Header, asked: Header, experiment: Experiment) -> dict[str, str]:
    """Replaces earlier releases' fingerprints by today's, where they are of the same things.

    Returns why the users' code in those cells cannot be shown to be the same, as `records.doubts`.
    """
    doubts, by_source = {}, "format 1 knew it only by its source, or by some of its values"
    for name, policy in zip(experiment.policy_names, experiment.policies, strict=True):
        entry, new = stored.record["policy"].get(name, {}), asked.record["policy"][name]
        if entry.pop("format", None) == 1:
            _renew(entry, new, "fingerprint", format_1.of_noise_or_policy(policy), "code")
            entry["id"] = new["id"]
            if holds_code(policy):
                doubts[f"policy {str(name)!r}"] = by_source
    for name, problem in zip(experiment.names, experiment.problems, strict=True):
        entry, new = stored.record["instance"].get(name, {}), asked.record["instance"][name]
        f, noise, title = problem.f, problem.noise, f"instance {str(name)!r}"
        if entry.pop("format", None) == 1:
            _renew(entry, new, "fingerprint", format_1.of_function(f), "code")
            of_noise = format_1.of_noise_or_policy(noise)
            _renew(entry, new, "noise_fingerprint", of_noise, "noise_code")
            entry["id"] = new["id"]
            if holds_code(noise) or (holds_code(f) and f.d > EVERY_SET_UP_TO):
                doubts[title] = by_source
        elif entry and entry["fingerprint"] != new["fingerprint"]:
            _renew(entry, new, "fingerprint", fingerprint(with_data_moved(f, "0.2")), "code")
            doubts[title] = "release 0.2 could misuse a subclass's shortcuts after * or reorder"
    return doubts


def _renew(entry: dict[str, Any], new: dict[str, Any], key: str, then: str, code_key: str) -> None:
    """Gives an entry today's fingerprint and record of code, if it has the fingerprint of then."""
    if entry[key] == then:
        entry |= {each: new[each] for each in (key, code_key) if each in new}
