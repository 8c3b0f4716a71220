"""One unit of work: some seeds of some instances of one shape, under one policy and horizon."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.base.streams import Stream
from jaxdg._src.engines import machine
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Features
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store.layout import NO_SUCH_ITEM, Results
from jaxdg._src.sweep import devices, program

_REAL_LANES = 64


class Shard(NamedTuple):
    """All that a worker needs, so that it needs no shared disk."""

    problems: Problem  # Stacked, [instances].
    policy: Policy
    d: int | None  # The true number of items, if the problems are padded.
    rounds: np.ndarray  # The checkpoints.
    engine: str
    features: Features  # Those to try first.
    hurried: bool  # Whether the work is so little that it pays to compile without optimising.
    keep: tuple[str, ...]
    root_seed: int
    cell_ids: np.ndarray  # [instances]
    seeds: np.ndarray
    full_shape: tuple[int, int]  # Of a whole shard. Smaller ones are padded, to share its code.


def run_on_worker(shard: Shard, problems: Problem, policy: Policy, device: str | None) -> Results:
    """Runs a shard on a remote worker's first device of the given kind."""
    whole = shard._replace(problems=problems, policy=policy)
    return run_shard(whole, devices.find_devices(device)[0], threading.Event())


def run_shard(
    shard: Shard, device: Any, cancelled: threading.Event, room: Results | None = None
) -> Results:
    """Returns each result as [instances, seeds, ...], working in batches that fit the device.

    `flags` is among them. Any arrays in `room` are filled, and used in place of new ones.
    """
    size, results = (len(shard.cell_ids), len(shard.seeds)), dict(room or {})
    root, d = Stream.from_seed(shard.root_seed), shard.d and np.int64(shard.d)
    whole = program.Batch(
        root, shard.cell_ids, shard.seeds, shard.problems, shard.policy, shard.rounds, d
    )
    with jax.enable_x64(True), jax.default_device(device):
        rows, columns = _batch_shape(shard, whole, device)
        for row in range(0, size[0], rows):
            window = functools.partial(_window, start=row, length=rows)
            problems, cell_ids = jax.tree.map(window, (shard.problems, shard.cell_ids))
            for column in range(0, size[1], columns):
                if cancelled.is_set():
                    return {}
                seeds = _window(shard.seeds, column, columns)
                batch = whole._replace(cell_ids=cell_ids, seeds=seeds, problems=problems)
                for name, values in _run_batch(batch, shard, device, cancelled).items():
                    values = values[..., : shard.d] if name in NO_SUCH_ITEM else values
                    if name not in results:
                        results[name] = np.empty(size + values.shape[2:], values.dtype)
                    target = results[name][row : row + rows, column : column + columns]
                    target[...] = values[: target.shape[0], : target.shape[1]]
    return results


def _run_batch(
    batch: program.Batch, shard: Shard, device: Any, cancelled: threading.Event
) -> Results:
    """Runs a batch, and again with more features those of its runs that needed them."""

    def call(features: Features, wanted: np.ndarray) -> Results:
        static = ENGINES[shard.engine], features, shard.keep
        if features.small_counts and device.platform == "cpu":
            results = _few_at_a_time(batch, wanted, cancelled, *static)
        else:
            results = program.call(batch, *static, hurried=shard.hurried)
        for name, bit in zip(
            Features._fields, (program.RANDOM_PREFIX, program.SMALL_COUNTS), strict=True
        ):
            if (
                not getattr(features, name)
                and (again := wanted & (results["flags"] & bit > 0)).any()
            ):
                redone, wanted = call(features._replace(**{name: True}), again), wanted & ~again
                chosen = {k: again[..., None] if x.ndim > 2 else again for k, x in results.items()}
                results = {k: np.where(chosen[k], redone[k], x) for k, x in results.items()}
        return results

    # Runs that only pad the batch repeat the last seed.
    is_new = np.diff(batch.seeds, prepend=-1) != 0
    return call(shard.features, np.tile(is_new, (len(batch.cell_ids), 1)))


def _few_at_a_time(
    batch: program.Batch, wanted: np.ndarray, cancelled: threading.Event, *static: Any
) -> Results:
    """Runs only the wanted runs, in narrow batches. Each waits for its slowest run, and the time
    of real blocks varies widely."""
    one = jax.tree.map(lambda x: x[0], batch.problems)
    a_run = program.guessed_bytes(one, batch.policy, static[0], len(batch.rounds), True)
    lanes = machine.cpu_lanes(_REAL_LANES, a_run)
    results: Results = {}
    for row in np.flatnonzero(wanted.any(axis=1)).tolist():
        window, columns = (
            functools.partial(_window, start=row, length=1),
            np.flatnonzero(wanted[row]),
        )
        own = batch._replace(
            cell_ids=window(batch.cell_ids), problems=jax.tree.map(window, batch.problems)
        )
        for first in range(0, len(columns), lanes):
            if results and cancelled.is_set():
                return results
            chosen = columns[first : first + lanes]
            found = program.call(
                own._replace(seeds=_window(batch.seeds[chosen], 0, lanes)), *static, hurried=False
            )
            for name, values in found.items():
                if name not in results:
                    results[name] = np.zeros(wanted.shape + values.shape[2:], values.dtype)
                results[name][row, chosen] = values[0, : len(chosen)]
    return results


def _window(array: np.ndarray, start: int, length: int) -> np.ndarray:
    """Returns array[start : start + length], padded by repeating the last entry."""
    if start + length <= len(array):
        return array[start : start + length]
    return array.take(np.arange(start, start + length), axis=0, mode="clip")


def _batch_shape(shard: Shard, whole: program.Batch, device: Any) -> tuple[int, int]:
    """Returns the instances and seeds to vmap at once. Neither depends on the horizon."""
    instances, seeds = shard.full_shape
    lanes = program.lanes_on(
        device, whole, shard.full_shape, ENGINES[shard.engine], Features(), shard.keep
    )
    columns = -(-seeds // -(-seeds // lanes))
    rows = min(instances, lanes // columns)
    return -(-instances // -(-instances // rows)), columns
