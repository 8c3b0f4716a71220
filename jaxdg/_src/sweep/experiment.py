"""A checked sweep request."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdg._src.base import checks, code
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.pytree import stack_by_shape
from jaxdg._src.engines.choice import ENGINES, choose_engine
from jaxdg._src.engines.simulate import checked_checkpoints
from jaxdg._src.identity.behaviour import behaviour, outline
from jaxdg._src.identity.fingerprint import fingerprint, number
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.registry import make_policy
from jaxdg._src.problems.problem import Problem, ready
from jaxdg._src.store.layout import OPTIONAL, Header
from jaxdg._src.sweep.grid import Name


class Experiment:
    """Instances × policies × horizons × seeds.

    Attributes:
        stacks: For each shape of problem, the instances that have it and their stack.
        engines: str[instance, policy, horizon], each cell's engine.
        instance_ids, policy_ids: Numbers that pick each cell's random numbers. They come from its
            contents, so cells are independent and blind to their neighbours.
    """

    def __init__(
        self,
        problems: Any,
        policies: Any,
        horizons: Any,
        seeds: int | range,
        seed: int,
        engine: str,
        checkpoints: Any,
        paired: bool,
        keep: Any,
    ) -> None:
        self.names, self.problems = _named_problems(problems)
        self.policy_names, self.policies = _named_policies(policies)
        self.horizons = [checks.horizon(h) for h in _listed(horizons, "horizons")]
        _check_distinct("horizon", [f"{h:.16g}" for h in self.horizons])
        self.seeds, self.seed, self.engine = _seeds(seeds), checks.seed(seed), engine
        self.checkpoints, self.paired = checked_checkpoints(checkpoints), bool(paired)
        kept = [
            checks.one_of("variable", x, OPTIONAL)
            for x in ([keep] if isinstance(keep, str) else keep)
        ]
        self.keep = tuple(name for name in OPTIONAL if name in kept)
        self.shape = (len(self.problems), len(self.policies), len(self.horizons), len(self.seeds))
        self.items = max(problem.f.d for problem in self.problems)
        self._pinned: dict[tuple[int, int], Policy] = {}
        self.stacks = stack_by_shape(self.problems)
        self.engines = np.empty(self.shape[:3], object)
        for members, _ in self.stacks:
            first = ready(self.problems[members[0]])
            for j, k in np.ndindex(self.shape[1:3]):
                policy = self.policy(j, first.f.d)
                self.engines[members, j, k] = choose_engine(
                    engine, first, policy, self.horizons[k]
                ).name
        self._identify()

    def policy(self, j: int, d: int) -> Policy:
        """Returns a policy, ready to be compiled for d items."""
        if (j, d) not in self._pinned:
            self._pinned[j, d] = code.pinned(self.policies[j], d)
        return self._pinned[j, d]

    def _identify(self) -> None:
        self.fingerprints = [fingerprint(problem.f) for problem in self.problems]
        self.behaviours = [
            behaviour(x.f, x.f.d) if code.holds_code(x.f) else [] for x in self.problems
        ]
        noises = {id(problem.noise): problem.noise for problem in self.problems}
        of_noise = {key: _with_class(noise) for key, noise in noises.items()}
        each = zip(self.problems, self.fingerprints, self.behaviours, strict=True)
        ids = [number(f, outline(found), of_noise[id(x.noise)], x.order) for x, f, found in each]
        self.instance_ids = _apart(ids, self.names, self.problems)
        ids = [number(_with_class(policy)) for policy in self.policies]
        self.policy_ids = _apart(ids, self.policy_names, self.policies)

    def cell_ids(self, instances: np.ndarray, j: int, k: int) -> np.ndarray:
        """Returns the numbers that pick some cells' random numbers."""
        policy = "paired" if self.paired else int(self.policy_ids[j])
        return self.instance_ids[instances] ^ number(policy, self.horizons[k])

    def adopt(self, stored: Header) -> None:
        """Takes over, for the cells that a store holds, what another release or machine might have
        settled otherwise: their random numbers, their engines, and an optimum that was searched
        for."""
        places = {dim: {x: k for k, x in enumerate(names)} for dim, names in stored.axes.items()}
        for j, name in enumerate(self.policy_names):
            self.policy_ids[j] = stored.record["policy"].get(name, {}).get("id", self.policy_ids[j])
        has_changed = False
        for i, (name, problem) in enumerate(zip(self.names, self.problems, strict=True)):
            if (entry := stored.record["instance"].get(name)) is None:
                continue
            self.instance_ids[i] = entry.get("id", self.instance_ids[i])
            for key in ("c", "optimum"):
                sources = stored.coordinates.get(f"{key}_source", ((), None))[1]
                then = "best found" if sources is None else sources[places["instance"][name]]
                if then == getattr(problem, f"{key}_source") == "best found":
                    self.problems[i], has_changed = (
                        self.problems[i]._replace(**{key: entry[key]}),
                        True,
                    )
        if has_changed:
            self.stacks = stack_by_shape(self.problems)
        if "engine" in stored.coordinates and self.engine == stored.record["engine"]:
            self._adopt_engines(stored.coordinates["engine"][1], places)

    def _adopt_engines(self, engines: np.ndarray, places: dict[str, dict[Any, int]]) -> None:
        axes = zip(places.values(), (self.names, self.policy_names, self.horizons), strict=True)
        index = [np.array([known.get(name, -1) for name in names]) for known, names in axes]
        then = np.pad(engines, (0, 1), constant_values="")[np.ix_(*index)]
        for i, j, k in np.argwhere((then != "") & (then != self.engines)):
            if obstacle := ENGINES[then[i, j, k]].obstacle(self.problems[i], self.policies[j]):
                raise ValueError(
                    f"the stored runs of {self.names[i]!r} cannot be trusted: they are from engine "
                    f"{then[i, j, k]!r}, which {obstacle}, and another folder"
                )
            self.engines[i, j, k] = then[i, j, k]


def _with_class(module: Any) -> str:
    return fingerprint(module, type(module).__name__ if code.holds_code(module) else "")


def _apart(ids: list[int], names: list[str], objects: list[Any]) -> np.ndarray:
    """Tells apart, by their names, users' objects that differ only in their code."""
    counts = collections.Counter(ids)
    each = zip(ids, names, objects, strict=True)
    return np.array(
        [number(k, str(name)) if counts[k] > 1 and code.holds_code(x) else k for k, name, x in each]
    )


def _seeds(seeds: Any) -> range:
    if not isinstance(seeds, range):
        return range(checks.count("seeds", seeds, 1, MAX_SEEDS))
    if seeds.step != 1 or not 0 <= seeds.start < seeds.stop:
        raise ValueError(
            f"seeds must be a count, or a range of consecutive ones from 0 up, not {seeds}"
        )
    checks.count("the last of the seeds", seeds.stop, 1, MAX_SEEDS)
    return seeds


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
        return [x if isinstance(x, Name) else str(x) for x in values], _listed(
            values.values(), what
        )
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
