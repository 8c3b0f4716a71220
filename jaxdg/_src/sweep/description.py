"""Describes an experiment as a result's header."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jaxdg._src.base.pytree import Module, declared_by, parameters, without_addresses
from jaxdg._src.base.users_code import digests_of, users_parts
from jaxdg._src.cell.facts import commits
from jaxdg._src.compat import format_1, release_0_2, release_0_3
from jaxdg._src.constraints.base import ActionSet, AllowedSets
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.functions.changing import schedule_of
from jaxdg._src.identity.fingerprint import arguments_of, fingerprint
from jaxdg._src.identity.sameness import (
    actions_of,
    key_of,
    record_for_other_sizes,
    record_of,
    sizes_in,
)
from jaxdg._src.problems.problem import best_of, constraint_of
from jaxdg._src.store.array_names import check_quantity_names
from jaxdg._src.store.layout import (
    BY_HORIZON,
    CELL,
    FACTS,
    MOST_LISTED_CHANGES,
    TAKEN,
    Coordinates,
    Header,
    HorizonEntry,
    InstanceEntry,
    PolicyEntry,
    with_optimum_by_horizon,
)
from jaxdg._src.store.records import with_names_apart
from jaxdg._src.sweep.experiment import Experiment


def header_of(experiment: Experiment, devices: str) -> Header:
    """Returns the header of a result in memory."""
    made_by = {"devices": devices, "versions": _versions()}
    check_quantity_names(header := Header(_record(experiment), _coordinates(experiment), made_by))
    return header


def header_to_store(
    experiment: Experiment, devices: str, stored: Header | None
) -> tuple[Header, dict[str, str]]:
    """Fits an experiment to a store's header, if there is one, and returns its own header.

    It also renews what an earlier release left in the stored one, and returns its doubts of that.
    """
    if stored is None:
        return _header_with_code(experiment, devices, None), {}
    experiment.adopt(stored)
    asked = _header_with_code(experiment, devices, stored)
    problems = dict(zip(map(str, experiment.names), experiment.problems, strict=True))
    policies = dict(zip(map(str, experiment.policy_names), experiment.policies, strict=True))
    doubts = format_1.renew(stored, asked, problems, policies)
    return asked, doubts | release_0_2.renew(stored, asked, problems)


def _header_with_code(experiment: Experiment, devices: str, stored: Header | None) -> Header:
    """Returns a store's header, which also records arguments and what users' code computes.

    A policy is recorded for all the sizes that it meets here or in the stored header.
    """
    header = header_of(experiment, devices)
    noises: dict[Any, Any] = {}
    for i, entry in enumerate(header.record["instance"].values()):
        f, noise = experiment.problems[i].f, experiment.problems[i].noise
        entry |= {"arguments": arguments_of(f), "noise_arguments": arguments_of(noise)}
        if users_parts(f):
            entry["code"] = {str(f.d): record_of(f, ActionSet(f.d))}
        if users_parts(noise):
            known = entry["noise_fingerprint"], f.d, *digests_of(noise)
            noises[known] = noises.get(known) or record_of(noise, ActionSet(f.d))
            entry["noise_code"] = {str(f.d): noises[known]}
        if (constraint := experiment.problems[i].constraint) is not None:
            entry["constraint_arguments"] = arguments_of(constraint)
            if users_parts(constraint):
                entry["constraint_code"] = {str(f.d): record_of(constraint, ActionSet(f.d))}
    met = {
        key_of(x): x for x in (experiment.instance(y.members[0]).actions for y in experiment.stacks)
    }
    for j, (name, entry) in enumerate(header.record["policy"].items()):
        entry["arguments"] = arguments_of(experiment.policies[j])
        if users_parts(experiment.policies[j]):
            before = stored.record["policy"].get(name, {}).get("code", {}) if stored else {}
            wanted = {key: actions_of(key) for key in sizes_in(before)} | met
            each = {key: x for key in sorted(wanted) if (x := wanted[key]) is not None}
            entry["code"] = {k: record_of(experiment.policy_for(j, x), x) for k, x in each.items()}
            entry["code"] |= record_for_other_sizes(experiment.policies[j])
    return header


def _record(e: Experiment) -> dict[str, Any]:
    instances, policies = {}, {}
    for i, (name, problem) in enumerate(zip(e.names, e.problems, strict=True)):
        entry = InstanceEntry(
            family=type(problem.f).__name__,
            d=problem.f.d,
            fingerprint=e.fingerprints[i],
            noise=without_addresses(repr(problem.noise)),
            noise_fingerprint=e.noise_fingerprints[i],
            c=float(problem.c),
            optimum=None if i in e.best_fixed else float(problem.optimum),
            order=np.asarray(problem.order).tolist(),
            id=int(e.instance_ids[i]),
        )
        instances[str(name)] = {**entry, **_limits(constraint_of(problem))}
        instances[str(name)] |= _changes(e, i) if i in e.best_fixed else {}
    for j, (name, policy) in enumerate(zip(e.policy_names, e.policies, strict=True)):
        policies[str(name)] = PolicyEntry(
            policy=without_addresses(repr(policy)),
            fingerprint=fingerprint(policy),
            id=int(e.policy_ids[j]),
            commits=commits(policy),
        )
    for alike in (alike for alike in e.alike if alike.cell.facts.quantities):
        for own in (policies[str(e.policy_names[j])] for j in alike.policies):
            own["quantities"] = sorted({*own.get("quantities", ()), *alike.cell.facts.quantities})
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


def _limits(allowed: AllowedSets) -> dict[str, Any]:
    """Returns what a record adds for an instance on which only some sets may be played."""
    found = allowed.as_arguments()
    if (constraint := allowed.constraint) is not None:
        found["constraint"] = str(AllowedSets(constraint=constraint))
        found["constraint_fingerprint"] = fingerprint(constraint)
    return found


def _changes(e: Experiment, i: int) -> dict[str, Any]:
    """Returns what a record adds for an instance whose function changes."""
    f: Any = e.problems[i].f
    horizons = {}
    for horizon, best in zip(e.horizons, e.best_fixed[i], strict=True):
        changes = schedule_of(f, horizon).changes_within(horizon, MOST_LISTED_CHANGES)
        best_set = np.flatnonzero(best.mask).tolist()
        horizons[f"{horizon:.0f}"] = HorizonEntry(best_set=best_set, changes=changes)
    follows_greedy = bool(best_of(e.problems[i]).is_greedy)
    return {"horizons": horizons, "optimum": "greedy" if follows_greedy else None}


def _with_changing_optima(e: Experiment, coordinates: Coordinates) -> Coordinates:
    """Returns the coordinates with each instance's optimum at each horizon."""
    found = with_optimum_by_horizon(coordinates, len(e.horizons))
    optimum, source, earned, shortfall = (found[name][1] for name in BY_HORIZON)
    for i, each in e.best_fixed.items():
        for k, (best, rounds) in enumerate(zip(each, found["rounds"][1], strict=True)):
            instance = e.instance(i, k)
            optimum[i, k], source[i, k] = instance.optimum, best.source
            at_checkpoints = [instance.optimum_until(1.0 * t) for t in rounds]
            earned[i, k], shortfall[i, k] = np.transpose(at_checkpoints)
    return found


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
        # A function that changes has no one optimum. It is filled in below.
        values = e.sigmas if name == "sigma" else [getattr(x, name, None) for x in e.problems]
        found[name] = (("instance",), np.array(values, dtype))
    of_instances = [
        constraint_of(problem).coordinates() | getattr(name, "values", {})
        for name, problem in zip(e.names, e.problems, strict=True)
    ]
    of_policies = [
        _own_values(policy) | getattr(name, "values", {})
        for name, policy in zip(e.policy_names, e.policies, strict=True)
    ]
    in_use = {key for row in of_policies for key in row}
    for shown, policy in zip(of_policies, e.policies, strict=True):
        declared = declared_by(policy)  # An argument that is left at its default may not be stored.
        for key in (*declared.options, *dict(declared.variants)):
            default = getattr(type(policy), key, None)
            if key in in_use and isinstance(default, int | float):
                shown.setdefault(key, default)
    own: dict[str, Coordinates] = {"instance": {}, "policy": {}}
    for dim, rows in (("instance", of_instances), ("policy", of_policies)):
        for key in dict.fromkeys(key for row in rows for key in row):
            column = _column([row.get(key) for row in rows])
            if dim == "instance" and key in FACTS:  # A grid over σ or d needs no second one.
                given = [key in row for row in rows]
                if np.array_equal(column[given], found[key][1][given]):
                    continue
            if not key.isidentifier():
                raise ValueError(f"the parameter {key!r} cannot name a coordinate")
            own[dim][f"{dim}_{key}" if key in TAKEN else key] = ((dim,), column)
    found = _with_changing_optima(e, found) if e.best_fixed else found
    return found | own["instance"] | with_names_apart(own["policy"], own["instance"])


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
