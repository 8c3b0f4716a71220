"""Describes an experiment as a result's header."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jaxdg._src.base.pytree import Module, parameters, without_addresses
from jaxdg._src.base.users_code import digests_of, holds_code
from jaxdg._src.engines.simulate import checkpoint_rounds
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.sameness import Sizes, record_for_other_sizes, record_of, sizes_in
from jaxdg._src.policies.anytime import commits
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store import release_0_3
from jaxdg._src.store.layout import CELL, FACTS, TAKEN, Coordinates, Header
from jaxdg._src.store.on_disk import Request
from jaxdg._src.store.records import with_names_apart
from jaxdg._src.sweep.experiment import Experiment


def header_of(experiment: Experiment, devices: str) -> Header:
    """Returns the header of a result in memory."""
    made_by = {"devices": devices, "versions": _versions()}
    return Header(_record(experiment), _coordinates(experiment), made_by)


def request_to_store(experiment: Experiment, devices: str, stored: Header | None) -> Request:
    """Fits the experiment to a store's header, if there is one, and describes it."""
    if stored is not None:
        experiment.adopt(stored)
    return Request(
        header=_header_with_code(experiment, devices, stored),
        problems=dict(zip(map(str, experiment.names), experiment.problems, strict=True)),
        policies=dict(zip(map(str, experiment.policy_names), experiment.policies, strict=True)),
    )


def _header_with_code(experiment: Experiment, devices: str, stored: Header | None) -> Header:
    """Returns a store's header, which also records what users' code computes.

    A policy is recorded for all the sizes that it meets here or in the stored header.
    """
    header = header_of(experiment, devices)
    noises: dict[Any, Any] = {}
    for entry, problem in zip(header.record["instance"].values(), experiment.problems, strict=True):
        d = problem.f.d
        if holds_code(problem.f):
            entry["code"] = {str(d): record_of(problem.f, d)}
        if holds_code(problem.noise):
            noise = entry["noise_fingerprint"], d, *digests_of(problem.noise)
            noises[noise] = noises.get(noise) or record_of(problem.noise, d)
            entry["noise_code"] = {str(d): noises[noise]}
    sizes = {Sizes(problem.f.d, problem.max_size) for problem in experiment.problems}
    for j, (name, entry) in enumerate(header.record["policy"].items()):
        if holds_code(policy := experiment.policies[j]):
            before = stored.record["policy"].get(name, {}).get("code", {}) if stored else {}
            every_size = sorted(sizes | sizes_in(before), key=lambda x: x.key)
            entry["code"] = {x.key: record_of(experiment.policy(j, *x), *x) for x in every_size}
            entry["code"] |= record_for_other_sizes(policy)
    return header


def _record(e: Experiment) -> dict[str, Any]:
    instances, policies = {}, {}
    for i, (name, problem) in enumerate(zip(e.names, e.problems, strict=True)):
        instances[str(name)] = {
            "family": type(problem.f).__name__,
            "d": problem.f.d,
            "fingerprint": e.fingerprints[i],
            "noise": without_addresses(repr(problem.noise)),
            "noise_fingerprint": e.noise_fingerprints[i],
            "c": float(problem.c),
            "optimum": float(problem.optimum),
            "order": np.asarray(problem.order).tolist(),
            "id": int(e.instance_ids[i]),
        } | _limit_of(problem)
    for j, (name, policy) in enumerate(zip(e.policy_names, e.policies, strict=True)):
        policies[str(name)] = {
            "policy": without_addresses(repr(policy)),
            "fingerprint": fingerprint(policy),
            "id": int(e.policy_ids[j]),
            "commits": commits(policy),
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
        "marks": [],
        **release_0_3.CHECKED,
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
    for name in (name for name in FACTS if name not in found):
        dtype = object if name.endswith("source") else np.float64
        found[name] = (("instance",), np.array([getattr(x, name) for x in e.problems], dtype))
    of_instances = [
        _limit_of(problem) | getattr(name, "values", {})
        for name, problem in zip(e.names, e.problems, strict=True)
    ]
    of_policies = [
        _own_values(policy) | getattr(name, "values", {})
        for name, policy in zip(e.policy_names, e.policies, strict=True)
    ]
    own: dict[str, Coordinates] = {"instance": {}, "policy": {}}
    for dim, rows in (("instance", of_instances), ("policy", of_policies)):
        for key in dict.fromkeys(key for row in rows for key in row):
            values = _column([row.get(key) for row in rows])
            if dim == "instance" and key in FACTS:  # A grid over σ or d needs no second one.
                given = [key in row for row in rows]
                if np.array_equal(values[given], found[key][1][given]):
                    continue
            if not key.isidentifier():
                raise ValueError(f"the parameter {key!r} cannot name a coordinate")
            own[dim][f"{dim}_{key}" if key in TAKEN else key] = ((dim,), values)
    return found | own["instance"] | with_names_apart(own["policy"], own["instance"])


def _limit_of(problem: Problem) -> dict[str, int]:
    return {} if problem.max_size is None else {"max_size": problem.max_size}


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
