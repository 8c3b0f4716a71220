"""Collects results in memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.engines.one_run import CHECKPOINTS, checked_checkpoints, checkpoint_rounds
from jaxdg._src.store.layout import (
    CELL,
    DYNAMIC_REGRET,
    OPTIONAL,
    QUANTITY,
    RUN,
    Block,
    Mark,
    Results,
    marked,
    outer,
    variables_kept,
    with_items,
)
from jaxdg._src.sweep.description import header_of
from jaxdg._src.sweep.experiment import SEEDS, Experiment, checked_keep, checked_seeds

MAX_BYTES = 8 << 30


def check_size(
    cells: int,
    items: int,
    seeds: Any = SEEDS,
    checkpoints: Any = CHECKPOINTS,
    keep: Any = OPTIONAL,
    quantities: Sequence[str] = (),
) -> None:
    """Refuses results that are too large to hold in memory. The options are those of `sweep`."""
    points = len(checkpoint_rounds(1.0, checked_checkpoints(checkpoints)))
    lengths, a_run = {"item": items, "checkpoint": points}, 0
    for variable in variables_kept(checked_keep(keep), quantities).values():
        numbers = math.prod(lengths.get(dim, 1) for dim in variable.dims)
        a_run += numbers * np.dtype(variable.dtype).itemsize
    if (size := cells * len(checked_seeds(seeds)) * a_run) > MAX_BYTES:
        raise ValueError(
            f"the results take {size / 2**30:,.0f} GiB or more, past the limit of 8 GiB in memory: "
            "give out= (or --out) to stream them to disk"
        )


class InMemory:
    """Holds a sweep's arrays. It has the same methods as `OnDisk`."""

    def __init__(self, experiment: Experiment, devices: str) -> None:
        self.header = header_of(experiment, devices)
        sizes, e = self.header.sizes, experiment
        cells = math.prod(sizes[dim] for dim in CELL)
        check_size(cells, e.items, e.seeds, e.checkpoints, e.keep, self.header.quantities)
        self.arrays: Results = {
            name: np.empty([sizes[dim] for dim in variable.dims], variable.dtype)
            for name, variable in self.header.variables.items()
        }
        for name in self.header.quantities:  # The other policies write nothing there.
            self.arrays[name][...] = QUANTITY.missing
        self._by_column = {
            name: array.reshape(len(array), -1, *array.shape[len(RUN) :])
            for name, array in self.arrays.items()
            if name != "done"
        }
        self._items = sizes["item"]
        self._is_even = len({problem.f.d for problem in experiment.problems}) == 1

    def count_done(self) -> np.ndarray:
        return np.zeros(self.arrays["done"].shape[: len(CELL)], int)

    def pending(self, block: Block) -> np.ndarray:
        return np.ones((len(block.instances), len(block.columns)), bool)

    def room(self, block: Block) -> Results | None:
        """Returns the parts of the arrays for a shard to compute into, if they are views."""
        index = outer(*block)
        if not self._is_even or not all(isinstance(x, slice) for x in index):
            return None
        return {name: array[index] for name, array in self._by_column.items()}

    def mark(self, marks: set[Mark]) -> None:
        if marks:
            self.header = self.header.with_marks(marks)

    def write(self, block: Block, results: Results, done: np.ndarray) -> None:
        moved = {name: x for name, x in results.items() if x.base is not self.arrays[name]}
        if moved:
            target, source = marked(*block, done)
            for name, values in with_items(moved, self._items).items():
                self._by_column[name][target] = values[source]

    def finish(self) -> xr.Dataset:
        self.arrays["done"][...] = True
        variables = {name: (v.dims, self.arrays[name]) for name, v in self.header.variables.items()}
        if self.header.has_optimum_by_horizon:
            excess = self.header.dynamic_excess()[:, None, :, None]
            variables[DYNAMIC_REGRET] = RUN, self.arrays["regret"] + excess
        return xr.Dataset(
            variables, self.header.all_coordinates(), self.header.attributes("finished")
        )
