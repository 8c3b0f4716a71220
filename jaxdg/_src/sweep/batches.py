"""Works on a shard for about a second, batch by batch, in a thread or on a worker."""

import math
import threading
from typing import Any

import jax
import numpy as np

from jaxdg._src.base import machine
from jaxdg._src.base.arithmetic import as_bits
from jaxdg._src.base.stacks import row_of
from jaxdg._src.base.users_code import users_parts
from jaxdg._src.engines.interface import Engine, Pause, Slice
from jaxdg._src.engines.one_run import Findings
from jaxdg._src.engines.slicing import Reached, Slicer, is_over, slicer_for
from jaxdg._src.identity.sameness import compare_with_now
from jaxdg._src.store.layout import Results, marked, outer, with_items
from jaxdg._src.sweep import narrowing, program, sizes
from jaxdg._src.sweep.program import Row, Setup
from jaxdg._src.sweep.shards import PausedBatch, Report, Shard, Task
from jaxdg._src.xla.jit import form_of
from jaxdg._src.xla.settings import applied
from jaxdg._src.xla.slices import SLICE_SECONDS

_TELLS_THE_PACE = SLICE_SECONDS / 4  # A shorter slice is mostly setting up.


def run_on_worker(
    shard: Shard, rows: Row, setups: Setup, task: Task, device: str | None, patience: float
) -> Report:
    """Works on a worker's first device of the given kind, if its code is the caller's.

    The shard's stacks come apart from it, as a cluster keeps them between tasks. Pickle sends a
    class by its name, so the worker may hold another version of it.
    """
    one, doubt, chosen = row_of(rows, 0).instance, False, machine.find_devices(device)[0]
    of_problem = [part for still in one.stills() for part in (still.f, still.noise)]
    for part in users_parts((*of_problem, one.constraint, row_of(setups, 0).policy)):
        with jax.default_device(chosen):
            verdict = compare_with_now(part, one.actions)
        if verdict.has_changed:
            raise ValueError(
                f"a worker holds another version of {type(part).__name__}, or of a global that it "
                "reads. Workers import your module afresh and keep it: restart them after an edit, "
                "and pass any value that is set at run time as an attribute. If the code loops "
                "over a set, whose order differs between processes, loop over sorted(...)."
            )
        doubt |= bool(verdict.doubt)
    shard = shard._replace(runs=shard.runs._replace(rows=rows, setups=setups))
    report = run_task(shard, task, chosen, patience, threading.Event())
    if report.done.any():
        report.results["flags"] |= as_bits(Findings(has_unverified_code=doubt))
    return report._replace(left=list(map(_on_the_host, report.left)))


def _on_the_host(task: Task) -> Task:
    """Returns a task that can be pickled. JAX's own arrays would come back in 32 bits."""
    if task.paused is None:
        return task
    return task._replace(paused=task.paused._replace(state=jax.device_get(task.paused.state)))


def run_task(
    shard: Shard,
    task: Task,
    device: Any,
    patience: float,
    cancelled: threading.Event,
    room: Results | None = None,
) -> Report:
    """Works on a task for about a second.

    `patience` is the seconds that a batch may take. Any arrays in `room` are filled, and used in
    place of new ones.
    """
    with applied(shard.settings), jax.enable_x64(True), jax.default_device(device):
        turn = _Turn(shard, task, device, patience, room)
        while turn.left and turn.seconds < SLICE_SECONDS and not cancelled.is_set():
            if turn.play_a_batch() > _TELLS_THE_PACE and turn.left and turn.left[0].paused:
                break
    return Report(turn.results, turn.done, turn.left, turn.seconds, turn.shape_that_fits)


