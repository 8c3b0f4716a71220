"""Reads a store of any format, and finds what is damaged in it."""

import concurrent.futures
import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
from xarray.core import indexing

from jaxdg._src.store import root as roots
from jaxdg._src.store.chunks import Chunks, Entry, Key
from jaxdg._src.store.layout import VARIABLES, Place, Results, compact, outer

NAME = "results.zarr"
SET_ASIDE = f".{NAME}.old"  # Where a store lies while a grown one takes its place.


def open_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Checks a stored sweep against its checksums and opens it lazily. It warns if unfinished.

    Args:
        folder: The sweep's `out` folder, or the `results.zarr` inside it.

    Returns:
        The dataset that `sweep` describes. `done` marks the runs that are there.

    Raises:
        ValueError: If a file is lost, cut short or altered. Running the sweep again mends it.

    Example:
        >>> _ = dg.sweep(dg.Problem(dg.Table([0, 1])), "rgl", 1e6, seeds=4, out="results")
        >>> dg.open_results("results").attrs["status"]
        'finished'
    """
    stored = Stored.whole(folder)
    if stored.status != "finished":
        warnings.warn(f"the sweep in {folder} is unfinished: run it again to resume", stacklevel=2)
    return stored.dataset()


def describe(faults: list[str]) -> str:
    """Names the first few damaged files."""
    faults = list(dict.fromkeys(faults))
    return "; ".join(faults[:4] + [f"and {len(faults) - 4:,} more files"] * (len(faults) > 4))


class Stored:
    """A store as it was when it was opened.

    Attributes:
        faults: What was found to be wrong. Runs that it touches count as not done.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.stamp = path, _stamp(path)
        self.root, self.faults = roots.read_root(path)
        self.header, faults = roots.read_header(path, self.root)
        self.status = self.root["attributes"]["status"]
        self.version = self.root["attributes"]["format_version"]
        self.faults += faults
        self.chunks = Chunks(path, self.header) if self.version > 1 else _Format1(path, self)
        self.faults += self.chunks.read_ledger()

    @classmethod
    def whole(cls, folder: str | os.PathLike[str]) -> "Stored":
        """Opens a folder's store, and raises unless it is sound."""
        path = Path(folder).expanduser().absolute()
        path = path / NAME if (path / NAME).exists() or path.name != NAME else path
        if not path.exists() and not (path := path.with_name(SET_ASIDE)).exists():
            raise FileNotFoundError(f"{folder} holds no {NAME}")
        if (stored := cls(path).verified()).faults:
            raise ValueError(
                f"{path} is damaged: {describe(stored.faults)}. Run the same sweep again to redo "
                "just the runs that this touches."
            )
        return stored

    def verified(self) -> "Stored":
        """Reads every run back, and forgets the chunks that are damaged."""
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            keys = list(self.chunks.entries)
            for key, faults in zip(keys, list(pool.map(self.chunks.faults, keys)), strict=True):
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
        return sum(int(x.sum()) for x in done) == np.prod(
            [sizes[k] for k in VARIABLES["done"].dims]
        )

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
        shape = (len(place.instances), len(place.seeds), *self.chunks.shapes[name][2:])
        values: np.ndarray = np.full(shape, VARIABLES[name].missing, VARIABLES[name].dtype)
        for key, inside, outside in self.parts(place):
            if (entry := self.chunks.entries.get(key)) is not None:
                chunk = entry.done if name == "done" else self.chunks.read(name, key)
                if not (is_done := entry.done[inside]).all():
                    is_done = is_done.reshape(is_done.shape + (1,) * (len(shape) - 2))
                    values[outside] = np.where(is_done, chunk[inside], values[outside])
                else:
                    values[outside] = chunk[inside]
        return values

    def runs(self) -> Iterator[tuple[Place, Results]]:
        """Yields the runs a chunk at a time, with `done` among the results."""
        for (i, j, k, s), entry in sorted(self.chunks.entries.items()):
            rows, columns = (np.flatnonzero(entry.done.any(axis=axis)) for axis in (1, 0))
            if rows.size:
                (height, width), first = self.chunks.shape, self.header.seeds.start
                place = Place(i * height + rows, j, k, first + s * width + columns)
                yield place, {name: self.take(name, place) for name in self.chunks.variables}

    def dataset(self) -> xr.Dataset:
        """Returns the lazy dataset."""
        sizes, latest = self.header.sizes, [self]
        variables = {
            name: (dims, indexing.LazilyIndexedArray(_Lazy(latest, name, [sizes[k] for k in dims])))
            for name, (dims, *_) in self.chunks.variables.items()
        }
        attributes = {
            k: v for k, v in self.root["attributes"].items() if k not in roots.BOOKKEEPING
        }
        return xr.Dataset(variables, self.header.all_coordinates(), attributes)


