"""Streams results to `results.zarr`, in an order that survives a kill at any moment.

Zarr replaces each file atomically. A run counts only once `done` says so, and that is written after
its results. Readers take every shape and the status from the one consolidated root file.
"""

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxdg._src.sweep import layout
from jaxdg._src.sweep.experiment import Experiment, first_difference
from jaxdg._src.sweep.memory import selection
from jaxdg._src.sweep.plan import Place, runs_a_chunk
from jaxdg._src.sweep.shard import Results

NAME = "results.zarr"


def open_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Opens a stored sweep lazily, with a warning if it is unfinished.

    Args:
        folder: The sweep's `out` folder, or the `results.zarr` inside it.

    Returns:
        The dataset that `sweep` describes. `done` marks the runs that are there.
    """
    path = Path(folder)
    path = path / NAME if (path / NAME).exists() or path.name != NAME else path
    _read_attributes(path)
    data = xr.open_zarr(path, chunks=None, consolidated=True)
    if data.attrs["status"] != "finished":
        warnings.warn(f"the sweep in {folder} is unfinished: run it again to resume", stacklevel=2)
    return data


def _read_attributes(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise FileNotFoundError(f"{path.parent} holds no {NAME}")
    try:
        attributes = dict(zarr.open_group(path, mode="r").attrs)
    except (ValueError, FileNotFoundError, FileExistsError, NotADirectoryError):
        attributes = {}
    version = attributes.get("format_version")
    if not isinstance(version, int) or "experiment" not in attributes:
        raise ValueError(f"{path} is damaged, or is not a jaxdg result")
    if version > layout.FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}: upgrade jaxdg to open it")
    return attributes


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Explains a failed write, and quiets Zarr's remark that consolidation is an extension."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write to {path}: {error.strerror or error}. Finished shards are kept: mend "
            "this, then run the same sweep again to resume",
        ) from error


@contextlib.contextmanager
def locked_store(folder: Path, experiment: Experiment, devices: str) -> Iterator["Store"]:
    """Opens a folder's store as its only writer. The system frees the lock if the process dies."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and the results need a folder")
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(filelock.Timeout):
            lock.acquire()
    if not lock.is_locked:
        raise RuntimeError(f"another sweep is writing to {folder}: wait, or use another folder")
    try:
        yield Store(folder / NAME, experiment, devices)
    finally:
        lock.release()


class Store:
    """A sweep on disk: new, resumed, or grown to more seeds."""

    def __init__(self, path: Path, experiment: Experiment, devices: str) -> None:
        self.path, self.experiment = path, experiment
        self.new_attributes = layout.attributes(experiment, devices)
        if not path.exists():
            with _writing(path):
                self._create()
        self.attributes = _read_attributes(path)
        records = (json.loads(x["experiment"]) for x in (self.attributes, self.new_attributes))
        if difference := first_difference(*records):
            raise ValueError(
                f"{path.parent} holds a different experiment: {difference}. Use another folder."
            )
        published: Any = zarr.open_group(path, mode="r")["seed"]
        self.seeds = max(experiment.seeds, published.shape[0])
        self.group: Any = zarr.open_group(path, mode="r+", use_consolidated=False)
        self.arrays: dict[str, Any] = {name: self.group[name] for name in layout.VARIABLES}
        # A kill while growing can leave the arrays at different lengths, none of them published.
        axes: list[Any] = [published, self.group["seed"]]
        lengths = {axis.shape[0] for axis in axes}
        if lengths | {array.shape[3] for array in self.arrays.values()} != {self.seeds}:
            with _writing(path):
                self._grow()
        self.has_written = False

    def _create(self) -> None:
        """Builds the empty store beside its place, and moves it there whole."""
        e, draft = self.experiment, self.path.with_name(f".{NAME}.new")
        shutil.rmtree(draft, ignore_errors=True)
        coordinates = layout.coordinates(e)
        extra = " ".join(name for name, (dims, _) in coordinates.items() if dims != (name,))
        group = zarr.create_group(draft, attributes=self.new_attributes | {"coordinates": extra})
        for name, (dims, values) in coordinates.items():
            array = group.create_array(
                name,
                shape=values.shape,
                chunks=(1 << 18,) if name == "seed" else values.shape,
                dtype=str if values.dtype == object else values.dtype,
                dimension_names=dims,
            )
            array[...] = values
        runs = runs_a_chunk(e)
        seeds = runs if e.shape[0] == 1 else min(runs, max(256, 1 << (e.seeds - 1).bit_length()))
        for name, variable in layout.VARIABLES.items():
            shape = layout.shape_of(variable, e)
            group.create_array(
                name,
                shape=shape,
                chunks=(min(runs // seeds, e.shape[0]), 1, 1, seeds, *shape[4:]),
                dtype=variable.dtype,
                fill_value=variable.missing,
                dimension_names=variable.dims,
            )
        zarr.consolidate_metadata(draft)
        draft.rename(self.path)

    def _grow(self) -> None:
        for array in self.arrays.values():
            array.resize((*array.shape[:3], self.seeds, *array.shape[4:]))
        self.group["seed"].resize((self.seeds,))
        self.group["seed"][...] = np.arange(self.seeds)
        self._publish(status="unfinished")

    def _publish(self, **changes: Any) -> None:
        """Replaces the root file, so that new shapes and a new status appear together."""
        self.attributes |= changes
        root_file = self.path / "zarr.json"
        root = json.loads(root_file.read_text(encoding="utf-8"))
        root["attributes"] = self.attributes
        arrays = root["consolidated_metadata"]["metadata"]
        for name in arrays:
            arrays[name] = json.loads((self.path / name / "zarr.json").read_text(encoding="utf-8"))
        draft = self.path.with_name(".zarr.json.new")
        draft.write_text(json.dumps(root, indent=1), encoding="utf-8")
        draft.replace(root_file)

    def count_done(self, seeds: int | None = None) -> int:
        """Counts the finished runs among the first seeds, by default those asked for."""
        done, seeds = self.arrays["done"], seeds or self.experiment.seeds
        step = max(done.chunks[3], (1 << 22) // int(np.prod(done.shape[:3])))
        return sum(int(done[..., k : min(k + step, seeds)].sum()) for k in range(0, seeds, step))

    def pending(self, place: Place) -> np.ndarray:
        """Returns bool[instances, seeds], true for the runs that are still to do."""
        return ~self.arrays["done"].oindex[selection(place)]

    def write(self, place: Place, results: Results) -> None:
        """Stores a shard's results, and then marks its runs done."""
        with _writing(self.path):
            if not self.has_written:
                self._note_writer()
            for name, array in self.arrays.items():
                array.oindex[selection(place)] = results[name]

    def _note_writer(self) -> None:
        """Adds this machine to the record of those that made runs, and clears a kill's litter."""
        self.has_written = True
        for litter in self.path.rglob("*.partial"):
            litter.unlink()
        for key in ("versions", "devices"):
            if self.new_attributes[key] not in self.attributes[key].split("; "):
                self._publish(**{key: f"{self.attributes[key]}; {self.new_attributes[key]}"})

    def finish(self) -> xr.Dataset:
        """Marks the store finished if it is, and opens the seeds that were asked for."""
        runs = self.seeds * int(np.prod(self.experiment.shape[:3]))
        if self.attributes["status"] != "finished" and self.count_done(self.seeds) == runs:
            with _writing(self.path):
                self._publish(status="finished")
        data = xr.open_zarr(self.path, chunks=None, consolidated=True)
        if self.seeds > self.experiment.seeds:
            data = data.isel(seed=slice(self.experiment.seeds)).assign_attrs(status="finished")
        return data
