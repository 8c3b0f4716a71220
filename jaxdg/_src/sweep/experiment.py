"""A checked sweep request, and the record that identifies it."""

import collections
import hashlib
import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.identity import digest, row_digests, users_code
from jaxdg._src.base.limits import MAX_CHECKPOINTS, MAX_SEEDS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import stack_by_shape
from jaxdg._src.engines.choice import choose_engine
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.registry import make_policy
from jaxdg._src.problems.problem import Problem


class Experiment:
    """Instances × policies × horizons × seeds.

    Attributes:
        stacks: For each shape of problem, the instances that have it and their stack.
        engines: str[instance, policy, horizon], each cell's engine.
        cell_ids: int64[instance, policy, horizon], which picks each cell's random numbers. It comes
            from the cell's contents, so cells are independent and blind to their neighbours.
    """

    def __init__(
        self,
        problems: Any,
        policies: Any,
        horizons: Any,
        seeds: int,
        seed: int,
        engine: str,
        checkpoints: int,
    ) -> None:
        self.names, self.problems = _named_problems(problems)
        self.policy_names, self.policies = _named_policies(policies)
        self.horizons = [checks.horizon(h) for h in _listed(horizons, "horizons")]
        _check_distinct("horizon", [f"{h:.16g}" for h in self.horizons])
        self.seeds = checks.count("seeds", seeds, 1, MAX_SEEDS)
        self.seed, self.engine = checks.seed(seed), engine
        self.checkpoints = checks.count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS)
        self.shape = (len(self.problems), len(self.policies), len(self.horizons), self.seeds)
        self.items = max(problem.f.d for problem in self.problems)
        self.stacks = stack_by_shape(self.problems)
        self.fingerprints = np.empty(len(self.problems), object)
        self.engines = np.empty(self.shape[:3], object)
        self.cell_ids = np.empty(self.shape[:3], np.int64)
        for members, stacked in self.stacks:
            self.fingerprints[members] = _fingerprints(stacked.f, len(members))
            rest = row_digests(
                stacked._replace(f=None, c=None, optimum=None, _sources=None), len(members)
            )
            ids = [
                _number(f + other)
                for f, other in zip(self.fingerprints[members], rest, strict=True)
            ]
            for j, k in np.ndindex(self.shape[1:3]):
                policy, horizon = self.policies[j], self.horizons[k]
                self.cell_ids[members, j, k] = np.array(ids) ^ _number(digest(policy, horizon))
                self.engines[members, j, k] = [
                    choose_engine(engine, self.problems[i], policy, horizon) for i in members
                ]

    def record(self) -> dict[str, Any]:
        """Returns, as plain data, all that decides the runs, except how many there are."""
        noises = {id(problem.noise): problem.noise for problem in self.problems}
        described = {
            key: {"noise": repr(noise), "noise_fingerprint": digest(noise, users_code(noise))}
            for key, noise in noises.items()
        }
        instances = {
            name: {
                "family": type(problem.f).__name__,
                "d": problem.f.d,
                "fingerprint": fingerprint,
                **described[id(problem.noise)],
                "c": float(problem.c),
                "optimum": float(problem.optimum),
                "order": np.asarray(problem.order).tolist(),
            }
            for name, problem, fingerprint in zip(
                self.names, self.problems, self.fingerprints, strict=True
            )
        }
        policies = {
            name: {"policy": repr(policy), "fingerprint": digest(policy, users_code(policy))}
            for name, policy in zip(self.policy_names, self.policies, strict=True)
        }
        return {
            "instance": instances,
            "policy": policies,
            "horizons": [int(horizon) for horizon in self.horizons],
            "seed": self.seed,
            "engine": self.engine,
            "checkpoints": self.checkpoints,
        }


def first_difference(stored: Any, asked: Any, where: str = "") -> str | None:
    """Describes where two records first differ."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        if list(stored) != list(asked):
            return first_difference(list(stored), list(asked), f"{where} list")
        found = (first_difference(stored[key], asked[key], f"{where} {key}") for key in stored)
        return next(filter(None, found), None)
    if isinstance(stored, float) and math.isclose(stored, asked, rel_tol=1e-13):
        return None  # Another machine may round an enumerated maximum differently.
    return None if stored == asked else f"{where.strip()} is {stored!r} there, but {asked!r} here"


def _number(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 2


def _fingerprints(stacked: SetFunction, count: int) -> list[str]:
    if not stacked._holds_code:
        return row_digests(stacked, count)
    # Code cannot be hashed together with all that it closes over, so hash what it returns.
    masks = np.random.RandomState(0).rand(256, stacked.d) < np.linspace(0, 1, 256)[:, None]
    fingerprints = []
    for k in range(count):
        f = jax.tree.map(operator.itemgetter(k), stacked)
        values = f.table() if f.d <= 16 else jax.lax.map(as_arrays(f), masks, batch_size=16)
        mantissas, exponents = np.frexp(np.asarray(values))
        fingerprints.append(digest(jax.tree.leaves(f), mantissas.round(9), exponents))
    return fingerprints


def _listed(values: Any, what: str) -> list[Any]:
    single = isinstance(values, str) or not isinstance(values, Iterable)
    listed = [values] if single or getattr(values, "ndim", 1) == 0 else list(values)
    if not listed:
        raise ValueError(f"{what} is empty")
    return listed


def _check_distinct(what: str, names: list[str]) -> None:
    name, times = collections.Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{what} {name} is given {times} times; each needs to be distinct")


def _named(values: Any, what: str) -> tuple[list[str] | None, list[Any]]:
    if isinstance(values, Mapping):
        return list(map(str, values)), _listed(values.values(), what)
    return None, _listed(values, what)


def _named_problems(problems: Any) -> tuple[list[str], list[Problem]]:
    names, listed = _named(problems, "problems")
    for problem in listed:
        checks.instance_of("each instance", problem, Problem, "jaxdg.Problem(f)")
        if getattr(problem.c, "ndim", 0):
            raise ValueError("sweep takes separate problems, not a stack: it stacks them itself")
    names = names or list(map(str, range(len(listed))))
    _check_distinct("instance", names)
    return names, listed


def _named_policies(policies: Any) -> tuple[list[str], list[Policy]]:
    names, listed = _named(policies, "policies")
    listed = [make_policy(policy) if isinstance(policy, str) else policy for policy in listed]
    for policy in listed:
        checks.instance_of("each policy", policy, Policy, "jaxdg.DGETC()")
    names = names or [str(policy.name) for policy in listed]
    _check_distinct("policy", names)
    return names, listed
