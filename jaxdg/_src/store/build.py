"""Builds a store from others: to create, grow, convert, mend or merge one."""

import contextlib
import functools
import itertools
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxdg._src.base import files
from jaxdg._src.store import location, records
from jaxdg._src.store import root as roots
from jaxdg._src.store.dataset import lazy_dataset, open_results
from jaxdg._src.store.layout import CELL, Header, Place
from jaxdg._src.store.lock import only_writer
from jaxdg._src.store.stored import Stored
from jaxdg._src.store.writer import Writer, writing


def build(path: Path, header: Header, sources: Sequence[Stored]) -> Stored:
    """Builds a store from the sound runs of others beside its place, then moves it there whole."""
    draft = location.draft(path)
    try:
        root = roots.create(draft, header)
        roots.publish(draft, root, header, "unfinished")
        new = Stored(draft)
        lazy_dataset(new)  # A store that does not open must never replace one that does.
        for source in sources:
            _copy(source, new)
        if new.is_complete:
            roots.publish(draft, root, header, "finished")
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    location.replace_by_draft(path)
    return Stored(path)


def _copy(source: Stored, target: Stored) -> None:
    index = records.places(source.header, target.header)
    is_aligned = source.version == target.version and source.chunks.shapes == target.chunks.shapes
    is_aligned &= source.header.seeds.start == target.header.seeds.start
    for x in index.values():
        is_aligned &= bool(np.all((x == np.arange(len(x))) | (x == records.ABSENT)))
    if is_aligned and not target.chunks.entries:  # The files can be taken over as they are.
        for key, entry in source.chunks.entries.items():
            for name in source.chunks.variables:
                _link(source.path, target.path, source.chunks.file(name, key))
            target.chunks.entries[key] = entry
        files.sync_file_system(target.path)  # Each of those has folders of its own to flush.
        target.chunks.rewrite_ledger()
        return
    with contextlib.closing(Writer(target)) as writer:
        for place, results in source.runs():
            writer.write(records.moved(place, index), results)


def _link(source: Path, target: Path, name: str) -> None:
    """Puts a source's file in the target: as a link if that is its own draft, else as a copy."""
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    if target == location.draft(source):
        with contextlib.suppress(OSError):  # Some file systems have no links.
            os.link(source / name, target / name)
    if not (target / name).exists():  # Damage to one store must not reach another.
        shutil.copyfile(source / name, target / name)


def merge(folders: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str]) -> xr.Dataset:
    """Merges stored sweeps of disjoint seeds or cells into a new store. They are left as they are.

    The result is what one sweep of them all would have stored, and can be resumed or grown.

    Args:
        folders: The sweeps' `out` folders.
        out: A folder that holds no results yet.

    Returns:
        The merged dataset, as from `open_results`.

    Raises:
        ValueError: If two hold the same run, or different things under one name, or one is damaged.

    Warns:
        UserWarning: If users' code cannot be shown to be the same in all of them.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1]))
        >>> for job in (0, 1):
        ...     _ = dg.sweep(problem, "rgl", 1e6, range(4 * job, 4 * job + 4), out=f"job{job}")
        >>> dg.merge(["job0", "job1"], "all").sizes["seed"]
        8
    """
    if isinstance(folders, str | os.PathLike) or not len(folders):
        raise ValueError("merge takes a list of one or more folders")
    sources, path = [Stored.whole(x) for x in folders], location.locate(out)
    doubts: dict[str, str] = {}
    for (a, first), (b, second) in itertools.combinations(zip(folders, sources, strict=True), 2):
        if found := records.difference(first.header.record, second.header.record):
            raise ValueError(f"{a} holds a different experiment from {b}: {found}")
        if run := _common_run(first, second):
            raise ValueError(f"{a} and {b} overlap: both hold {run}")
        doubts |= records.doubts(first.header.record, second.header.record)
    records.warn_of(doubts, stacklevel=3)
    header = functools.reduce(records.joined, (source.header for source in sources))
    with writing(path):
        files.make_folder(path.parent)
        with only_writer(path):
            location.recover(path)
            if path.exists():
                raise ValueError(f"{out} already holds results: merge into a new folder")
            build(path, header, sources)
    return open_results(path)


def _common_run(a: Stored, b: Stored) -> str | None:
    """Describes a run that both stores hold."""
    ours, theirs = a.header.seeds, b.header.seeds
    seeds = np.arange(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
    if not seeds.size:
        return None
    index, axes = records.places(a.header, b.header), a.header.axes
    instances, policies, horizons = (np.flatnonzero(index[dim] != records.ABSENT) for dim in CELL)
    for j, k in itertools.product(policies, horizons):
        place = Place(instances, int(j), int(k), seeds)
        if (both := a.take("done", place) & b.take("done", records.moved(place, index))).any():
            row, column = np.argwhere(both)[0]
            cell = f"{axes['instance'][instances[row]]!r} under {axes['policy'][j]!r}"
            return f"seed {seeds[column]} of {cell} at T = {axes['horizon'][k]}"
    return None
