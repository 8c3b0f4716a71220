"""How many runs a batch holds. That changes no result.

`memory` is an accelerator's, in bytes, or None for a CPU core.
"""

import functools
import math
from typing import Any

from jaxdg._src.base import machine
from jaxdg._src.base.stacks import numbers_a_row, row_of
from jaxdg._src.engines.interface import Engine
from jaxdg._src.sweep.program import Batch

Shape = tuple[int, int]  # So many rows, each in so many lanes.
_ACCELERATOR_LANES = 1 << 18
_ACCELERATOR_SHARE = 0.8  # Of the device's memory.
_RESULTS_SHARE = 1 / 32  # Of that memory, for a shard's results. The host holds a few at once.
_SIZES_AN_OCTAVE = 8  # Sizes are rounded up to these, which adds an eighth at most.
# A size that is compiled already serves for any within this factor, and for any if both are few.
_NEAR, _FEW = 1.5, 8


def most_lanes(batch: Batch, engine: Engine, memory: float | None, more_bytes: float = 0) -> int:
    """Returns the most runs to vmap at once, a power of two, if each has so many more bytes."""
    a_run = bytes_a_run(batch, engine) + more_bytes
    if memory is None:
        return machine.cpu_lanes(engine.cpu_lanes, a_run)
    return power_of_two_within(min(_ACCELERATOR_LANES, _ACCELERATOR_SHARE * memory / a_run))


def most_in_a_shard(batch: Batch, engine: Engine, memory: float | None) -> int:
    """Returns the most runs to plan for one batch. A worker fits them to its accelerator."""
    if memory is None:
        return most_lanes(batch, engine, memory)
    cell, checkpoints = batch.first()
    results = 8 * (3 * cell.instance.f.d + len(checkpoints))
    return power_of_two_within(min(_ACCELERATOR_LANES, _RESULTS_SHARE * memory / results))


def widened(shape: Shape, taken: int | None, memory: float, wanted: Shape) -> Shape:
    """Returns how much of a wanted shape fits an accelerator, if this one takes so many bytes."""
    if not taken:
        return shape
    return within(
        power_of_two_within(math.prod(shape) * _ACCELERATOR_SHARE * memory / taken), wanted
    )


def bytes_a_run(batch: Batch, engine: Engine) -> float:
    """Returns a generous guess at the memory of one more lane."""
    cell, checkpoints = batch.first()
    d = cell.instance.f.d
    # Beside the engine's own numbers, a run holds some copies of each result, and a few scalars.
    numbers = engine.numbers(cell) + 32 * d + 16 * len(checkpoints) + 256
    if cell.instance.has_order and d <= engine.tabulates:  # It may have a table of its own.
        numbers += 4 << min(d, 16)
    return 8 * (numbers + numbers_a_row(batch.setups))


def fitted(batch: Batch, engine: Engine, memory: float | None, wanted: Shape) -> Shape:
    """Returns the shape of equal batches that are sure to fit, and together hold the wanted one."""
    rows, lanes = wanted
    if memory is None and engine.has_uneven_runs:  # A power of two, so that sweeps share its code.
        return 1, min(most_lanes(batch, engine, memory), power_of_two_within(2 * lanes - 1))
    a_row = 0
    if rows > 1:  # Each brings four copies of its data, and perhaps its table.
        d = row_of(batch.rows, 0).instance.f.d
        a_row = 8 * (4 * numbers_a_row(batch.rows) + (16 << d if d <= engine.tabulates else 0))
    most = most_lanes(batch, engine, memory, a_row / lanes)
    lanes = _equal_part(lanes, most)
    return _equal_part(rows, most // lanes), lanes


def within(runs: int, whole: Shape) -> Shape:
    """Returns a part of a shape with at most so many runs. It fills one row before the next."""
    rows, lanes = whole
    return max(1, min(rows, runs // lanes)), min(lanes, runs)


def shared(shape: Shape, program: Any) -> Shape:
    """Returns a shape near this one that other sweeps of a program have too, to compile it less."""
    used = _shapes_used(program)
    near = (other for other in used if all(map(_is_near, shape, other)))
    found = min(near, key=lambda other: abs(math.prod(other) - math.prod(shape)), default=None)
    if found is None:
        rows, lanes = shape
        used.append(found := (rows, rounded_up(lanes)))
    return found


@functools.lru_cache(maxsize=256)
def _shapes_used(program: Any) -> list[Shape]:
    """Returns the shapes that a program has had, for the caller to add to."""
    return []


def _is_near(wanted: int, other: int) -> bool:
    smaller, larger = sorted((wanted, other))
    return larger <= _NEAR * smaller or (smaller > 1 and larger <= _FEW)


def rounded_up(size: int) -> int:
    """Returns the next of the few sizes that batches have."""
    step = max(1, power_of_two_within(size) // _SIZES_AN_OCTAVE)
    return -(-size // step) * step


def power_of_two_within(size: float) -> int:
    """Returns the largest power of two that is not above a size, or 1."""
    return 1 << max(0, int(size).bit_length() - 1)


def _equal_part(count: int, largest: int) -> int:
    return math.ceil(count / math.ceil(count / largest))
