"""A shard of a sweep, the compiled code of its batches, and how many runs a batch holds."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import machine
from jaxdg._src.base.arithmetic import as_bits
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.one_run import Findings, results_of, run
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

Shape = tuple[int, int]  # So many instances, each with so many seeds.
_ACCELERATOR_LANES = 1 << 18
_ACCELERATOR_SHARE = 0.8  # Of the device's memory.
_FINDINGS: Any = jax.tree.structure(Findings())
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shard:
    """Some seeds, each run on some instances of one shape, under one policy and horizon.

    It holds all that a worker needs. A *batch* is a shard that is run in one compiled call.

    Attributes:
        cell: The cell, whose instance is a stack.
        cell_ids: int[instances], which pick the cells' random numbers, with the root stream.
        seeds: int[seeds], the runs' numbers.
        checkpoints: float[checkpoints], the rounds at which the regret is recorded.
        keep: The names of the results to return.
        batch_shape: That of its batches. Smaller ones are padded, to share their compiled code.
        skip_optimisation: Whether to compile in haste, which pays where there is very little work.
    """

    cell: Cell
    cell_ids: Any
    seeds: Any
    root: Stream
    checkpoints: Any
    engine: Engine = dataclasses.field(metadata=_STATIC)
    keep: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    batch_shape: Shape = dataclasses.field(default=(1, 1), metadata=_STATIC)
    skip_optimisation: bool = dataclasses.field(default=False, metadata=_STATIC)

    def first_cell(self) -> Cell:
        """Returns the cell of the first instance, which has the shapes of them all."""
        return self.cell._replace(instance=self.cell.instance.row(0))

    def of_instances(self, rows: Any) -> "Shard":
        """Returns the shard with only some rows of its stack."""
        cell = self.cell._replace(instance=self.cell.instance.row(rows))
        return dataclasses.replace(self, cell=cell, cell_ids=self.cell_ids[rows])


def run_batch(batch: Shard) -> dict[str, Array]:
    """Returns the results as [instances, seeds, ...].

    Among them are each run's `flags`: its findings as bits, and above those its engine's needs.
    """

    def one_run(stream: Stream, cell: Cell) -> dict[str, Array]:
        outcome = run(stream, cell, batch.checkpoints, batch.engine)
        results, findings = results_of(cell, outcome)
        flags = as_bits(findings) | jnp.uint16(outcome.needs) << _FINDINGS.num_leaves
        return {name: results[name] for name in batch.keep} | {"flags": flags}

    def one_instance(cell_id: Array, instance: Instance) -> dict[str, Array]:
        stream, cell = batch.root.child(cell_id), batch.cell._replace(instance=instance)
        return jax.vmap(lambda seed: one_run(stream.child(seed), cell))(batch.seeds)

    if len(batch.cell_ids) == 1:  # Indexing is cheaper when the instance has no batch axis.
        only = one_instance(batch.cell_ids[0], batch.cell.instance.row(0))
        return jax.tree.map(lambda x: x[None], only)
    return jax.vmap(one_instance)(batch.cell_ids, batch.cell.instance)


compiled_batch = cached_jit(run_batch)


def findings_in(flags: int) -> Findings:
    """Returns the findings that a run's flags hold."""
    return _FINDINGS.unflatten([bool(flags >> k & 1) for k in range(_FINDINGS.num_leaves)])


def needs_in(flags: np.ndarray) -> np.ndarray:
    """Returns the bits of some runs' flags that their engine's `retries` reads."""
    return flags >> _FINDINGS.num_leaves


def cpu_lanes(shard: Shard) -> int:
    """Returns the most runs of one instance that a CPU core takes at once, a power of two."""
    return machine.cpu_lanes(shard.engine.cpu_lanes, _guessed_bytes(shard))