def _stamp(path: Path) -> int:
    return path.stat().st_ino


class _Lazy(xr.backends.BackendArray):
    """One variable on disk. It follows the store when that is grown and laid out anew."""

    def __init__(self, latest: list[Stored], name: str, shape: list[int]) -> None:
        self.latest, self.name, self.first_seed = latest, name, latest[0].header.seeds.start
        self.shape, self.dtype = tuple(shape), np.dtype(VARIABLES[name].dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        if _stamp((stored := self.latest[0]).path) != stored.stamp:
            self.latest[0] = stored = Stored(stored.path)
        index = [
            np.arange(*k.indices(n)) if isinstance(k, slice) else np.array(k) % n
            for k, n in zip(key, self.shape, strict=True)
        ]
        instances, policies, horizons, seeds, *rest = (np.atleast_1d(x) for x in index)
        values = np.empty([x.size for x in index], self.dtype)
        for (j, policy), (k, horizon) in itertools.product(
            enumerate(policies), enumerate(horizons)
        ):
            try:
                found = stored.take(
                    self.name, Place(instances, int(policy), int(horizon), seeds + self.first_seed)
                )
            except ValueError as error:
                raise ValueError(f"{stored.path} is damaged: {error}") from None
            values[:, j, k] = found[..., compact(rest[0])] if rest else found
        return values.reshape([x.size for x in index if x.ndim])


class _Format1(Chunks):
    """Format 1's chunks, which have no checksums. Damage shows only where it is plain."""

    def __init__(self, path: Path, stored: Stored) -> None:
        super().__init__(path, stored.header)
        arrays = stored.root["consolidated_metadata"]["metadata"]
        height, _, _, width = arrays["done"]["chunk_grid"]["configuration"]["chunk_shape"]
        self.shape, self.sizes = (height, width), stored.header.sizes
        self.shapes = {name: (*self.shape, *shape[2:]) for name, shape in self.shapes.items()}

    def read(self, name: str, key: Key) -> np.ndarray:
        if not (file := self.path / self.file(name, key)).exists():
            return self.blank(name)  # Zarr leaves out a chunk that holds only the fill value.
        try:
            data = numcodecs.Zstd().decode(file.read_bytes())
            return np.frombuffer(data, VARIABLES[name].dtype).reshape(self.shapes[name])
        except (ValueError, RuntimeError):
            raise ValueError(f"{self.file(name, key)} is cut short or altered") from None

    def read_ledger(self) -> list[str]:
        instances, policies, horizons, seeds = (self.sizes[dim] for dim in VARIABLES["done"].dims)
        (height, width), faults = self.shape, []
        for key in np.ndindex(-(-instances // height), policies, horizons, -(-seeds // width)):
            try:
                done = self.read("done", key).copy()
                done[:, seeds - key[3] * width :] = False
                self.entries[key] = Entry(done, {})
            except ValueError as error:
                faults.append(str(error))
        return faults

    def faults(self, key: Key) -> list[str]:
        found, done = [], self.entries[key].done
        for name in self.variables:
            try:
                values = self.read(name, key)[done]
            except ValueError as error:
                found.append(str(error))
                continue
            first = values[:, 0] if values.ndim > 1 else values
            if values.dtype != bool and (first < 0 if name == "tau" else np.isnan(first)).any():
                found.append(f"{self.file(name, key)} is missing")
        return found
