"""The compiled code of a batch of runs, and the memory that it takes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.assumptions.account import Assumed
from jaxdg._src.base import machine
from jaxdg._src.base.streams import Stream
from jaxdg._src.compiling.jit import cached_jit
from jaxdg._src.engines.interface import Engine, Features, Needs
from jaxdg._src.engines.reporting import reported
from jaxdg._src.engines.simulate import run
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem, least_possible_gap

_ACCELERATOR_LANES = 1 << 18
_ACCELERATOR_SHARE = 0.8  # Of the device's memory.
_REAL_LANES = 64  # On CPU, where blocks may be real. A batch waits for its slowest run.
_ROUNDING = 1e-9  # A mean value that passes the optimum by less, relatively, does not beat it.

# What a run may have to report, as bits.
NEEDS = Needs(random_prefix=1 << 0, slot_walk=1 << 1)
ASSUMED = Assumed(smooth_rule=1 << 2, normal_sums=1 << 3, known_variance=1 << 4)
BROKEN, BEATS_OPTIMUM = 1 << 5, 1 << 6
UNVERIFIED_CODE = 1 << 7  # A worker sets it.
TOO_LARGE, FRACTIONAL_TAU = 1 << 8, 1 << 9


class Batch(NamedTuple):
    """The arguments of the compiled code: every seed runs on every problem."""

    root: Stream
    cell_ids: Any  # [instances]
    seeds: Any
    problems: Problem  # Stacked, [instances].
    policy: Policy
    rounds: Any  # The checkpoints.
    d: Any  # The true number of items, if the problems are padded.


def run_batch(
    batch: Batch, engine: Engine, features: Features, keep: tuple[str, ...]
) -> dict[str, Array]:
    """Returns the results as [instances, seeds, ...], with each run's `flags`."""
    root, cell_ids, seeds, problems, policy, rounds, d = batch

    def one(stream: Stream, problem: Problem) -> dict[str, Array]:
        outcome = run(stream, problem, policy, rounds, engine, features, d)
        progress, curve, regret = outcome.progress, outcome.curve, outcome.curve[-1]
        is_broken = jnp.isnan(regret) | ~jnp.all((progress.p >= 0) & (progress.p <= 1))
        last_stretch = regret - (curve[-2] if len(rounds) > 1 else 0)
        floor = least_possible_gap(problem) - _ROUNDING * problem.optimum
        beats = outcome.least_gap < floor
        beats |= jnp.minimum(regret, last_stretch) < floor * rounds[-1]
        progress, is_cut = reported(policy, progress, problem.max_size)
        bits = (*NEEDS, *ASSUMED, BROKEN, BEATS_OPTIMUM, TOO_LARGE, FRACTIONAL_TAU)
        too_many = outcome.played_too_many
        facts = (*outcome.needs, *outcome.assumed, is_broken, beats, too_many, is_cut)
        flags = sum(jnp.uint16(bit) * fact for bit, fact in zip(bits, facts, strict=True))
        found = progress._asdict() | {"curve": curve}
        return {name: found[name] for name in ("committed", *keep)} | {
            "regret": regret,
            "half_regret": regret - rounds[-1] * problem.optimum / 2,
            "flags": flags,
        }

    def one_instance(cell_id: Array, problem: Problem) -> dict[str, Array]:
        cell = root.child(cell_id)
        return jax.vmap(lambda k: one(cell.child(k), problem))(seeds)

    if cell_ids.shape == (1,):  # Indexing is cheaper when the problem has no batch axis.
        only = jax.tree.map(lambda x: x[0], (cell_ids, problems))
        return jax.tree.map(lambda x: x[None], one_instance(*only))
    return jax.vmap(one_instance)(cell_ids, problems)


compiled_batch = cached_jit(run_batch, static_argnums=(1, 2, 3))
_fitted: dict[Any, tuple[int, int]] = {}


