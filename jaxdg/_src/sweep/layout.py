"""The variables, coordinates and attributes of a result, in memory and on disk alike."""

import functools
import importlib.metadata
import json
import platform
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.engines.simulate import checkpoint_rounds
from jaxdg._src.sweep.experiment import Experiment

FORMAT_VERSION = 1
CELL = ("instance", "policy", "horizon")
RUN = (*CELL, "seed")


class Variable(NamedTuple):
    """One result of every run."""

    dims: tuple[str, ...]
    dtype: type
    missing: Any  # Held by runs that are not done.


# `done` comes last, as it must be written last.
VARIABLES = {
    "regret": Variable(RUN, np.float64, np.nan),
    "half_regret": Variable(RUN, np.float64, np.nan),
    "committed": Variable(RUN, np.bool_, False),
    "tau": Variable((*RUN, "item"), np.int64, -1),
    "p": Variable((*RUN, "item"), np.float64, np.nan),
    "stopped_early": Variable((*RUN, "item"), np.bool_, False),
    "curve": Variable((*RUN, "checkpoint"), np.float64, np.nan),
    "done": Variable(RUN, np.bool_, False),
}
NO_SUCH_ITEM = {"tau": 0, "p": np.nan, "stopped_early": False}  # Pads the smaller instances.


def shape_of(variable: Variable, experiment: Experiment) -> tuple[int, ...]:
    """Returns a variable's whole shape."""
    sizes = {"item": experiment.items, "checkpoint": experiment.checkpoints}
    return (*experiment.shape, *(sizes[dim] for dim in variable.dims[4:]))


def coordinates(experiment: Experiment) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Returns each coordinate's dimensions and values."""
    problems = experiment.problems
    labels = np.full((len(problems), experiment.items), "", object)
    for row, problem in zip(labels, problems, strict=True):
        row[: problem.f.d] = problem.f.labels
    rounds = [checkpoint_rounds(horizon, experiment.checkpoints) for horizon in experiment.horizons]
    result = {
        "instance": (("instance",), np.array(experiment.names, object)),
        "policy": (("policy",), np.array(experiment.policy_names, object)),
        "horizon": (("horizon",), np.array(experiment.horizons, np.int64)),
        "seed": (("seed",), np.arange(experiment.seeds)),
        "item": (("item",), np.arange(experiment.items)),
        "rounds": (("horizon", "checkpoint"), np.array(rounds, np.int64)),
        "label": (("instance", "item"), labels),
        "engine": (CELL, experiment.engines),
        "d": (("instance",), np.array([problem.f.d for problem in problems], np.int64)),
    }
    for name in ("c", "optimum", "sigma", "c_source", "optimum_source"):
        dtype = object if name.endswith("source") else np.float64
        result[name] = (("instance",), np.array([getattr(x, name) for x in problems], dtype))
    return result


def attributes(experiment: Experiment, devices: str) -> dict[str, Any]:
    """Returns the attributes of a sweep that has just been started."""
    return {
        "format_version": FORMAT_VERSION,
        "status": "unfinished",
        "root_seed": experiment.seed,
        "engines": ", ".join(sorted(set(experiment.engines.ravel()))),
        "devices": devices,
        "versions": _versions(),
        "experiment": json.dumps(experiment.record()),
    }


@functools.cache
def _versions() -> str:
    packages = ("jaxdg", "jax", "jaxlib", "numpy", "xarray", "zarr")
    found = [f"python {platform.python_version()}"]
    for package in packages:
        try:
            found.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            found.append(f"{package} unknown")
    return ", ".join(found)
