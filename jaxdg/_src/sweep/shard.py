"""One unit of work: some seeds of some instances of one shape, under one policy and horizon."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base.streams import Stream
from jaxdg._src.engines import cost
from jaxdg._src.engines.simulate import run
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.sweep import devices
from jaxdg._src.sweep.layout import VARIABLES

FIELDS = tuple(name for name in VARIABLES if name != "done")
Results = dict[str, np.ndarray]


class Shard(NamedTuple):
    """All that a worker needs, so that it needs no shared disk."""

    problems: Problem  # Stacked, [instances].
    policy: Policy
    rounds: np.ndarray  # The checkpoints.
    engine: str
    root_seed: int
    cell_ids: np.ndarray  # [instances]
    seeds: np.ndarray
    full_shape: tuple[int, int]  # Of a whole shard. Smaller ones are padded, to share its code.


def run_on_worker(shard: Shard, device: str | None) -> Results:
    """Runs a shard on a remote worker's first device of the given kind."""
    return run_shard(shard, devices.find_devices(device)[0], threading.Event())


def run_shard(shard: Shard, device: Any, cancelled: threading.Event) -> Results:
    """Returns each field as [instances, seeds, ...], working in batches that fit the device."""
    size = (len(shard.cell_ids), len(shard.seeds))
    results: Results = {}
    with jax.enable_x64(True), jax.default_device(device):
        rows, columns = _batch_shape(shard, device)
        root = Stream.from_seed(shard.root_seed)
        for row in range(0, size[0], rows):
            problems, cell_ids = jax.tree.map(
                functools.partial(_window, start=row, length=rows), (shard.problems, shard.cell_ids)
            )
            for column in range(0, size[1], columns):
                if cancelled.is_set():
                    return {}
                seeds = _window(shard.seeds, column, columns)
                batch = _compiled(device.platform)(
                    root, cell_ids, seeds, problems, shard.policy, shard.rounds, shard.engine
                )
                for name, values in jax.device_get(batch).items():
                    if name not in results:
                        results[name] = np.empty(size + values.shape[2:], values.dtype)
                    target = results[name][row : row + rows, column : column + columns]
                    target[...] = values[: target.shape[0], : target.shape[1]]
    return results


def _window(array: np.ndarray, start: int, length: int) -> np.ndarray:
    """Returns array[start : start + length], padded by repeating the last entry."""
    return array.take(np.arange(start, start + length), axis=0, mode="clip")


def _batch_shape(shard: Shard, device: Any) -> tuple[int, int]:
    """Returns the instances and seeds to vmap at once. Neither depends on the horizon."""
    problem = jax.tree.map(lambda x: x[0], shard.problems)
    a_run = cost.bytes_a_run(shard.engine, problem, len(shard.rounds))
    lanes = devices.widest_batch(device, shard.engine, a_run)
    instances, seeds = shard.full_shape
    columns = -(-seeds // -(-seeds // lanes))
    an_instance = cost.bytes_an_instance(shard.engine, problem)
    rows = min(instances, lanes // columns, devices.widest_batch(device, "leap", an_instance))
    return -(-instances // -(-instances // rows)), columns


@functools.cache
def _compiled(platform: str) -> Any:
    # In JAX 0.10, XLA's older CPU code generator compiles the engines in half the time, and they
    # run faster too.
    is_old = platform == "cpu" and jax.__version_info__[:2] == (0, 10)
    options = {"xla_cpu_use_fusion_emitters": False} if is_old else None
    return jax.jit(run_batch, static_argnames="engine", compiler_options=options)


def run_batch(
    root: Stream,
    cell_ids: Array,
    seeds: Array,
    problems: Problem,
    policy: Policy,
    rounds: Array,
    engine: str,
) -> dict[str, Array]:
    """Runs every seed on every problem. A run's stream comes from the root, its cell and seed."""

    def one_instance(cell_id: Array, problem: Problem) -> dict[str, Array]:
        cell = root.child(cell_id)
        runs = jax.vmap(lambda k: run(cell.child(k), problem, policy, rounds, engine))(seeds)
        return {name: getattr(runs, name) for name in FIELDS}

    if cell_ids.shape == (1,):  # Indexing is cheaper when the problem has no batch axis.
        only = jax.tree.map(lambda x: x[0], (cell_ids, problems))
        return jax.tree.map(lambda x: x[None], one_instance(*only))
    return jax.vmap(one_instance)(cell_ids, problems)
