"""What passes between the driver and a worker: a shard, the tasks on it, and their reports."""

from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base.stacks import Common, rows_of
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.slicing import Reached
from jaxdg._src.store.layout import Results, compact
from jaxdg._src.sweep.program import Batch
from jaxdg._src.sweep.sizes import Shape


class Shard(NamedTuple):
    """About a second of runs that share a program: some rows, each in some columns.

    Attributes:
        runs: Them all, as one large batch, except that each setup is held only once.
        setup_of: int[columns], the place of each column's setup.
        keep: The names of the results to return.
        skip_optimisation: Whether to compile in haste, which pays where there is very little work.
        settings: JAX's, as the caller's `with` blocks have changed them.
    """

    runs: Batch
    setup_of: np.ndarray
    keep: tuple[str, ...]
    skip_optimisation: bool
    settings: dict[str, Any]

    def batch(self, rows: np.ndarray, columns: np.ndarray) -> Batch:
        """Returns the batch that has these columns as its lanes, in these rows."""
        return self.runs._replace(
            rows=rows_of(self.runs.rows, compact(rows)),
            setups=rows_of(self.runs.setups, self.setup_of[columns]),
            seeds=self.runs.seeds[columns],
        )

    def horizons(self, columns: np.ndarray) -> Any:
        """Returns the horizons of some columns, or the one that all have."""
        horizon = rows_of(self.runs.setups.horizon, self.setup_of[columns])
        return horizon.value if isinstance(horizon, Common) else horizon


class PausedBatch(NamedTuple):
    """A batch that is under way.

    Attributes:
        rows, columns: Those of the shard that it holds, without its padding.
        state: Its engine's, with the batch's two axes in front.
        reached: How far it has come.
        seconds: Its time so far, since it last became narrower.
        wider: Before that, its number of runs and the seconds that they would have taken, or None.
    """

    rows: np.ndarray
    columns: np.ndarray
    state: list[Any]
    reached: Reached
    seconds: float
    wider: tuple[int, float] | None

    def state_of(self, rows: np.ndarray, columns: np.ndarray) -> list[Any]:
        """Returns the state of some of its rows and columns, which may be padded."""
        height, width, *_ = self.state[0].shape
        index = np.ix_(np.searchsorted(self.rows, rows), np.searchsorted(self.columns, columns))
        has_all = len(np.unique(rows)) == len(self.rows) and len(np.unique(columns)) == len(
            self.columns
        )
        if has_all and (len(rows), len(columns)) == (height, width):
            return self.state  # It need not leave its device.
        return [np.asarray(x)[index] for x in self.state]


class Task(NamedTuple):
    """Some of a shard's runs that are still to do.

    Attributes:
        wanted: bool[rows, columns], which.
        engine: The form of their engine to try next.
        batch_shape: The most that a batch holds. Smaller ones are padded, to share compiled code.
        paused: The batch that has begun them all, if one has.
    """

    wanted: np.ndarray
    engine: Engine
    batch_shape: Shape
    paused: PausedBatch | None = None


class Report(NamedTuple):
    """What a worker has made of a task in about a second.

    Attributes:
        results: Each as [rows, columns, ...], with the runs' `flags` among them.
        done: bool[rows, columns], the runs that it has finished. Only their results mean anything.
        left: The tasks that remain, the most urgent first.
        seconds: Its time in compiled code.
        shape_that_fits: The batches' shape, if a larger one ran out of memory. Otherwise None.
    """

    results: Results
    done: np.ndarray
    left: list[Task]
    seconds: float
    shape_that_fits: Shape | None
