"""Joins the stores of separate jobs."""

import functools
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxdg._src.base import files
from jaxdg._src.store import records, writer
from jaxdg._src.store.layout import CELL, Place
from jaxdg._src.store.lock import only_writer
from jaxdg._src.store.stored import NAME, Stored, open_results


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
    sources, folder = [Stored.whole(x) for x in folders], Path(out).expanduser().absolute()
    doubts: dict[str, str] = {}
    for (a, first), (b, second) in itertools.combinations(zip(folders, sources, strict=True), 2):
        if found := records.difference(first.header.record, second.header.record):
            raise ValueError(f"{a} holds a different experiment from {b}: {found}")
        if run := _common_run(first, second):
            raise ValueError(f"{a} and {b} overlap: both hold {run}")
        doubts |= records.doubts(first.header.record, second.header.record)
    records.warn_of(doubts, stacklevel=3)
    header = functools.reduce(records.joined, (source.header for source in sources))
    with writer.writing(folder):
        files.make_folder(folder)
    with only_writer(folder), writer.writing(folder):
        writer.recover(folder / NAME)
        if (folder / NAME).exists():
            raise ValueError(f"{out} already holds results: merge into a new folder")
        writer.build(folder / NAME, header, sources)
    return open_results(folder)


def _common_run(a: Stored, b: Stored) -> str | None:
    """Describes a run that both stores hold."""
    ours, theirs = a.header.seeds, b.header.seeds
    seeds = np.arange(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
    if not seeds.size:
        return None
    axes = a.header.axes, b.header.axes
    names, *index = zip(
        *(np.intersect1d(axes[0][k], axes[1][k], return_indices=True) for k in CELL), strict=True
    )
    for j, k in np.ndindex(len(names[1]), len(names[2])):
        done = (
            x.take("done", Place(i[0], i[1][j], i[2][k], seeds))
            for x, i in zip((a, b), index, strict=True)
        )
        if (both := np.logical_and(*done)).any():
            i, s = np.argwhere(both)[0]
            cell = f"{str(names[0][i])!r} under {str(names[1][j])!r} at T = {names[2][k]}"
            return f"seed {seeds[s]} of {cell}"
    return None
