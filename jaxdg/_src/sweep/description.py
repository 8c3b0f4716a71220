"""Describes an experiment as a result's header."""

import functools
import importlib.metadata
import platform
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdg._src.base import code
from jaxdg._src.base.pytree import Module, parameters
from jaxdg._src.engines.simulate import checkpoint_rounds
from jaxdg._src.identity.behaviour import behaviour
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.store.layout import CELL, RUN, VARIABLES, Coordinates, Header
from jaxdg._src.sweep.experiment import Experiment

_FACTS = ("d", "c", "optimum", "sigma", "c_source", "optimum_source")
TAKEN = (
    *RUN,
    *VARIABLES,
    *_FACTS,
    "item",
    "checkpoint",
    "rounds",
    "label",
    "engine",
    "runs",
    "seeds",
)


def header_of(experiment: Experiment, devices: str, sizes: Iterable[int] | None = None) -> Header:
    """Returns the header. With `sizes`, it also records what users' code computes, at those
    numbers of items and at the experiment's own."""
    made_by = {"devices": devices, "versions": _versions()}
    return Header(_record(experiment, sizes), _coordinates(experiment), made_by)


def _record(e: Experiment, sizes: Iterable[int] | None) -> dict[str, Any]:
    def code_of(key: str, module: Module, sizes: Iterable[int]) -> dict[str, Any]:
        if not is_stored or not code.holds_code(module):
            return {}
        return {key: {str(d): behaviour(code.pinned(module, d), d) for d in sizes}}

    is_stored, noises = sizes is not None, {}
    instances = {}
    for i, (name, problem) in enumerate(zip(e.names, e.problems, strict=True)):
        noise, d = problem.noise, problem.f.d
        if (id(noise), d) not in noises:
            described = {"noise": repr(noise), "noise_fingerprint": fingerprint(noise)}
            noises[id(noise), d] = described | code_of("noise_code", noise, [d])
        instances[str(name)] = {
            "family": type(problem.f).__name__,
            "d": d,
            "fingerprint": e.fingerprints[i],
            **({"code": {str(d): e.behaviours[i]}} if is_stored and e.behaviours[i] else {}),
            **noises[id(noise), d],
            "c": float(problem.c),
            "optimum": float(problem.optimum),
            "order": np.asarray(problem.order).tolist(),
            "id": int(e.instance_ids[i]),
        }
    every_size = sorted({problem.f.d for problem in e.problems}.union(sizes or ()))
    policies = {
        str(name): {"policy": repr(policy), "fingerprint": fingerprint(policy), "id": int(own)}
        | code_of("code", policy, every_size)
        for name, policy, own in zip(e.policy_names, e.policies, e.policy_ids, strict=True)
    }
    return {
        "instance": instances,
        "policy": policies,
        "horizons": [int(horizon) for horizon in e.horizons],
        "seeds": [e.seeds.start, e.seeds.stop],
        "seed": e.seed,
        "engine": e.engine,
        "checkpoints": e.checkpoints,
        "paired": e.paired,
        "keep": list(e.keep),
    }


def _coordinates(e: Experiment) -> Coordinates:
    labels = np.full((len(e.problems), e.items), "", object)
    for row, problem in zip(labels, e.problems, strict=True):
        row[: problem.f.d] = problem.f.labels
    rounds = [checkpoint_rounds(horizon, e.checkpoints) for horizon in e.horizons]
    found: Coordinates = {
        "rounds": (("horizon", "checkpoint"), np.array(rounds, np.int64)),
        "label": (("instance", "item"), labels),
        "engine": (CELL, e.engines),
        "d": (("instance",), np.array([problem.f.d for problem in e.problems], np.int64)),
    }
    for name in _FACTS[1:]:
        dtype = object if name.endswith("source") else np.float64
        found[name] = (("instance",), np.array([getattr(x, name) for x in e.problems], dtype))
    of_instances = [getattr(name, "values", {}) for name in e.names]
    of_policies = [
        _own_values(policy) | getattr(name, "values", {})
        for name, policy in zip(e.policy_names, e.policies, strict=True)
    ]
    for dim, rows in (("instance", of_instances), ("policy", of_policies)):
        for key in dict.fromkeys(key for row in rows for key in row):
            values = _column([row.get(key) for row in rows])
            if (
                dim == "instance" and key in _FACTS
            ):  # A grid over σ or d needs no second coordinate.
                given = [key in row for row in rows]
                if np.array_equal(values[given], found[key][1][given]):
                    continue
            if not key.isidentifier():
                raise ValueError(f"the parameter {key!r} cannot name a coordinate")
            found[f"{dim}_{key}" if key in TAKEN or key in found else key] = ((dim,), values)
    return found


def _own_values(policy: Module) -> dict[str, Any]:
    """Returns a policy's parameters that are single numbers or strings, and its inner policy's."""
    found: dict[str, Any] = {}
    for key, value in parameters(policy).items():
        if isinstance(value, Module):
            found = _own_values(value) | found
        elif key != "name" and isinstance(value, str | int | float | np.number):
            found[key] = value
    return found


def _column(values: list[Any]) -> np.ndarray:
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values], object)
    return np.array([np.nan if value is None else value for value in values], np.float64)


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
