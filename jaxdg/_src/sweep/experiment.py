"""A sweep's arguments, checked and resolved into cells."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.pytree import stack_by_shape, without_addresses
from jaxdg._src.base.users_code import digests_of
from jaxdg._src.cell.cell import Cell, cell_on
from jaxdg._src.cell.instance import Instance
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.engines.choice import ENGINES, choose_engine
from jaxdg._src.engines.one_run import checked_checkpoints
from jaxdg._src.identity.fingerprint import fingerprint, fingerprint_number
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.registry import make_policy
from jaxdg._src.problems.problem import Problem, constraint_of, prepared
from jaxdg._src.store.layout import OPTIONAL, Header, Place
from jaxdg._src.sweep.grid import Name


class Experiment:
    """Instances × policies × horizons × seeds.

    Attributes:
        stacks: For each shape of problem, the instances that have it, and their resolved stack.
        stack_of: int[instance], the number of each one's stack.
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
        keep = [keep] if isinstance(keep, str) else keep
        kept = [checks.one_of("variable", name, OPTIONAL) for name in keep]
        self.keep = tuple(name for name in OPTIONAL if name in kept)
        self.shape = (len(self.problems), len(self.policies), len(self.horizons), len(self.seeds))
        self._digests: dict[Any, Any] = {}
        self.problems = [prepared(problem, self._digests) for problem in self.problems]
        self.items = max(problem.f.d for problem in self.problems)
        self._stack()
        self._cells: dict[tuple[int, int], Cell] = {}  # By stack and policy.
        self.engines = np.empty(self.shape[:3], object)
        for number, (members, _) in enumerate(self.stacks):
            for j, policy in enumerate(self.policies):
                first = self.instance(members[0])
                self._cells[number, j] = cell_on(first, policy, None, self._digests)
                for k in range(len(self.horizons)):
                    chosen = choose_engine(engine, self.cell(members[0], j, k))
                    self.engines[members, j, k] = chosen.name
        self._identify()

    def _stack(self) -> None:
        """Stacks the problems by shape, and resolves each stack by its first problem."""
        self.stacks, self.stack_of = [], np.zeros(len(self.problems), int)
        self.sigmas = np.array([problem.sigma for problem in self.problems], float)
        for number, (members, stacked) in enumerate(stack_by_shape(self.problems)):
            facts = Instance.of(self.problems[members[0]]).facts
            self.stacks.append((members, Instance.of(stacked, facts, self.sigmas[members])))
            self.stack_of[members] = number

    def instance(self, i: int) -> Instance:
        """Returns the problem that has this number, resolved."""
        _, stacked = self.stacks[self.stack_of[i]]
        return Instance.of(self.problems[i], stacked.facts, self.sigmas[i])

    def cell(self, i: int, j: int, k: int) -> Cell:
        """Returns the cell of the instance, the policy and the horizon that have these numbers."""
        cell = self._cells[self.stack_of[i], j]
        return cell._replace(instance=self.instance(i), horizon=self.horizons[k])

    def policy_for(self, j: int, actions: ActionSet) -> Policy:
        """Returns a policy with its code's digests for any action set, even one of no cell."""
        return with_code_digest(self.policies[j], actions, self._digests)

    def _identify(self) -> None:
        """Works out the fingerprints, and the numbers that pick the cells' random numbers.

        The empty strings mean nothing, but without them every cell would get other runs.
        """
        self.fingerprints = [fingerprint(problem.f) for problem in self.problems]
        self.noise_fingerprints = [fingerprint(problem.noise) for problem in self.problems]
        noises = dict(zip(self.noise_fingerprints, self.problems, strict=True))
        noise_ids = {key: fingerprint(problem.noise, "") for key, problem in noises.items()}
        self.instance_ids = np.zeros(len(self.problems), np.int64)
        for i, (name, problem) in enumerate(zip(self.names, self.problems, strict=True)):
            f, noise = self.fingerprints[i], noise_ids[self.noise_fingerprints[i]]
            code = _code_of(problem.f, name) + _code_of(problem.noise, name)
            limit = constraint_of(problem).as_arguments().values()
            self.instance_ids[i] = fingerprint_number(f, code, noise, problem.order, *limit)
        self.policy_ids = np.array([fingerprint_number(fingerprint(x, "")) for x in self.policies])

    def cell_ids(self, place: Place) -> np.ndarray:
        """Returns the numbers that pick the random numbers of a place's cells, all of one stack."""
        j, horizon = place.policy, self.horizons[place.horizon]
        cell = self._cells[self.stack_of[place.instances[0]], j]
        code = _code_of(cell.policy, self.policy_names[j])
        policy = ["paired"] if self.paired else [int(self.policy_ids[j]), *code]
        return self.instance_ids[place.instances] ^ fingerprint_number(*policy, horizon)

    def adopt(self, stored: Header) -> None:
        """Takes over from a store what another release or machine might have settled otherwise.

        That is its cells' random numbers and engines, and any optimum that was searched for.
        """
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
                    self.problems[i] = self.problems[i]._replace(**{key: entry[key]})
                    has_changed = True
        if has_changed:
            self._stack()
        if "engine" in stored.coordinates and self.engine == stored.record["engine"]:
            self._adopt_engines(stored.coordinates["engine"][1], places)

    def _adopt_engines(self, engines: np.ndarray, places: dict[str, dict[Any, int]]) -> None:
        axes = zip(places.values(), (self.names, self.policy_names, self.horizons), strict=True)
        index = [np.array([known.get(name, -1) for name in names]) for known, names in axes]
        then = np.pad(engines, (0, 1), constant_values="")[np.ix_(*index)]
        for i, j, k in np.argwhere((then != "") & (then != self.engines)):
            if obstacle := ENGINES[then[i, j, k]].obstacle(self.cell(i, j, k)):
                raise ValueError(
                    f"the stored runs of {self.names[i]!r} cannot be trusted: they are from engine "
                    f"{then[i, j, k]!r}, which {obstacle}. Store the new runs in another folder."
                )
            self.engines[i, j, k] = then[i, j, k]


def _code_of(module: Any, name: str) -> list[str]:
    """Returns what tells a cell's users' code from any other. If it is opaque, only names do."""
    return [x.program + (str(name) if x.is_opaque else "") for x in digests_of(module)]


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
        names = [name if isinstance(name, Name) else str(name) for name in values]
        return names, _listed(values.values(), what)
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
    names = names or _default_names(listed)
    _check_distinct("policy", names)
    return names, listed


def _default_names(policies: list[Policy]) -> list[str]:
    """Returns the policies' names. Those that only an object's address tells apart get a number."""
    names = []
    addressed: dict[str, list[str]] = collections.defaultdict(list)
    for policy in policies:
        name, text = str(policy.name), repr(policy)
        if name == without_addresses(text) and text not in addressed[name]:
            addressed[name].append(text)
            name += f" #{len(addressed[name])}" if len(addressed[name]) > 1 else ""
        names.append(name)
    return names
