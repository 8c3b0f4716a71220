"""Collects results in memory."""

from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.sweep import layout
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.plan import Place
from jaxdg._src.sweep.shard import Results

MAX_BYTES = 8 << 30


def selection(place: Place) -> tuple[Any, ...]:
    """Returns an index for each of a run's dimensions, as a slice wherever it can be one."""

    def compact(index: np.ndarray) -> Any:
        first, last = int(index[0]), int(index[-1])
        return slice(first, last + 1) if last - first + 1 == len(index) else index

    return compact(place.instances), place.policy, place.horizon, compact(place.seeds)


class Memory:
    """Holds a sweep's arrays. It has the same methods as `Store`."""

    def __init__(self, experiment: Experiment, devices: str) -> None:
        self.experiment, self.devices = experiment, devices
        shapes = {name: layout.shape_of(v, experiment) for name, v in layout.VARIABLES.items()}
        size = sum(
            np.prod(shapes[name], dtype=float) * np.dtype(variable.dtype).itemsize
            for name, variable in layout.VARIABLES.items()
        )
        if size > MAX_BYTES:
            raise ValueError(
                f"the results take {size / 2**30:,.0f} GiB, past the limit of 8 GiB in memory: "
                "give out= (or --out) to stream them to disk"
            )
        self.arrays: Results = {
            name: np.empty(shapes[name], v.dtype) for name, v in layout.VARIABLES.items()
        }

    def count_done(self) -> int:
        return 0

    def pending(self, place: Place) -> np.ndarray:
        return np.ones((len(place.instances), len(place.seeds)), bool)

    def write(self, place: Place, results: Results) -> None:
        instances, policy, horizon, seeds = selection(place)
        for name, array in self.arrays.items():
            array[:, policy, horizon][instances, seeds] = results[name]

    def finish(self) -> xr.Dataset:
        variables = {name: (layout.VARIABLES[name].dims, x) for name, x in self.arrays.items()}
        attributes = layout.attributes(self.experiment, self.devices) | {"status": "finished"}
        return xr.Dataset(variables, layout.coordinates(self.experiment), attributes)
