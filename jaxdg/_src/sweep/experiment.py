"""A sweep's arguments, checked and resolved into cells."""

import collections
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.pytree import without_addresses
from jaxdg._src.base.stacks import by_structure, is_one_large_array, row_of, stacks_of
from jaxdg._src.base.users_code import digests_of
from jaxdg._src.cell.cell import Cell, cell_on
from jaxdg._src.cell.changing_instance import ChangingInstance
from jaxdg._src.cell.instance import Instance
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.engines.choice import ENGINES, choose_engine
from jaxdg._src.engines.one_run import checked_checkpoints
from jaxdg._src.functions.changing import Changing
from jaxdg._src.identity.fingerprint import fingerprint, fingerprint_number
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.registry import make_policy
from jaxdg._src.problems.problem import Problem, constraint_of, prepared
from jaxdg._src.smoothness.proof import RuleShape
from jaxdg._src.store.layout import OPTIONAL, Header
from jaxdg._src.sweep.grid import Name

SEEDS = 1024


class Stack(NamedTuple):
    """Some instances of one shape, resolved together.

    A function that changes has an instance for each horizon, and each is a stack by itself.
    """

    members: np.ndarray  # The instances' numbers.
    instance: Instance
    horizons: range  # The numbers of the horizons that it serves.


class Alike(NamedTuple):
    """The cells of one stack, at one horizon, under policies that differ only in their data."""

    stack: int
    structure: int  # The number of the sweep's first policy that has their structure.
    policies: list[int]
    horizon: int
    cell: Cell  # The first. If `leap` may run it, it is proved.