class _Turn:
    """A worker's turn at a shard. Its attributes are those of the `Report` so far."""

    def __init__(
        self, shard: Shard, task: Task, device: Any, patience: float, room: Results | None
    ) -> None:
        self.shard, self.device, self.patience = shard, device, patience
        self.memory = machine.memory_of(device)
        if self.memory is not None:  # The plan does not know how much fits.
            task = self._fitted(task)
        self.results, self.done = dict(room or {}), np.zeros_like(task.wanted)
        self.left, self.seconds = [task], 0.0
        self.shape_that_fits: sizes.Shape | None = None

    def play_a_batch(self) -> float:
        """Plays the first batch of the first task, or a slice of it, and returns its seconds."""
        task = self.left.pop(0)
        rows, columns = _first_batch(task.wanted, task.batch_shape)
        try:
            found, pause, seconds = self._play(task, rows, columns)
        except jax.errors.JaxRuntimeError as error:
            runs = math.prod(task.batch_shape)
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if runs == 1:
                raise MemoryError(f"one run does not fit in the memory of {self.device}") from error
            self.shape_that_fits = sizes.within(runs // 2, task.batch_shape)
            self.left.insert(0, task._replace(batch_shape=self.shape_that_fits))
            return 0
        self.seconds += seconds
        index, others = outer(rows, columns), task.wanted.copy()
        others[index] = False
        if others.any():
            shape = task.batch_shape
            if pause is None and self.memory is None:
                shape = narrowing.after_a_whole_batch(shape, seconds, self.patience)
            self.left.insert(0, task._replace(wanted=others, batch_shape=shape))
        if pause is None or is_over(pause):
            self._keep(task, found, rows, columns, index)
        else:
            begun = task._replace(wanted=task.wanted & ~others)
            self.left[:0] = self._paused(begun, rows, columns, pause, seconds)
        return seconds

    def _fitted(self, task: Task) -> Task:
        """Returns a task whose batches fit the device.

        Where a generous guess at their memory would narrow them, an accelerator's compiler is asked
        about a batch that is sure to fit. The cache keeps that program as it does any other.
        """
        shape = sizes.fitted(self.shard.runs, task.engine, self.memory, task.batch_shape)
        if self.memory is not None and shape != task.batch_shape:
            first = np.zeros(1, int)
            arguments, slicer = self._arguments(task.engine, *_padded(first, first, shape))
            part = slicer and Slice(slicer.first_state(), np.float64(0))
            taken = program.run_batch.bytes_for(*arguments, part)
            shape = sizes.widened(shape, taken, self.memory, task.batch_shape)
        return task._replace(batch_shape=shape)

    def _arguments(
        self, engine: Engine, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[tuple[Any, ...], Slicer | None]:
        """Returns a batch's arguments for `run_batch` but its slice, and what gives those."""
        batch, slicer = self.shard.batch(rows, columns), None
        if engine.has_slices:
            slicer = slicer_for((form_of(batch), engine, self.device, self.shard.skip_optimisation))
            slicer.prepare(*batch.first(), engine, (len(rows), len(columns)))
        return (batch, engine, self.shard.keep), slicer

    def _play(
        self, task: Task, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[Results, Pause | None, float]:
        """Makes one compiled call, and returns its results, any pause and its seconds."""
        padded = _padded(rows, columns, task.batch_shape)
        arguments, slicer = self._arguments(task.engine, *padded)
        is_hasty = self.shard.skip_optimisation and task.engine.unoptimised_seconds > 0
        if slicer is None:
            (found, _), seconds = program.run_batch.timed(
                *arguments, None, skip_optimisation=is_hasty
            )
            return found, None, seconds
        state = slicer.first_state() if task.paused is None else task.paused.state_of(*padded)
        if self.memory is not None:  # Another accelerator may have played the last slice.
            state = jax.device_put(state, self.device)
        return slicer.play(program.run_batch, arguments, state, skip_optimisation=is_hasty)

    def _paused(
        self, task: Task, rows: np.ndarray, columns: np.ndarray, pause: Pause, seconds: float
    ) -> list[Task]:
        """Returns the tasks that go on with a batch after a slice. The first may be narrower."""
        shape, before = task.batch_shape, task.paused
        _, lanes = _padded(rows, columns, shape)
        reached = Reached.of(pause, self.shard.horizons(lanes))
        spent, wider = (before.seconds, before.wider) if before else (0.0, None)
        paused = PausedBatch(rows, columns, pause.state, reached, spent + seconds, wider)
        task = task._replace(paused=paused)
        # On an accelerator the runs go side by side, so fewer would end no sooner.
        if seconds < _TELLS_THE_PACE or self.memory is not None:
            return [task]
        gained = reached.share - (before.reached.share if before else 0)
        whole = seconds / gained if reached.is_steady and gained > 0 else None
        if (new := narrowing.narrower(shape, paused, whole, self.patience)) == shape:
            return [task]
        others = task.wanted.copy()
        others[outer(*_first_batch(task.wanted, new))] = False
        wider = None if whole is None else (math.prod(shape), whole)
        first = Task(
            task.wanted & ~others, task.engine, new, paused._replace(seconds=0.0, wider=wider)
        )
        return [first, task._replace(wanted=others)] if others.any() else [first]

    def _keep(
        self, task: Task, found: Results, rows: np.ndarray, columns: np.ndarray, index: Any
    ) -> None:
        """Copies a batch's results to its `index`, and notes the runs to make again."""
        is_new, d = task.wanted[index], int(self.shard.runs.cell.real_items or 0)
        target, source = marked(rows, columns, is_new)
        padded = machine.fetched(found, self.device)
        found = {name: values[: len(rows), : len(columns)] for name, values in padded.items()}
        for name, values in (with_items(found, d) if d else found).items():
            if name not in self.results:
                self.results[name] = np.zeros(task.wanted.shape + values.shape[2:], values.dtype)
            self.results[name][target] = values[source]
        self.done[index] |= is_new
        for engine, again in task.engine.retries(is_new * program.needs_in(found["flags"])):
            self.done[index] &= ~again
            self._task_for(engine, task).wanted[index] |= again

    def _task_for(self, engine: Engine, first_try: Task) -> Task:
        """Returns the task that gathers the runs which need another form of their engine."""
        for task in self.left:
            if task.engine == engine:
                return task
        self.left.append(
            self._fitted(Task(np.zeros_like(self.done), engine, first_try.batch_shape))
        )
        return self.left[-1]


def _first_batch(wanted: np.ndarray, shape: sizes.Shape) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first rows and columns that hold wanted runs, up to a batch's shape."""
    height, width = shape
    rows = np.flatnonzero(wanted.any(axis=1))[:height]
    return rows, np.flatnonzero(wanted[rows].any(axis=0))[:width]


def _padded(rows: np.ndarray, columns: np.ndarray, shape: sizes.Shape) -> tuple[Any, Any]:
    """Brings some rows and columns up to a batch's shape, by repeating the last of each."""
    height, width = shape
    return rows.take(np.arange(height), mode="clip"), columns.take(np.arange(width), mode="clip")
