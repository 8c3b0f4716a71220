"""Joins the stores of separate jobs."""

import functools
import itertools
import os
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxdg._src.base import files
from jaxdg._src.store import location, records, writer
from jaxdg._src.store.build import build
from jaxdg._src.store.dataset import open_results
from jaxdg._src.store.layout import CELL, Place
from jaxdg._src.store.lock import only_writer
from jaxdg._src.store.stored import Stored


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
    with writer.writing(path):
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
