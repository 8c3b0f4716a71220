"""Hands shards to local threads or to the caller's executor."""

import atexit
import collections
import concurrent.futures as futures
import contextlib
import dataclasses
import itertools
import os
import queue
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from jaxdg._src.base import interrupts, machine
from jaxdg._src.base.machine import cores, require_64_bit_device
from jaxdg._src.store.layout import Place, Results
from jaxdg._src.sweep.batches import run_on_worker, run_shard
from jaxdg._src.sweep.program import Shard

_THREAD = "jaxdg worker"
_WAIT_SECONDS = 0.5  # For a shard, before Ctrl-C and new workers are looked for.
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
    """Runs shards, with only a few in flight at once.

    Attributes:
        count: How many shards run at once, as far as can be told.
        platform: The kind of device to size shards for.
        description: What the output says was used.
    """

    def __init__(self, device: str | None, executor: Any) -> None:
        self._name, self._executor = device, executor
        if executor is None:
            local = machine.find_devices(device)
            self._threads = machine.thread_devices(local)
            self.platform, self.description = local[0].platform, machine.describe(local)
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
        self.platform = "gpu" if str(device).lower().startswith(("gpu", "cuda")) else "cpu"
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

        def submit(shard: Shard, room: Results | None) -> Any:
            bare = shard.cell._replace(instance=None, policy=None)  # type: ignore[arg-type]
            light = dataclasses.replace(shard, cell=bare)
            heavy = shared(shard.cell.instance), shared(shard.cell.policy)
            return executor.submit(run_on_worker, light, *heavy, self._name)

        return submit

    @contextlib.contextmanager
    def _submitter(self) -> Iterator[Callable[..., Any]]:
        if self._executor is not None:
            yield self._remote()
            return
        jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        cancelled = threading.Event()

        def serve(device: Any) -> None:
            for future, shard, room in iter(jobs.get, None):
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(run_shard(shard, device, cancelled, room))
                    except BaseException as error:
                        future.set_exception(error)

        def submit(shard: Shard, room: Results | None) -> Any:
            jobs.put((future := futures.Future[Results](), shard, room))
            return future

        # Compiled code cannot be interrupted, and Python would wait at exit for any but a daemon.
        for device in self._threads:
            threading.Thread(target=serve, args=[device], name=_THREAD, daemon=True).start()
        try:
            yield submit
        finally:
            cancelled.set()
            for _ in self._threads:
                jobs.put(None)

    def run(
        self, shards: Iterable[tuple[Place, Shard]], room: Callable[[Place], Results | None]
    ) -> Generator[tuple[Place, Results]]:
        """Yields each shard's results as it ends. Closing the generator cancels the rest."""
        shards = iter(shards)
        running: dict[futures.Future[Results], Place] = {}
        with self._submitter() as submit:
            try:
                while True:
                    free = max(0, 2 * self.count - len(running))
                    for place, shard in itertools.islice(shards, free):
                        with interrupts.postponed():
                            running[submit(shard, room(place))] = place
                    if not running:
                        return
                    with interrupts.postponed():
                        ended = futures.wait(running, _WAIT_SECONDS, futures.FIRST_COMPLETED).done
                    for future in ended:
                        with interrupts.postponed():
                            results = future.result()
                        yield running.pop(future), results
            finally:
                with interrupts.postponed():
                    for future in running:
                        future.cancel()
