"""Collects results in memory."""

from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.store.layout import Mark, Place, Results, outer, with_items
from jaxdg._src.sweep.description import header_of
from jaxdg._src.sweep.experiment import Experiment

MAX_BYTES = 8 << 30


class InMemory:
    """Holds a sweep's arrays. It has the same methods as `OnDisk`."""

    def __init__(self, experiment: Experiment, devices: str) -> None:
        self.header = header_of(experiment, devices)
        sizes, variables = self.header.sizes, self.header.variables
        shapes = {name: [sizes[dim] for dim in v.dims] for name, v in variables.items()}
        size = sum(
            np.prod(shapes[name], dtype=float) * np.dtype(variable.dtype).itemsize
            for name, variable in variables.items()
        )
        if size > MAX_BYTES:
            raise ValueError(
                f"the results take {size / 2**30:,.0f} GiB, past the limit of 8 GiB in memory: "
                "give out= (or --out) to stream them to disk"
            )
        self.arrays: Results = {
            name: np.empty(shapes[name], v.dtype) for name, v in variables.items()
        }
        self.is_even = len({problem.f.d for problem in experiment.problems}) == 1

    def count_done(self) -> int:
        return 0

    def pending(self, place: Place) -> np.ndarray:
        return np.ones((len(place.instances), len(place.seeds)), bool)

    def _index(self, place: Place) -> tuple[Any, Any]:
        return outer(place.instances, place.seeds - self.header.seeds.start)

    def room(self, place: Place) -> Results | None:
        """Returns the parts of the arrays for a shard to compute into, if they are views."""
        index = self._index(place)
        if not self.is_even or not all(isinstance(x, slice) for x in index):
            return None
        cell = (slice(None), place.policy, place.horizon)
        return {name: x[cell][index] for name, x in self.arrays.items() if name != "done"}

    def mark(self, marks: set[Mark]) -> None:
        if marks:
            self.header = self.header.with_marks(marks)

    def write(self, place: Place, results: Results) -> None:
        for name, values in with_items(results, self.header.sizes["item"]).items():
            if values.base is not self.arrays[name]:
                self.arrays[name][:, place.policy, place.horizon][self._index(place)] = values

    def finish(self) -> xr.Dataset:
        self.arrays["done"][...] = True
        variables = {name: (v.dims, self.arrays[name]) for name, v in self.header.variables.items()}
        return xr.Dataset(
            variables, self.header.all_coordinates(), self.header.attributes("finished")
        )
