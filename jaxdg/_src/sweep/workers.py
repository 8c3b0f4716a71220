"""Hands shards to local threads or to the caller's executor."""

import concurrent.futures as futures
import contextlib
import itertools
import queue
import threading
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from jaxdg._src.sweep import devices
from jaxdg._src.sweep.plan import Place
from jaxdg._src.sweep.shard import Results, Shard, run_on_worker, run_shard


class Workers:
    """Runs shards, with only a few in flight at once.

    Attributes:
        count: How many shards run at once, as far as can be told.
        device: A local device like those in use, for sizing shards.
        description: What the output says was used.
    """

    def __init__(self, device: str | None, executor: Any) -> None:
        self._name, self._executor = device, executor
        if executor is None:
            local = devices.find_devices(device)
            self._threads = devices.thread_devices(local)
            self.device, self.description = local[0], devices.describe(local)
            return
        if not hasattr(executor, "submit"):
            raise TypeError("executor must be a Dask client or a concurrent.futures executor")
        process_start = getattr(getattr(executor, "_mp_context", None), "_name", None)
        if process_start == "fork":
            raise ValueError(
                "JAX can hang in forked processes: create the executor with "
                'mp_context=multiprocessing.get_context("spawn")'
            )
        self.device = devices.find_devices("cpu")[0]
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
        return getattr(self._executor, "_max_workers", devices.cores())

    @contextlib.contextmanager
    def _submitter(self) -> Iterator[Any]:
        if self._executor is not None:
            executor = self._executor.get_executor(pure=False) if self._is_dask else self._executor
            yield lambda shard: executor.submit(run_on_worker, shard, self._name)
            return
        free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self._threads:
            free.put(device)
        cancelled = threading.Event()

        def run(shard: Shard) -> Results:
            device = free.get()
            try:
                return run_shard(shard, device, cancelled)
            finally:
                free.put(device)

        pool = futures.ThreadPoolExecutor(self.count)
        try:
            yield lambda shard: pool.submit(run, shard)
        finally:
            cancelled.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def run(self, shards: Iterable[tuple[Place, Shard]]) -> Generator[tuple[Place, Results]]:
        """Yields each shard's results as it ends. Closing the generator cancels the rest."""
        shards = iter(shards)
        running: dict[futures.Future[Results], Place] = {}
        with self._submitter() as submit:
            try:
                while True:
                    room = max(0, 2 * self.count - len(running))
                    for place, shard in itertools.islice(shards, room):
                        running[submit(shard)] = place
                    if not running:
                        return
                    for future in futures.wait(running, 5, futures.FIRST_COMPLETED).done:
                        yield running.pop(future), future.result()
            finally:
                for future in running:
                    future.cancel()
