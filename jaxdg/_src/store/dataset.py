"""Opens a store through xarray's Zarr backend, with each chunk checked as it is read.

A lazy dataset reads long after it was opened. By then the folder may hold a grown store, whose
chunks have other shapes, and which Zarr alone would misread in silence. So Zarr gets the chunks
from a mapping that knows the checksums of the runs that were opened.
"""

import collections
import json
import os
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.base import interrupts
from jaxdg._src.compat import release_0_2
from jaxdg._src.store import location, records
from jaxdg._src.store import root as roots
from jaxdg._src.store.chunks import Key, checksum_of_runs
from jaxdg._src.store.layout import DYNAMIC_REGRET, RUN, with_items
from jaxdg._src.store.stored import Stored

_UNCOMPRESSED = [{"name": "bytes", "configuration": {"endian": "little"}}]


def open_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Checks a stored sweep against its checksums and opens it lazily. It warns if unfinished.

    Args:
        folder: The sweep's `out` folder, or the store inside it under any name.

    Returns:
        The dataset that `sweep` describes. `done` marks the runs that are there. It keeps to those
        runs, whatever is later added to the store, and raises ValueError if they are gone.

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
    release_0_2.warn_of_mixed(folder, stored.mixed_on_disk)
    return lazy_dataset(stored)


@interrupts.postponed()
def lazy_dataset(stored: Stored) -> xr.Dataset:
    """Returns the runs that a store holds now."""
    import zarr.storage  # It is slow to import.

    source = zarr.storage.MemoryStore(_CheckedFiles(stored), read_only=True)
    runs = xr.open_zarr(source, chunks=None, decode_cf=False, consolidated=True, zarr_format=3)
    variables = {name: runs.variables[name] for name in stored.chunks.variables}
    if stored.header.has_optimum_by_horizon:
        variables[DYNAMIC_REGRET] = runs.variables[DYNAMIC_REGRET]
    shown = {k: v for k, v in stored.root["attributes"].items() if k not in roots.BOOKKEEPING}
    shown["experiment"] = json.dumps(stored.header.record)
    origin = {name: runs.variables[name] for name in stored.header.origin}
    return xr.Dataset(variables, stored.header.all_coordinates() | origin, shown).drop_encoding()


class _CheckedFiles(collections.UserDict[str, Any]):
    """A store's files as they were when it was opened: a root, and chunks read on demand.

    Zarr's `MemoryStore` looks each file up by `[]`, which calls `__missing__` for a chunk.
    """

    def __init__(self, opened: Stored) -> None:
        arrays = {
            name: roots.arrays_of(opened.root)[name] | {"codecs": _UNCOMPRESSED, "attributes": {}}
            for name in opened.chunks.variables
        }
        for name, x in opened.header.origin.items():
            arrays[name] = arrays["regret"] | {"data_type": x.dtype.name, "fill_value": x.item()}
        if opened.header.has_optimum_by_horizon:
            arrays[DYNAMIC_REGRET], self.excess = arrays["regret"], opened.header.dynamic_excess()
        consolidated = opened.root["consolidated_metadata"] | {"metadata": arrays}
        root: dict[str, Any] = opened.root | {
            "attributes": {},
            "consolidated_metadata": consolidated,
        }
        super().__init__({location.ROOT: _buffer(json.dumps(root).encode())})
        self.opened = self.latest = opened

    def __deepcopy__(self, memo: Any) -> "_CheckedFiles":
        return self  # What it gives never changes.

    def __missing__(self, file: str) -> Any:
        name, is_chunk, index = file.partition("/c/")
        if not is_chunk:
            raise KeyError(file)
        if name in (origin := self.opened.header.origin):
            return _buffer(np.full(self.opened.chunks.shape, origin[name]).tobytes())
        key = tuple(map(int, index.split("/")[: len(RUN)]))
        chunk = self._dynamic_regret(key) if name == DYNAMIC_REGRET else self._stored(name, key)
        return _buffer(chunk.tobytes())

    def _dynamic_regret(self, key: Key) -> np.ndarray:
        (row, _, horizon, _), (height, _) = key, self.opened.chunks.shape
        excess = self.excess[:, horizon].take(row * height + np.arange(height), mode="clip")
        return self._stored("regret", key) + excess[:, None]

    def _stored(self, name: str, key: Key) -> np.ndarray:
        """Returns a chunk as it was when the store was opened."""
        if key not in self.opened.chunks.entries:
            return self.opened.chunks.blank(name)
        try:
            chunk = self._chunk(self.latest, name, key)
        except ValueError:
            try:
                # This runs inside Zarr's event loop, where Zarr cannot read the coordinates.
                self.latest = Stored.at(self.opened.path, runs_only=True)
                chunk = self._chunk(self.latest, name, key)
            except (ValueError, FileNotFoundError) as error:
                raise ValueError(
                    f"{self.opened.path} is damaged, or no longer holds the runs that were "
                    f"opened: {error}. Open it again."
                ) from None
        return chunk

    def _chunk(self, source: Stored, name: str, key: Key) -> np.ndarray:
        """Finds a chunk's runs by their cells' names, wherever a store now has them."""
        opened, (done, sums) = self.opened, self.opened.chunks.entries[key]
        if source is opened:
            chunk = done if name == "done" else opened.chunks.read(name, key)
        else:
            place, chunk = opened.place_of(key), opened.chunks.blank(name)
            if name not in source.chunks.variables:
                raise ValueError(f"it has no {name}")
            there = records.moved(place, records.places(opened.header, source.header))
            found = with_items({name: source.take(name, there)}, opened.header.sizes["item"])
            for _, inside, outside in opened.parts(place):
                chunk[inside] = found[name][outside]
        if checksum_of_runs(chunk, done) != sums[name]:
            raise ValueError(f"{opened.chunks.file(name, key)} is altered")
        if done.all():
            return chunk
        is_done = done.reshape(done.shape + (1,) * (chunk.ndim - done.ndim))
        return np.where(is_done, chunk, opened.chunks.blank(name))


def _buffer(data: bytes) -> Any:
    import zarr.buffer.cpu

    return zarr.buffer.cpu.Buffer.from_bytes(data)