class Experiment:
    """Instances × policies × horizons × seeds. The constructor checks them, and `resolve` goes on.

    Attributes:
        stacks: The resolved instances.
        stack_of: int[instance], the number of each one's stack, at the first horizon.
        best_fixed: For each instance whose function changes, its `BestFixed` at each horizon.
        alike: Every cell, in sets that are resolved together.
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
        self.seeds, self.seed, self.engine = checked_seeds(seeds), checks.seed(seed), engine
        self.checkpoints, self.paired = checked_checkpoints(checkpoints), bool(paired)
        self.keep = checked_keep(keep)
        self.shape = (len(self.problems), len(self.policies), len(self.horizons), len(self.seeds))
        self.items = max(problem.f.d for problem in self.problems)

    def resolve(self) -> None:
        """Inspects every part, and picks each cell's engine and its random numbers."""
        self._digests: dict[Any, Any] = {}
        self.problems = [prepared(problem, self._digests) for problem in self.problems]
        self.best_fixed = {
            i: [problem.best_fixed(horizon) for horizon in self.horizons]
            for i, problem in enumerate(self.problems)
            if isinstance(problem.f, Changing)
        }
        self._stack()
        self.alike = [x for number in range(len(self.stacks)) for x in self._alike(number)]
        self.engines = np.empty(self.shape[:3], object)
        for alike in self.alike:
            self.engines[self.index_of(alike)] = choose_engine(self.engine, alike.cell).name
        self._identify()

    def _stack(self) -> None:
        """Stacks the problems by shape, and resolves each stack by its first problem."""
        self.stacks: list[Stack] = []
        self.stack_of = np.zeros(len(self.problems), int)
        self.sigmas = np.array([problem.sigma for problem in self.problems], float)
        still = np.delete(np.arange(len(self.problems)), list(self.best_fixed))
        for places, stacked in stacks_of([self.problems[i] for i in still], is_one_large_array):
            members = still[places]
            facts = Instance.of(self.problems[members[0]]).facts
            instance = Instance.of(stacked, facts, self.sigmas[members])
            self.stack_of[members] = len(self.stacks)
            self.stacks.append(Stack(members, instance, range(len(self.horizons))))
        for i, each in self.best_fixed.items():
            self.stack_of[i], f = len(self.stacks), self.problems[i].f
            resolved = ChangingInstance.without_horizon(self.problems[i])
            for k, (horizon, best) in enumerate(zip(self.horizons, each, strict=True)):
                instance = resolved.at_horizon(f, horizon, best.mask)  # type: ignore[arg-type]
                ((_, alone),) = stacks_of([instance], is_one_large_array)
                self.stacks.append(Stack(np.array([i]), alone, range(k, k + 1)))

    def _alike(self, stack: int) -> Iterator[Alike]:
        """Yields the cells of a stack. Only a user's rule that needs it is proved for each one."""
        members, _, horizons = self.stacks[stack]
        instance = self.instance(members[0], horizons[0])
        policies = [self.policy_for(j, instance.actions) for j in range(len(self.policies))]
        for numbers in (x.tolist() for x in by_structure(policies)):
            first = cell_on(
                instance, policies[numbers[0]], self.horizons[horizons[0]], self._digests
            )
            cells = {j: first._replace(policy=policies[j]) for j in numbers}
            may_leap = self.engine in ("auto", "leap") and not ENGINES["leap"].obstacle(first)
            in_doubt = {j for j in numbers if may_leap and not cells[j].has_plain_rule()}
            plain = RuleShape() if may_leap else None
            for k in horizons:
                horizon = self.horizons[k]
                by_shape = {plain: [j for j in numbers if j not in in_doubt]}
                for j in sorted(in_doubt):
                    shape = cells[j]._replace(horizon=horizon).proved().rule_shape
                    by_shape.setdefault(shape, []).append(j)
                for shape, same in ((shape, same) for shape, same in by_shape.items() if same):
                    cell = cells[same[0]]._replace(horizon=horizon, rule_shape=shape)
                    yield Alike(stack, numbers[0], same, k, cell)

    def index_of(self, alike: Alike) -> tuple[np.ndarray, ...]:
        """Returns where some cells lie along (instance, policy, horizon)."""
        members = self.stacks[alike.stack].members
        return np.ix_(members, np.array(alike.policies), np.array([alike.horizon]))

    def instance(self, i: int, k: int = 0) -> Instance:
        """Returns problem i, resolved for horizon k."""
        if i in self.best_fixed:
            return row_of(self.stacks[self.stack_of[i] + k].instance, 0)
        facts = self.stacks[self.stack_of[i]].instance.facts
        return Instance.of(self.problems[i], facts, self.sigmas[i])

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
            code = _code_of((problem.f, problem.noise, problem.constraint), name)
            limit = constraint_of(problem).as_arguments().values()
            self.instance_ids[i] = fingerprint_number(f, code, noise, problem.order, *limit)
        self.policy_ids = np.array([fingerprint_number(fingerprint(x, "")) for x in self.policies])

    def setup_ids(self, j: int, policy: Policy, horizons: Iterable[int]) -> list[int]:
        """Returns what policy j, with its digests, adds to the instances' ids at some horizons."""
        own = [int(self.policy_ids[j]), *_code_of(policy, self.policy_names[j])]
        own = ["paired"] if self.paired else own
        return [fingerprint_number(*own, self.horizons[k]) for k in horizons]

    def adopt(self, stored: Header) -> None:
        """Takes over from a store what another release or machine might have settled otherwise.

        That is its cells' random numbers and engines, and any optimum or set that was searched for.
        """
        places = {dim: {x: k for k, x in enumerate(names)} for dim, names in stored.axes.items()}
        for j, name in enumerate(self.policy_names):
            self.policy_ids[j] = stored.record["policy"].get(name, {}).get("id", self.policy_ids[j])
        has_changed = False
        for i, (name, problem) in enumerate(zip(self.names, self.problems, strict=True)):
            if (entry := stored.record["instance"].get(name)) is None:
                continue
            self.instance_ids[i] = entry.get("id", self.instance_ids[i])
            if i in self.best_fixed:
                has_changed |= self._adopt_best_sets(i, entry)
            for key in ("c",) if i in self.best_fixed or "horizons" in entry else ("c", "optimum"):
                sources = stored.coordinates.get(f"{key}_source", ((), None))[1]
                then = "best found" if sources is None else sources[places["instance"][name]]
                was_searched_for = "best found" in np.ravel(then)
                if was_searched_for and getattr(problem, f"{key}_source") == "best found":
                    self.problems[i] = self.problems[i]._replace(**{key: entry[key]})
                    has_changed = True
        if has_changed:
            self._stack()
        if "engine" in stored.coordinates and self.engine == stored.record["engine"]:
            self._adopt_engines(stored.coordinates["engine"][1], places)

    def _adopt_best_sets(self, i: int, entry: dict[str, Any]) -> bool:
        """Takes over an instance's stored best fixed sets, and tells whether any was another."""
        has_changed, each = False, self.best_fixed[i]
        for k, horizon in enumerate(self.horizons):
            if stored := entry.get("horizons", {}).get(f"{horizon:.0f}"):
                mask = np.isin(np.arange(len(each[k].mask)), stored["best_set"])
                has_changed |= not np.array_equal(mask, each[k].mask)
                each[k] = each[k]._replace(mask=mask)
        return has_changed

    def _adopt_engines(self, engines: np.ndarray, places: dict[str, dict[Any, int]]) -> None:
        axes = zip(places.values(), (self.names, self.policy_names, self.horizons), strict=True)
        index = [np.array([known.get(name, -1) for name in names]) for known, names in axes]
        then = np.pad(engines, (0, 1), constant_values="")[np.ix_(*index)]
        for i, j, k in np.argwhere((then != "") & (then != self.engines)).tolist():
            cell = cell_on(self.instance(i, k), self.policies[j], self.horizons[k], self._digests)
            if obstacle := ENGINES[then[i, j, k]].obstacle(cell):
                raise ValueError(
                    f"the stored runs of {self.names[i]!r} cannot be trusted: they are from engine "
                    f"{then[i, j, k]!r}, which {obstacle}. Store the new runs in another folder."
                )
            self.engines[i, j, k] = then[i, j, k]


def _code_of(module: Any, name: str) -> list[str]:
    """Returns what tells a cell's users' code from any other. If it is opaque, only names do."""
    return [x.program + (str(name) if x.is_opaque else "") for x in digests_of(module)]


def checked_keep(keep: Any) -> tuple[str, ...]:
    """Returns the optional variables that one name or a list asks for, in their stored order."""
    names = [keep] if isinstance(keep, str) else keep
    kept = [checks.one_of("variable", name, OPTIONAL) for name in names]
    return tuple(name for name in OPTIONAL if name in kept)


def checked_seeds(seeds: Any) -> range:
    """Returns the seeds' numbers, from a count or a range."""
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