def shapes(tree: Any) -> Any:
    """Returns all of a pytree that decides its compiled code."""
    leaves, layout = jax.tree.flatten(tree)
    return layout, tuple(map(np.shape, leaves))


def compile_for(device: Any, batch: Batch, size: tuple[int, int], *static: Any) -> Any:
    """Compiles a batch of so many instances and seeds for a device, which need not be present."""
    place = jax.sharding.SingleDeviceSharding(device)

    def abstract(leaf: Any, lead: int | None = None) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        shape = leaf.shape if lead is None else (lead, *leaf.shape[1:])
        return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=place)

    each = jax.tree.map(functools.partial(abstract, lead=size[0]), (batch.cell_ids, batch.problems))
    resized = jax.tree.map(abstract, batch)._replace(
        cell_ids=each[0], problems=each[1], seeds=abstract(batch.seeds, size[1])
    )
    with jax.enable_x64(True):
        return jax.jit(run_batch, static_argnums=(1, 2, 3)).lower(resized, *static).compile()


def bytes_of(compiled: Any) -> int:
    """Returns the memory that the compiler sets aside for one call."""
    found = compiled.memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def guessed_bytes(
    problem: Problem, policy: Policy, engine: Engine, checkpoints: int, slot_walk: bool = False
) -> float:
    """Returns a generous guess at the memory of one more run, with no compiling."""
    d = problem.f.d
    numbers = engine.numbers(problem, policy, Features(True, slot_walk))
    numbers += 32 * d + 16 * checkpoints + 256
    return 8 * (numbers + (problem.order is not None and d <= engine.tabulates) * (4 << min(d, 16)))


def batch_shape(
    device: Any,
    batch: Batch,
    size: tuple[int, int],
    engine: Engine,
    features: Features,
    *static: Any,
) -> tuple[int, int]:
    """Returns how many of a shard's instances and seeds to vmap at once on a device."""
    problem = jax.tree.map(lambda x: x[0], batch.problems)
    a_run = guessed_bytes(problem, batch.policy, engine, len(batch.rounds), features.slot_walk)
    if device.platform == "cpu" and features.slot_walk:
        return 1, machine.cpu_lanes(min(_REAL_LANES, 2 * size[1] - 1), a_run)
    # Each instance brings its data, and perhaps its table.
    table = 16 << problem.f.d if problem.f.d <= engine.tabulates else 0
    a_run += (size[0] > 1) * 8 * (table + 4 * sum(map(np.size, jax.tree.leaves(problem)))) / size[1]
    if device.platform == "cpu":
        return _evenly(size, machine.cpu_lanes(engine.cpu_lanes, a_run))
    room = _ACCELERATOR_SHARE * (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
    shape = _evenly(size, _ACCELERATOR_LANES)
    if 64 * a_run * shape[0] * shape[1] < room:  # Only a batch that might not fit is measured.
        return shape
    key = (device, shapes((problem, batch.policy, batch.rounds)), size, engine, features, static)
    if key not in _fitted:
        _fitted[key] = fitted(device, batch, size, room, engine, features, *static)[0]
    return _fitted[key]


def fitted(
    device: Any, batch: Batch, size: tuple[int, int], room: float, *static: Any
) -> tuple[tuple[int, int], int]:
    """Returns the widest shape that the compiler itself fits in so many bytes, and its bytes.

    Memory is not proportional to the width, as XLA fuses differently at each.
    """
    shape = _evenly(size, _ACCELERATOR_LANES)
    while (taken := bytes_of(compile_for(device, batch, shape, *static))) > room and max(shape) > 1:
        shape = _evenly(size, max(1, int(0.97 * shape[0] * shape[1] * room / taken)))
    return shape, taken


def _evenly(size: tuple[int, int], lanes: int) -> tuple[int, int]:
    """Cuts instances × seeds into equal batches of at most so many runs."""
    columns = -(-size[1] // -(-size[1] // lanes))
    rows = min(size[0], lanes // columns)
    return -(-size[0] // -(-size[0] // rows)), columns
