"""Writes runs to a store in the background."""

import collections
import concurrent.futures
import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdg._src.base import interrupts
from jaxdg._src.store.chunks import Key
from jaxdg._src.store.layout import QUANTITY, Place, Results, with_items
from jaxdg._src.store.stored import Stored

_THREADS = 6  # They mostly wait for the device.


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explains a failed write."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write to {path}: {error.strerror or error}. Finished shards are kept: mend "
            "this, then run the same sweep again to resume",
        ) from error


class Writer:
    """Adds runs to a store. Those that wait for the same chunk are written together."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.items = stored, stored.header.sizes["item"]
        self.quantities = stored.header.quantities
        self._pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
        self._jobs: collections.deque[concurrent.futures.Future[None]] = collections.deque()
        self._waiting: dict[Key, list[Any]] = {}  # A chunk is here while a job has it.
        self._guard = threading.Lock()

    @interrupts.postponed()
    def write(self, place: Place, results: Results) -> None:
        """Queues some runs. If `done` is among the results, only the runs that it marks count."""
        of_other_policies = np.broadcast_to(QUANTITY.missing, results["regret"].shape)
        results = dict.fromkeys(self.quantities, of_other_policies) | with_items(
            results, self.items
        )
        for key, inside, outside in self.stored.parts(place):
            piece = inside, {name: values[outside] for name, values in results.items()}
            with self._guard:
                is_new = key not in self._waiting
                self._waiting.setdefault(key, []).append(piece)
            if is_new:
                self._jobs.append(self._pool.submit(self._drain, key))
        while self._jobs and (self._jobs[0].done() or len(self._jobs) > 2 * _THREADS):
            self._jobs.popleft().result()

    @interrupts.postponed()
    def close(self) -> None:
        """Returns once all that was queued is on the device."""
        self._pool.shutdown()
        while self._jobs:
            self._jobs.popleft().result()

    def _drain(self, key: Key) -> None:
        """Writes the pieces that wait for a chunk, until no more arrive."""
        while True:
            with self._guard:
                pieces, self._waiting[key] = self._waiting[key], []
                if not pieces:
                    del self._waiting[key]
                    return
            self._update(key, pieces)

    def _update(self, key: Key, pieces: list[Any]) -> None:
        chunks, (inside, first) = self.stored.chunks, pieces[0]
        is_full = first["regret"].shape == chunks.shape
        is_full &= all(isinstance(x, slice) for x in inside)
        if is_full and len(pieces) == 1 and np.all(first.get("done", True)):
            chunks.write(key, first, np.ones(chunks.shape, bool))
            return
        entry = chunks.entries.get(key)
        names = [name for name in chunks.variables if name != "done"]
        arrays = {x: chunks.read(x, key).copy() if entry else chunks.blank(x) for x in names}
        done = entry.done.copy() if entry else chunks.blank("done")
        for inside, results in pieces:
            is_new = results.get("done", np.ones(results["regret"].shape, bool))
            for name, array in arrays.items():
                chosen = is_new[..., None] if array.ndim > 2 else is_new
                array[inside] = np.where(chosen, results[name], array[inside])
            done[inside] |= is_new
        chunks.write(key, arrays, done)
