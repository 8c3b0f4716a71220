"""Runs one shard, batch by batch, in a thread or on a worker."""

import dataclasses
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base import machine
from jaxdg._src.base.arithmetic import as_bits
from jaxdg._src.base.users_code import users_parts
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.one_run import Findings
from jaxdg._src.identity.sameness import compare_with_now
from jaxdg._src.policies.base import Policy
from jaxdg._src.store.layout import Results, compact, outer, with_items
from jaxdg._src.sweep import program
from jaxdg._src.sweep.program import Shard


def run_on_worker(shard: Shard, instances: Instance, policy: Policy, device: str | None) -> Results:
    """Runs a shard on a worker's first device of the given kind, if its code is the caller's.

    The shard's stack and policy come apart from it, as a cluster keeps them between shards. Pickle
    sends a class by its name, so the worker may hold another version of it.
    """
    one, doubt = instances.row(0), False
    for part in users_parts((one.f, one.noise, policy)):
        verdict = compare_with_now(part, one.actions)
        if verdict.has_changed:
            raise ValueError(
                f"a worker holds another version of {type(part).__name__}, or of a global that it "
                "reads. Workers import your module afresh and keep it: restart them after an edit, "
                "and pass any value that is set at run time as an attribute. If the code loops "
                "over a set, whose order differs between processes, loop over sorted(...)."
            )
        doubt |= bool(verdict.doubt)
    whole = dataclasses.replace(shard, cell=shard.cell._replace(instance=instances, policy=policy))
    results = run_shard(whole, machine.find_devices(device)[0], threading.Event())
    results["flags"] |= as_bits(Findings(has_unverified_code=doubt))
    return results


def run_shard(
    shard: Shard, device: Any, cancelled: threading.Event, room: Results | None = None
) -> Results:
    """Returns each result as [instances, seeds, ...], with the runs' `flags` among them.

    Any arrays in `room` are filled, and used in place of new ones.
    """
    results, everything = dict(room or {}), np.ones((len(shard.cell_ids), len(shard.seeds)), bool)
    tries = [(shard.engine, everything)]
    with jax.enable_x64(True), jax.default_device(device):
        for engine, wanted in tries:
            for rows, columns, batch in _batches(_adapted(shard, engine, device), wanted):
                if cancelled.is_set():
                    return {}
                found = program.compiled_batch(batch, skip_optimisation=batch.skip_optimisation)
                _keep(results, jax.device_get(found), wanted, rows, columns, int(shard.cell.d))
            tries += engine.retries(wanted * program.needs_in(results["flags"]))
    return results


def _adapted(shard: Shard, engine: Any, device: Any) -> Shard:
    """Returns a shard for an engine and a device. Its plan knew only the first try, on a CPU."""
    if engine == shard.engine and device.platform == "cpu":
        return shard
    is_hasty = shard.skip_optimisation and engine.unoptimised_seconds > 0
    shard = dataclasses.replace(shard, engine=engine, skip_optimisation=is_hasty)
    shape = program.batch_shape(shard, shard.batch_shape, device)
    return dataclasses.replace(shard, batch_shape=shape)


def _batches(shard: Shard, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Shard]]:
    """Yields the batches that hold the wanted runs, each with its real rows and columns.

    A batch is padded to the shard's `batch_shape`, by repeating its last instance and seed.
    """
    height, width = shard.batch_shape
    for top in range(0, len(wanted), height):
        rows = np.arange(top, min(top + height, len(wanted)))
        if not (columns := np.flatnonzero(wanted[rows].any(axis=0))).size:
            continue
        block = shard.of_instances(compact(rows.take(np.arange(height), mode="clip")))
        for first in range(0, len(columns), width):
            chosen = columns[first : first + width]
            seeds = shard.seeds[chosen.take(np.arange(width), mode="clip")]
            yield rows, chosen, dataclasses.replace(block, seeds=seeds)


def _keep(
    results: Results, found: Results, wanted: np.ndarray, rows: Any, columns: Any, d: int
) -> None:
    """Copies a batch's wanted runs into the shard's results, without any padding."""
    index = outer(rows, columns)
    chosen = wanted[index]
    for name, padded in with_items(found, d).items():
        values = padded[: len(rows), : len(columns)]
        if name not in results:
            results[name] = np.empty(wanted.shape + values.shape[2:], values.dtype)
        if not chosen.all():
            is_new = chosen[..., None] if values.ndim > chosen.ndim else chosen
            values = np.where(is_new, values, results[name][index])
        results[name][index] = values
