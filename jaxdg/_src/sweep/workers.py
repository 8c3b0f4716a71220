"""Hands tasks to local threads or to the caller's executor."""

import atexit
import collections
import concurrent.futures as futures
import contextlib
import itertools
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

from jaxdg._src.base import interrupts, machine
from jaxdg._src.base.machine import cores, require_64_bit_device
from jaxdg._src.store.layout import Block, Results
from jaxdg._src.sweep.batches import run_on_worker, run_task
from jaxdg._src.sweep.plan import Job
from jaxdg._src.sweep.shards import Report, Shard, Task

_THREAD = "jaxdg worker"
_LAST_SLICE_SECONDS = 3.0  # A thread that takes longer to stop, as by compiling, is left to end.
_WAIT_SECONDS = 0.5  # For a task, before Ctrl-C and new workers are looked for.
_KEPT = 256  # Stacks and policies that a Dask cluster holds at once.


@atexit.register
def _leave_threads() -> None:
    """XLA aborts if Python is torn down under a running batch. So after Ctrl-C the process ends
    here, and otherwise it waits."""
    is_interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    for thread in threading.enumerate():
        if thread.name == _THREAD:
            thread.join(0.2 if is_interrupted else None)
            if thread.is_alive():
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(130)


def _itself(value: Any) -> Any:
    return value


class Workers:
    """Runs tasks, with only a few in flight at once.

    Attributes:
        count: How many tasks run at once, as far as can be told.
        busy: How many of those were last seen to have work.
        memory: That of the accelerators to size shards for, or None for CPUs.
        description: What the output says was used.
    """

    def __init__(self, device: str | None, executor: Any) -> None:
        self._name, self._executor, self.busy = device, executor, 1
        if executor is None:
            local = machine.find_devices(device)
            self._threads = machine.thread_devices(local)
            self.memory, self.description = machine.memory_of(local[0]), machine.describe(local)
            return
        if not hasattr(executor, "submit"):
            raise TypeError("executor must be a Dask client or a concurrent.futures executor")
        process_start = getattr(getattr(executor, "_mp_context", None), "_name", None)
        if process_start == "fork":
            raise ValueError(
                "JAX can hang in forked processes: create the executor with "
                'mp_context=multiprocessing.get_context("spawn")'
            )
        require_64_bit_device(str(device).split(":")[0])
        is_gpu = str(device).lower().startswith(("gpu", "cuda"))
        self.memory = machine.UNKNOWN_MEMORY if is_gpu else None
        kind = "Dask" if self._is_dask else type(executor).__name__
        self.description = (
            f"{kind} ({self.count} worker threads, device {device or 'their default'})"
        )

    @property
    def _is_dask(self) -> bool:
        return hasattr(self._executor, "get_executor")

    @property
    def count(self) -> int:
        if self._executor is None:
            return len(self._threads)
        if self._is_dask:  # Asked each time, as a cluster may grow.
            return max(1, sum(self._executor.nthreads().values()))
        return getattr(self._executor, "_max_workers", cores())

    def _remote(self) -> Callable[..., Any]:
        executor, sent = self._executor, collections.OrderedDict[int, Any]()
        if self._is_dask:
            executor = executor.get_executor(pure=False)

        def shared(value: Any) -> Any:
            """Sends an object to a Dask cluster once. Workers keep it, and its compiled code."""
            if not self._is_dask:
                return value
            if id(value) not in sent:
                sent[id(value)] = value, self._executor.submit(_itself, value, pure=False)
            sent.move_to_end(id(value))
            if len(sent) > _KEPT:
                sent.popitem(last=False)
            return sent[id(value)][1]

        def submit(shard: Shard, task: Task, patience: float, room: Results | None) -> Any:
            light = shard._replace(runs=shard.runs._replace(rows=None, setups=None))  # type: ignore[arg-type]
            heavy = shared(shard.runs.rows), shared(shard.runs.setups)
            return executor.submit(run_on_worker, light, *heavy, task, self._name, patience)

        return submit

    @contextlib.contextmanager
    def _submitter(self) -> Iterator[Callable[..., Any]]:
        if self._executor is not None:
            yield self._remote()
            return
        jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        cancelled = threading.Event()

        def serve(device: Any) -> None:
            for future, shard, task, patience, room in iter(jobs.get, None):
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(run_task(shard, task, device, patience, cancelled, room))
                    except BaseException as error:
                        future.set_exception(error)

        def submit(*arguments: Any) -> Any:
            jobs.put((future := futures.Future[Report](), *arguments))
            return future

        # Compiled code cannot be interrupted, and Python would wait at exit for any but a daemon.
        options: Any = {"target": serve, "name": _THREAD, "daemon": True}
        threads = [threading.Thread(args=[device], **options) for device in self._threads]
        try:
            with interrupts.postponed():
                for thread in threads:
                    thread.start()
            yield submit
        finally:
            cancelled.set()
            for _ in threads:
                jobs.put(None)
            deadline = time.monotonic() + _LAST_SLICE_SECONDS
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(0, deadline - time.monotonic()))

    def run(
        self,
        jobs: Iterator[Job],
        room: Callable[[Block], Results | None],
        patience: Callable[[], float],
    ) -> Generator[tuple[Job, Report]]:
        """Yields each task's report as it comes. Closing the generator cancels the rest.

        What a task leaves goes before any new one, so that runs which have begun end soon.
        `patience` gives the seconds that a batch may take.
        """
        left: list[Job] = []
        has_report = False  # Until then, any batch may turn out to be long.
        running: dict[futures.Future[Report], Job] = {}
        with self._submitter() as submit:
            try:
                while True:
                    # A second task for each worker saves a wait, but would delay a paused batch.
                    has_paused = any(job.task.paused for job in (*left, *running.values()))
                    most = (count := self.count) * (2 if has_report and not has_paused else 1)
                    upcoming = itertools.chain((left.pop(0) for _ in range(len(left))), jobs)
                    for job in itertools.islice(upcoming, max(0, most - len(running))):
                        with interrupts.postponed():
                            running[submit(job.shard, job.task, patience(), room(job.block))] = job
                    if not running:
                        return
                    self.busy = min(count, len(running))
                    with interrupts.postponed():
                        ended = futures.wait(running, _WAIT_SECONDS, futures.FIRST_COMPLETED).done
                    for future in ended:
                        with interrupts.postponed():
                            job, report = running.pop(future), future.result()
                        left[:0] = (job._replace(task=task) for task in report.left)
                        has_report = True
                        yield job, report
            finally:
                with interrupts.postponed():
                    for future in running:
                        future.cancel()
