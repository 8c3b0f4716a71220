"""One unit of work: some seeds of some instances of one shape, under one policy and horizon."""

import operator
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.base.streams import Stream
from jaxdg._src.base.users_code import users_parts
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.engines.interface import Features
from jaxdg._src.identity.sameness import compare_with_now
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store.layout import NO_SUCH_ITEM, Results, compact, outer
from jaxdg._src.sweep import devices, program


class Shard(NamedTuple):
    """All that a worker needs, so that it needs no shared disk."""

    problems: Problem  # Stacked, [instances].
    policy: Policy
    d: int | None  # The true number of items, if the problems are padded.
    rounds: np.ndarray  # The checkpoints.
    engine: str
    features: Features  # Those to try first.
    skip_optimisation: bool  # It pays where there is very little work.
    keep: tuple[str, ...]
    root_seed: int
    cell_ids: np.ndarray  # [instances]
    seeds: np.ndarray
    full_shape: tuple[int, int]  # Of a whole shard. Smaller ones are padded, to share its code.


def run_on_worker(shard: Shard, problems: Problem, policy: Policy, device: str | None) -> Results:
    """Runs a shard on a worker's first device of the given kind, if its code is the caller's.

    Pickle sends a class by its name, so the worker may hold another version of it.
    """
    one, doubt = jax.tree.map(lambda x: x[0], problems), False
    for part in users_parts((one.f, one.noise, policy)):
        verdict = compare_with_now(part, one.f.d, one.max_size)
        if verdict.has_changed:
            raise ValueError(
                f"a worker holds another version of {type(part).__name__}, or of a global that it "
                "reads. Workers import your module afresh and keep it: restart them after an edit, "
                "and pass any value that is set at run time as an attribute. If the code loops "
                "over a set, whose order differs between processes, loop over sorted(...)."
            )
        doubt |= bool(verdict.doubt)
    whole = shard._replace(problems=problems, policy=policy)
    results = run_shard(whole, devices.find_devices(device)[0], threading.Event())
    if doubt:
        results["flags"] |= program.UNVERIFIED_CODE
    return results


def run_shard(
    shard: Shard, device: Any, cancelled: threading.Event, room: Results | None = None
) -> Results:
    """Returns each result as [instances, seeds, ...], working in batches that fit the device.

    `flags` is among them. Any arrays in `room` are filled, and used in place of new ones.
    """
    results, d = dict(room or {}), shard.d and np.int64(shard.d)
    whole = program.Batch(
        root=Stream.from_seed(shard.root_seed),
        cell_ids=shard.cell_ids,
        seeds=shard.seeds,
        problems=shard.problems,
        policy=shard.policy,
        rounds=shard.rounds,
        d=d,
    )
    passes = [(shard.features, np.ones((len(shard.cell_ids), len(shard.seeds)), bool))]
    with jax.enable_x64(True), jax.default_device(device):
        for features, wanted in passes:
            static = ENGINES[shard.engine], features, shard.keep
            skip_optimisation = shard.skip_optimisation and not features.slot_walk
            for rows, columns, batch in _batches(whole, shard.full_shape, wanted, device, *static):
                if cancelled.is_set():
                    return {}
                found = program.compiled_batch(batch, *static, skip_optimisation=skip_optimisation)
                _keep(results, found, wanted, rows, columns, shard.d)
            # Runs that needed a feature which was left out are made again, with it.
            for name, bit in program.NEEDS._asdict().items():
                again = wanted & (results["flags"] & bit > 0)
                if not getattr(features, name) and again.any():
                    passes.append((features._replace(**{name: True}), again))  # type: ignore[arg-type]
                    wanted = wanted & ~again
    return results


def _batches(
    whole: program.Batch, full_shape: tuple[int, int], wanted: np.ndarray, device: Any, *static: Any
) -> Iterator[tuple[np.ndarray, np.ndarray, program.Batch]]:
    """Yields the instances and seeds to vmap at once, padded to one shape by repeating the last."""
    height, width = program.batch_shape(device, whole, full_shape, *static)
    for top in range(0, len(wanted), height):
        rows = np.arange(top, top + height).clip(max=len(wanted) - 1)
        columns = np.flatnonzero(wanted[top : top + height].any(axis=0))
        if columns.size:
            own = operator.itemgetter(compact(rows))
            cell_ids, problems = jax.tree.map(own, (whole.cell_ids, whole.problems))
        for first in range(0, len(columns), width):
            chosen = columns.take(np.arange(first, first + width), mode="clip")
            seeds = whole.seeds[chosen]
            yield rows, chosen, whole._replace(cell_ids=cell_ids, problems=problems, seeds=seeds)


def _keep(
    results: Results,
    found: dict[str, jax.Array],
    wanted: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    d: int | None,
) -> None:
    """Copies a batch's wanted runs into the shard's results, without any padding."""
    height, width = (np.searchsorted(x, x[-1]) + 1 for x in (rows, columns))
    index = outer(rows[:height], columns[:width])
    chosen = wanted[index]
    for name, on_device in found.items():
        values = np.asarray(on_device)
        values = values[:height, :width, :d] if name in NO_SUCH_ITEM else values[:height, :width]
        if name not in results:
            results[name] = np.empty(wanted.shape + values.shape[2:], values.dtype)
        if not chosen.all():
            values = np.where(
                chosen[..., None] if values.ndim > 2 else chosen, values, results[name][index]
            )
        results[name][index] = values
