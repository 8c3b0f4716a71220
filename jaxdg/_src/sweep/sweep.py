"""The driver: instances × policies × horizons × seeds."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.engines.cost import warn_if_slow
from jaxdg._src.engines.simulate import CHECKPOINTS
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.sweep.experiment import Experiment
from jaxdg._src.sweep.layout import NO_SUCH_ITEM
from jaxdg._src.sweep.memory import Memory
from jaxdg._src.sweep.plan import Place, Plan
from jaxdg._src.sweep.shard import Results
from jaxdg._src.sweep.workers import Workers


def sweep(
    problems: Mapping[str, Problem] | Sequence[Problem] | Problem,
    policies: Sequence[Policy | str] | Mapping[str, Policy] | Policy,
    horizons: Sequence[float] | float,
    seeds: int = 1024,
    seed: int = 0,
    engine: str = "auto",
    shard_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    checkpoints: int = CHECKPOINTS,
    device: str | None = None,
    executor: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Runs every policy on every problem at every horizon, for many seeds, in 64 bits.

    Run k of a cell depends only on the root seed, on k and on the cell's own contents. Cells that
    differ in function, noise, order, policy or horizon get independent random numbers.

    Args:
        problems: The problems by name. A list of them is named "0", "1", ...
        policies: Policies, built-in policies' names such as "rgl", or policies by name.
        horizons: Numbers of rounds, from 1 to 1e15.
        seeds: The number of runs in each cell.
        seed: The root seed.
        engine: "step", "batch", "leap", or "auto" to choose for each cell.
        shard_size: The runs in one unit of work. The default follows the device's memory.
        out: A folder. Results then stream to `results.zarr` in it, and the dataset is lazy.
            Calling again resumes, or adds seeds.
        checkpoints: How many points the regret curves have.
        device: "cpu", "gpu", "gpu:0,1" and so on. The default is all of JAX's default devices.
        executor: A Dask client or a `concurrent.futures` executor, to run the shards.
        progress: Whether to draw a progress bar on standard error.

    Returns:
        A dataset with `regret`, `half_regret`, `committed` and `done` over (instance, policy,
        horizon, seed); `tau`, `p` and `stopped_early` over those and item; and `curve` over those
        and checkpoint. docs/results.md lists its coordinates and attributes.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> data = dg.sweep({"g": problem}, [dg.DGETC(), dg.RGL()], [1e9, 1e12], seeds=100)
        >>> dict(data["regret"].sizes)
        {'instance': 1, 'policy': 2, 'horizon': 2, 'seed': 100}
    """
    shard_size = None if shard_size is None else checks.count("shard_size", shard_size)
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        experiment = Experiment(problems, policies, horizons, seeds, seed, engine, checkpoints)
        workers = Workers(device, executor)
        plan = Plan(experiment, shard_size, workers.count, workers.device)
        sink: Any
        if out is None:
            sink = Memory(experiment, workers.description)
        else:
            from jaxdg._src.sweep.store import locked_store  # Zarr is slow to import.

            sink = stack.enter_context(locked_store(Path(out), experiment, workers.description))
        total, done = int(np.prod(experiment.shape)), sink.count_done()
        warn_if_slow(plan.seconds * (1 - done / total), "this sweep")
        advance = stack.enter_context(_progress_bar(progress, total, done))
        shards = stack.enter_context(contextlib.closing(workers.run(plan.shards(sink.pending))))
        beaten: set[int] = set()
        try:
            for place, results in shards:
                _inspect(experiment, place, results, beaten)
                sink.write(place, _completed(results, experiment.items))
                advance(results["regret"].size)
        except KeyboardInterrupt as interrupt:
            if out is not None:
                interrupt.add_note(f"Finished shards are in {out}: run the same sweep to resume.")
            raise
        return sink.finish()


def _inspect(experiment: Experiment, place: Place, results: Results, beaten: set[int]) -> None:
    """Refuses NaN, and warns once for each instance whose runs beat its stated optimum."""
    has_nan = np.isnan(results["regret"].sum(axis=1) + results["p"].sum(axis=(1, 2)))
    for instance, curve, is_broken in zip(place.instances, results["curve"], has_nan, strict=True):
        name, problem = experiment.names[instance], experiment.problems[instance]
        if is_broken:
            raise ValueError(f"runs on {name!r} gave NaN: check its function, noise and policy")
        if problem.optimum_source == "exact" or instance in beaten:
            continue
        last_stretch = curve[:, -1] - (curve[:, -2] if curve.shape[1] > 1 else 0)
        if (last_stretch < -1e-9 * problem.optimum * experiment.horizons[place.horizon]).any():
            beaten.add(instance)
            warnings.warn(
                f"runs on {name!r} found sets worth more than its optimum, {problem.optimum:.10g} "
                f"({problem.optimum_source}), so their regret is too low: give a higher optimum",
                stacklevel=3,
            )


def _completed(results: Results, items: int) -> Results:
    """Adds `done`, and pads the items of an instance that has fewer than the largest."""
    if missing := items - results["tau"].shape[-1]:
        for name, filler in NO_SUCH_ITEM.items():
            widths = ((0, 0), (0, 0), (0, missing))
            results[name] = np.pad(results[name], widths, constant_values=filler)
    return results | {"done": np.ones(results["regret"].shape, bool)}


@contextlib.contextmanager
def _progress_bar(show: bool, total: int, done: int) -> Iterator[Callable[[int], None]]:
    if not show:
        yield lambda runs: None
        return
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task(f"Runs (resuming at {done:,})" if done else "Runs", True, total, done)
        yield lambda runs: bar.advance(task, runs)
