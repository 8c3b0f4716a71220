"""The driver: instances × policies × horizons × seeds."""

import contextlib
import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import on_host
from jaxdg._src.engines.one_run import CHECKPOINTS
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store.layout import OPTIONAL, Block, Results, outer
from jaxdg._src.store.on_disk import on_disk
from jaxdg._src.sweep import narrowing
from jaxdg._src.sweep.description import header_to_store
from jaxdg._src.sweep.experiment import SEEDS, Experiment
from jaxdg._src.sweep.forecast import Forecast
from jaxdg._src.sweep.in_memory import InMemory, check_size
from jaxdg._src.sweep.plan import Plan
from jaxdg._src.sweep.remarks import Remarks
from jaxdg._src.sweep.shards import Report
from jaxdg._src.sweep.workers import Workers


def sweep(
    problems: Mapping[str, Problem] | Sequence[Problem] | Problem,
    policies: Sequence[Policy | str] | Mapping[str, Policy] | Policy | str,
    horizons: Sequence[float] | float,
    seeds: int | range = SEEDS,
    seed: int = 0,
    engine: str = "auto",
    shard_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    checkpoints: int | Sequence[float] = CHECKPOINTS,
    paired: bool = False,
    keep: Sequence[str] = OPTIONAL,
    device: str | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Runs every policy on every problem at every horizon, for many seeds, in 64 bits.

    Run k of a cell depends only on the root seed, on k and on the cell's own contents. Cells that
    differ in function, noise, order, size limit, policy or horizon get independent random numbers,
    unless they differ only in policy and the sweep is `paired`.

    Args:
        problems: The problems by name. A list of them is named "0", "1", ...
        policies: Policies, built-in policies' names such as "rgl", or policies by name.
        horizons: Numbers of rounds, from 1 to 1e15.
        seeds: The number of runs in each cell, or a range of their numbers, for one of several
            jobs.
        seed: The root seed.
        engine: "step", "batch", "leap", or "auto" to choose for each cell.
        shard_size: The runs in one unit of work. The default follows the device's memory.
        out: A folder. Results then stream to `results.zarr` in it, and the dataset is lazy.
            Calling again resumes, mends any damage, and adds new seeds and cells.
        checkpoints: How many points the regret curves have, or the rounds at which they have them.
            Each goes to the nearest from 1 to the horizon, which is always added as the last.
        paired: Whether all policies get the same random numbers, for `compare`.
        keep: Which of "tau", "p", "stopped_early" and "curve" to keep.
        device: "cpu", "gpu", "gpu:0,1" and so on. The default is the one that `jax.default_device`
            has set, or else all of JAX's default kind.
        executor: A Dask client or a `concurrent.futures` executor, to run the shards.
        progress: Whether to show progress. The default does, after two seconds, in a terminal or
            a notebook.

    Returns:
        A dataset with `regret`, `half_regret`, `committed` and `done` over (instance, policy,
        horizon, seed); `tau`, `p` and `stopped_early` over those and item; and `curve` over those
        and checkpoint. If a function changes, it has `dynamic_regret` too. Each number that a
        policy's `read_quantities` gives is a variable of its own. docs/store.md lists its
        coordinates and attributes.

    Warns:
        UserWarning: If `leap` had to assume what it could not show. The cell's `approximate` then
            says what. Also if its pace shows over an hour to go.

    Notes:
        It obeys JAX's settings from a `with` block around it, but for strict type promotion and the
        transfer guard. Problems that are built from one large function hold it once. On CPU, each
        thread's batch takes about 320 MB, and a shard is about a second of batches.

        A batch's runs end together, and only finished runs are stored. So a stored sweep on CPU
        uses smaller batches, which each take at most a minute, or three runs' time if that is
        longer. With few items that can make it three times slower. On `leap`, a shard's first batch
        keeps its full size.

        A run that may commit at any moment, as on `batch`, sets off the warning of a long sweep
        only after five minutes.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> data = dg.sweep({"g": problem}, [dg.DGETC(), dg.RGL()], [1e9, 1e12], seeds=100)
        >>> dict(data["regret"].sizes)
        {'instance': 1, 'policy': 2, 'horizon': 2, 'seed': 100}
    """
    shard_size = None if shard_size is None else checks.count("shard_size", shard_size)
    workers = Workers(device, executor)
    with jax.enable_x64(True), on_host(), contextlib.ExitStack() as stack:
        work = stack.enter_context(waiting.announced("Sweeping", progress))
        experiment = Experiment(
            problems, policies, horizons, seeds, seed, engine, checkpoints, paired, keep
        )
        sink = stack.enter_context(_sink(experiment, out, workers.description))
        plan = Plan(experiment, shard_size, workers.count, workers.memory)
        forecast = Forecast(experiment, plan.groups, sink.count_done(), work)
        remarks = Remarks(experiment)

        def patience() -> float:
            if out is None:
                return math.inf
            return narrowing.PATIENCE if work.done > work.at_first else narrowing.FIRST_PATIENCE

        reports = workers.run(plan.jobs(sink.pending), sink.room, patience)
        try:
            for job, report in stack.enter_context(contextlib.closing(reports)):
                job.group.shape_that_fits = report.shape_that_fits or job.group.shape_that_fits
                if report.done.any():
                    block, results, done = _finished(job.block, report)
                    # Marks go first, so that no stored run lacks its own.
                    sink.mark(remarks.inspect(block, results.pop("flags") * done))
                    sink.write(block, results, done)
                forecast.note(job, report, workers.busy)
        except KeyboardInterrupt as interrupt:
            if out is not None:
                interrupt.add_note(f"Finished runs are in {out}: run the same sweep to resume.")
            raise
        data = sink.finish()
        remarks.warn_of_marks(data)
        return data


def _sink(experiment: Experiment, out: Any, devices: str) -> contextlib.AbstractContextManager[Any]:
    """Checks that an experiment's results fit, resolves it, and opens the place for them."""
    if out is None:
        e, (*cells, _) = experiment, experiment.shape
        check_size(math.prod(cells), e.items, e.seeds, e.checkpoints, e.keep)
    experiment.resolve()
    if out is None:
        return contextlib.nullcontext(InMemory(experiment, devices))
    describe = functools.partial(header_to_store, experiment, devices)
    return on_disk(Path(out).expanduser().absolute(), describe)


def _finished(block: Block, report: Report) -> tuple[Block, Results, np.ndarray]:
    """Returns the least block that holds a report's finished runs, with its results and `done`."""
    if report.done.all():
        return block, report.results, report.done
    rows, columns = (np.flatnonzero(report.done.any(axis=across)) for across in (1, 0))
    index = outer(rows, columns)
    results = {name: values[index] for name, values in report.results.items()}
    return Block(block.instances[rows], block.columns[columns]), results, report.done[index]