def batch_shape(shard: Shard, most: Shape, device: Any = None) -> Shape:
    """Returns how many instances and seeds to vmap at once, on a device or else on a CPU core."""
    cell, engine, (instances, seeds) = shard.first_cell(), shard.engine, most
    a_run = _guessed_bytes(shard)
    is_cpu = device is None or device.platform == "cpu"
    if is_cpu and engine.has_uneven_runs:  # A power of two, so that sweeps share its code.
        return 1, machine.cpu_lanes(min(engine.cpu_lanes, 2 * seeds - 1), a_run)
    if instances > 1:  # Each brings four copies of its data, and perhaps its table.
        d = cell.instance.f.d
        data = 4 * sum(map(np.size, jax.tree.leaves(cell.instance)))
        a_run += 8 * (data + (16 << d if d <= engine.tabulates else 0)) / seeds
    if is_cpu:
        return _evenly(most, machine.cpu_lanes(engine.cpu_lanes, a_run))
    room = _ACCELERATOR_SHARE * (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
    rows, columns = shape = _evenly(most, _ACCELERATOR_LANES)
    if 64 * a_run * rows * columns < room:  # Only a batch that might not fit is measured.
        return shape
    leaves, layout = jax.tree.flatten((cell, shard.checkpoints))
    key = device, layout, tuple(map(np.shape, leaves)), most, engine, shard.keep
    if key not in _fitted_shapes:
        _fitted_shapes[key], _ = fitted(device, shard, most, room)
    return _fitted_shapes[key]


_fitted_shapes: dict[Any, Shape] = {}


def _guessed_bytes(shard: Shard) -> float:
    """Returns a generous guess at the memory of one more run, with no compiling."""
    cell, engine = shard.first_cell(), shard.engine
    d = cell.instance.f.d
    # Beside the engine's own numbers, a run holds some copies of each result, and a few scalars.
    numbers = engine.numbers(cell) + 32 * d + 16 * len(shard.checkpoints) + 256
    if cell.instance.has_order and d <= engine.tabulates:  # It may have a table of its own.
        numbers += 4 << min(d, 16)
    return 8 * numbers


def fitted(device: Any, shard: Shard, most: Shape, room: float) -> tuple[Shape, int]:
    """Returns the widest shape that the compiler itself fits in so many bytes, and its bytes.

    Memory is not proportional to the width, as XLA fuses differently at each.
    """
    rows, columns = shape = _evenly(most, _ACCELERATOR_LANES)
    while (taken := bytes_of(compile_for(device, shard, shape))) > room and max(shape) > 1:
        rows, columns = shape = _evenly(most, max(1, int(0.97 * rows * columns * room / taken)))
    return shape, taken


def compile_for(device: Any, shard: Shard, shape: Shape) -> Any:
    """Compiles a batch of a shard for a device, which need not be present."""
    place, (instances, seeds) = jax.sharding.SingleDeviceSharding(device), shape

    def abstract(leaf: Any, length: int | None = None) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        resized = leaf.shape if length is None else (length, *leaf.shape[1:])
        return jax.ShapeDtypeStruct(resized, leaf.dtype, sharding=place)

    batch = jax.tree.map(abstract, shard)
    stacked = batch.cell_ids, batch.cell.instance
    cell_ids, instance = jax.tree.map(functools.partial(abstract, length=instances), stacked)
    cell, numbers = batch.cell._replace(instance=instance), abstract(batch.seeds, seeds)
    batch = dataclasses.replace(batch, cell=cell, cell_ids=cell_ids, seeds=numbers)
    with jax.enable_x64(True):
        return jax.jit(run_batch).lower(batch).compile()


def bytes_of(compiled: Any) -> int:
    """Returns the memory that the compiler sets aside for one call."""
    found = compiled.memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def _evenly(most: Shape, lanes: int) -> Shape:
    """Cuts instances × seeds into equal batches of at most so many runs."""

    def equal_part(count: int, largest: int) -> int:
        return math.ceil(count / math.ceil(count / largest))

    instances, seeds = most
    columns = equal_part(seeds, lanes)
    return equal_part(instances, lanes // columns), columns
