"""Experiments as plain data, from a TOML file or from the command line's flags."""

import functools
import itertools
import math
import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxdg._src.base import checks
from jaxdg._src.base.declared import classes_in
from jaxdg._src.base.limits import MAX_GRID_POINTS
from jaxdg._src.base.names import GREEDY_RATIO, WEIGHTED_CASCADE
from jaxdg._src.cli.constraint_keys import CONSTRAINT_KEYS, constraint_in
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.changing import SCHEDULE_KEYS, Changing
from jaxdg._src.functions.cut import Cut
from jaxdg._src.functions.generators import random_functions
from jaxdg._src.functions.influence import Influence
from jaxdg._src.functions.signed_power import SignedPower
from jaxdg._src.functions.table import Table
from jaxdg._src.noises.base import Noise
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.registry import DEFAULT_POLICY, all_options, make_policy
from jaxdg._src.problems.optimum import TYPED
from jaxdg._src.problems.problem import Problem, with_noise
from jaxdg._src.readers.load import read_instance
from jaxdg._src.readers.source import Options, Source, Use
from jaxdg._src.report.measures import checked_ratio
from jaxdg._src.sweep.grid import Name
from jaxdg._src.sweep.in_memory import check_size

Spec = dict[str, Any]

SWEEP_KEYS = ("seeds", "seed", "engine", "checkpoints", "paired", "keep")
FILE_FLAGS = (*Options._fields, "chance", "costs", "worlds", "worlds_seed")
_SHARED_KEYS = ("noise", "sigma", *CONSTRAINT_KEYS)  # An instance may have its own.
_TOP_KEYS = ("instances", "policies", "horizons", "ratio", *_SHARED_KEYS, *SWEEP_KEYS)
_PROBLEM_KEYS = ("name", *_SHARED_KEYS, "c", "optimum", "order")
_INFLUENCE_KEYS = ("chance", "weights", "costs", "worlds", "worlds_seed")
_KINDS = {  # The key that marks each kind of instance, and the others that go with it.
    "file": (*Options._fields, *_INFLUENCE_KEYS),
    "xi": ("nu",),
    "values": (),
    "random": ("d", "count", "seed"),
    "changing": SCHEDULE_KEYS,
}
_PROBLEM_AXES = ("c", "max_size", "budget")
_INSTANCE_AXES = ("noise", "sigma", *_PROBLEM_AXES, "chance", "costs", "nu", "d", "every")
_SIZES = ("seeds", "checkpoints", "keep")  # The options on which the size of the results depends.
_NAMED = 10  # An error names so many of the functions that take turns.
_TYPES = {"file": str, "name": str, "directed": bool, "header": bool, "comments": bool}
_NOISES = classes_in("noises")
_WITHOUT_SIGMA = [name for name, noise in _NOISES.items() if "sigma" not in noise.declared.options]


def read_experiment(path: str | os.PathLike[str]) -> Spec:
    """Parses a TOML file."""
    source = Source(Path(path).expanduser())
    text = re.sub(r"\r+\n?", "\n", source.as_unicode(source.read_bytes())).rstrip("\x1a")
    text = text.replace("\xa0=", " =").replace("=\xa0", "= ")
    for note in source.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: this is not valid TOML: {error}") from None


def sweep_arguments(spec: Spec, folder: Path, is_stored: bool = True) -> dict[str, Any]:
    """Returns the arguments of `sweep`, with every grid spelt out. Paths start from `folder`.

    It first refuses too large a grid, and results that are not stored and cannot fit in memory.
    """
    _check_keys("key", spec, _TOP_KEYS)
    for key in ("instances", "horizons"):
        if key not in spec:
            raise ValueError(f"the experiment needs {key!r}")
    named = spec["policies"] if "policies" in spec else default_policy(spec)
    horizons = _grid("horizons", spec["horizons"])
    for horizon in horizons:
        checks.horizon(horizon)
    shared: Spec = {key: spec[key] for key in _SHARED_KEYS if key in spec}
    instances = _entries(spec["instances"], "file")
    options = {key: spec[key] for key in SWEEP_KEYS if key in spec}
    if not isinstance(spec.get("paired", False), bool):
        raise ValueError(f"paired must be true or false, not {spec['paired']!r}")
    if not isinstance(spec.get("keep", []), list | str):
        raise ValueError(f"keep must be a list of names, not {spec['keep']!r}")
    cells = len(horizons) * _count_points("policies", _entries(named, "policy"), all_options())
    cells *= _count_points("instances", [shared | entry for entry in instances], _INSTANCE_AXES)
    if not is_stored:
        check_size(
            cells, _fewest_items(instances), **{k: v for k, v in options.items() if k in _SIZES}
        )
    policies = _collect("policy", _entries(named, "policy"), _policies)
    problems = _collect("instance", instances, lambda entry: _problems(entry, shared, folder))
    return {"problems": problems, "policies": policies, "horizons": horizons, **options}


def _count_points(what: str, entries: list[Spec], axes: Sequence[str]) -> int:
    """Returns how many points some entries' grids have together, and refuses too many."""
    total = 0
    for entry in entries:
        lengths = {key: len(_grid(key, entry[key])) for key in axes if key in entry}
        if "noise" in lengths and "sigma" in lengths:  # Some noises are the same at every σ.
            sigmas = lengths.pop("sigma")
            lengths["noise"] = sum(
                1 if x in _WITHOUT_SIGMA else sigmas for x in _grid("noise", entry["noise"])
            )
        total += math.prod(lengths.values()) * checks.count("count", entry.get("count", 1))
    return checks.count(f"the number of {what}", total, 1, MAX_GRID_POINTS)


def _fewest_items(entries: list[Spec]) -> int:
    """Returns a number of items that the largest instance is sure to have, before any is built."""
    sizes = (d for entry in entries if "random" in entry for d in _grid("d", entry.get("d", 1)))
    return max((d for d in sizes if isinstance(d, int)), default=1)


def default_policy(spec: Spec) -> str:
    """Returns the policy of an experiment that names none."""
    entries = (spec, *_entries(spec["instances"], "file"))
    return "etcg" if any(entry.keys() & CONSTRAINT_KEYS for entry in entries) else DEFAULT_POLICY


def read_ratio(ratio: Any) -> float | None:
    """Returns the share of the optimum that a report measures against, or None."""
    word, value = GREEDY_RATIO
    return checked_ratio(value if ratio == word else ratio)


def _check_keys(kind: str, entry: Spec, allowed: Any) -> None:
    for key in entry:
        checks.one_of(kind, key, allowed)


def _grid(key: str, value: Any) -> list[Any]:
    """Returns a key's values as a list, in which one value stands for a grid of one point."""
    if value == []:
        raise ValueError(f"{key} is empty")
    return value if isinstance(value, list) else [value]


def _entries(value: Any, short_key: str) -> list[Spec]:
    """Reads a list of tables, in which a bare string stands for {short_key = string}."""
    listed = _grid(f"the list of {short_key} entries", value)
    if not all(isinstance(entry, str | dict) for entry in listed):
        raise ValueError(f"each {short_key} entry must be a string or a table")
    return [{short_key: entry} if isinstance(entry, str) else entry for entry in listed]


def _collect(kind: str, entries: list[Spec], expand: Any) -> dict[str, Any]:
    """Expands entries into one dict by name, and refuses a name that is given twice."""
    named: dict[str, Any] = {}
    for name, value in itertools.chain.from_iterable(map(expand, entries)):
        if named.setdefault(name, value) is not value:
            raise ValueError(f"the {kind} {name!r} is given twice; each needs its own name")
    return named


def _points(entry: Spec, keys: tuple[str, ...]) -> Iterator[tuple[Spec, str]]:
    """Yields each point of the grid over these keys, and a suffix that names what varies."""
    axes = {key: _grid(key, entry[key]) for key in keys if key in entry}
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        yield point, "".join(f" {k}={v}" for k, v in point.items() if len(axes[k]) > 1)


def _policies(entry: Spec) -> Iterator[tuple[str, Policy]]:
    """Yields the name and the policy at each point of a policy entry's grid."""
    _check_keys("policy key", entry, ("policy", "name", *all_options()))
    if "policy" not in entry and "name" not in entry:
        raise ValueError('each policy needs a key such as policy = "dg-etc"')
    for point, suffix in _points(entry, all_options()):
        policy = make_policy(entry["policy" if "policy" in entry else "name"], **point)
        is_renamed = "policy" in entry and "name" in entry
        yield f"{entry['name']}{suffix}" if is_renamed else policy.name, policy


def _noise(noise: str = "gaussian", sigma: float = 1.0) -> Noise:
    if checks.one_of("noise", noise, _NOISES) in _WITHOUT_SIGMA:
        return _NOISES[noise].build()
    return _NOISES[noise].build(sigma)


def _check_kind(what: str, entry: Spec, others: tuple[str, ...]) -> None:
    """Checks that an entry has the keys of one kind of function, and beside those only others."""
    _check_keys(f"{what} key", entry, [*others, *_KINDS, *itertools.chain(*_KINDS.values())])
    if len(kinds := [kind for kind in _KINDS if kind in entry]) != 1:
        raise ValueError(f"each {what} needs exactly one of the keys {', '.join(_KINDS)}")
    if "changing" in entry and (misplaced := [key for key in _KINDS["file"] if key in entry]):
        raise ValueError(f"give {misplaced[0]} to each function inside changing, and not beside it")
    _check_keys(f"key beside {kinds[0]!r}:", entry, [*others, kinds[0], *_KINDS[kinds[0]]])


def _problems(entry: Spec, shared: Spec, folder: Path) -> Iterator[tuple[str, Problem]]:
    """Yields the name and the problem at each point of an instance entry's grid."""
    _check_kind("instance", entry, _PROBLEM_KEYS)
    parts = _parts(entry) if "changing" in entry else [entry]
    is_influence = all("chance" in part for part in parts)
    # A sigma asks for a noise that has one.
    is_cascade = is_influence and "sigma" not in shared | entry
    options = ({"noise": "cascade"} if is_cascade else {}) | shared | entry
    if options.get("noise") == "cascade" and "sigma" in entry:
        raise ValueError("cascade noise takes no sigma: its sigma is half the nodes' total weight")
    if "cascade" in _grid("noise", options.get("noise")) and not is_influence:
        raise ValueError("cascade noise needs an influence function: give a graph file a chance")
    if options.get("noise") == "bernoulli" and "sigma" in entry:
        raise ValueError("bernoulli noise takes no sigma: its sigma is c / 2")
    noises, varied = {}, {}
    for point, suffix in _points(options, ("noise", "sigma")):
        if point.get("noise") in _WITHOUT_SIGMA:
            suffix = suffix.split(" sigma=")[0]
        noises[suffix] = _noise(**point)
        varied[suffix] = {"noise": point["noise"]} if " noise=" in suffix else {}
    for name, f, source in functions_in(entry, folder):
        for point, bound in _points(options, _PROBLEM_AXES):
            problem = problem_on(f, options | point, source, folder)
            for suffix, noise in noises.items():
                values = getattr(name, "values", {}) | varied[suffix]
                yield Name.of(f"{name}{suffix}{bound}", values), with_noise(problem, noise)


def problem_on(f: SetFunction, entry: Spec, source: Source | None, folder: Path) -> Problem:
    """Builds the problem at one point of an entry. It explains an optimum that seems a cost."""
    allowed: Spec = {"max_size": entry.get("max_size")}
    if entry.keys() & CONSTRAINT_KEYS:
        allowed["constraint"] = constraint_in(entry, f.labels, folder)
    given = {key: entry.get(key) for key in ("c", "optimum", "order")} | allowed
    cost_offset = source.cost_offset if source else None
    if cost_offset is None or given["optimum"] in (None, "greedy"):
        return Problem(f, **given)
    optimum = checks.real("optimum", given["optimum"])
    found, value = Problem(f, **allowed).optimum, cost_offset - optimum
    if optimum < found * (1 - TYPED) or abs(value - found) < abs(optimum - found) - TYPED * found:
        raise ValueError(
            f"optimum = {optimum:.12g} is not near the best value found, {found:.12g}. It is a "
            f"value of f = {cost_offset:.12g} - cost, not a cost: for a least cost of "
            f"{optimum:.12g}, give {value:.12g}"
        )
    return Problem(f, **given)


def _influences(name: str, path: Path, entry: Spec) -> Iterator[tuple[str, SetFunction, Source]]:
    """Yields the influence functions on a file's graph. A list of costs is a grid."""
    if "chance" not in entry:
        key = next(key for key in _INFLUENCE_KEYS if key in entry)
        raise ValueError(f"{key} is for an influence function, which needs a chance too")
    fixed: Spec = {key: entry[key] for key in ("weights", "worlds") if key in entry}
    fixed |= {"seed": entry.get("worlds_seed", 0)}

    @functools.cache
    def graph_for(use: Use) -> tuple[Cut, Source]:
        graph, source = read_instance(path, _reading_options(entry), use)
        if not isinstance(graph, Cut):
            raise ValueError(f"chance is for a graph, and {entry['file']} holds none")
        return graph, source

    for point, suffix in _points(entry, ("chance", "costs")):
        chance = point["chance"]
        if isinstance(chance, str) and chance != WEIGHTED_CASCADE:
            column = None if chance == "weights" else chance
            graph, source = graph_for(Use(as_chances=True, column=column))
            chance, directed = graph, graph.directed
        else:
            graph, source = graph_for(Use(arcs_only=True))
            directed = graph.directed or chance == WEIGHTED_CASCADE  # An edge's two ways differ.
            chance = chance if chance == WEIGHTED_CASCADE else checks.real("chance", chance)
        f = Influence(graph, chance, costs=point.get("costs", 0), directed=directed, **fixed)
        f.origin = graph.origin
        varied = {k: v for k, v in point.items() if f" {k}=" in suffix}
        values = {k: str(v) if isinstance(v, list | dict) else v for k, v in varied.items()}
        yield Name.of(name + suffix, values), f, source


def _parts(entry: Spec) -> list[Spec]:
    """Returns the entries of the functions that take turns in an instance."""
    return _entries(_grid("changing", entry["changing"]), "file")


def _changing(entry: Spec, folder: Path) -> Iterator[tuple[str, SetFunction]]:
    """Yields the changing functions of an entry. Its parts' grids and counts all take turns."""
    functions = []
    for part in _parts(entry):
        _check_kind("function", part, ("name",))
        functions += [(name, f) for name, f, _ in functions_in(part, folder)]
    first, *others = dict.fromkeys(name for name, _ in functions)
    name = f"{first} then {others[0]}{' …' if others[1:] else ''}" if others else first
    schedule = {key: entry[key] for key in SCHEDULE_KEYS if key in entry}
    for point, suffix in _points(entry, ("every",)):
        try:
            f = Changing([f for _, f in functions], **schedule | point)
        except ValueError as error:
            listed = ", ".join(f"{k} is {part}" for k, (part, _) in enumerate(functions[:_NAMED]))
            raise ValueError(f"{error} (function {listed})") from None
        yield Name.of(entry.get("name", name) + suffix, point if suffix else {}), f


def _reading_options(entry: Spec) -> Options:
    return Options(**{key: entry[key] for key in Options._fields if key in entry})


def functions_in(entry: Spec, folder: Path) -> Iterator[tuple[str, SetFunction, Source | None]]:
    """Yields an entry's functions, each with its name and the report of its file, if any."""
    for key, kind in _TYPES.items():
        if not isinstance(entry.get(key, kind()), kind):
            wanted = "a string" if kind is str else "true or false"
            raise ValueError(f"{key} must be {wanted}, not {entry[key]!r}")
    if "file" in entry:
        path = folder / Path(entry["file"]).expanduser()
        name = entry.get("name", path.name)
        if entry.keys() & _INFLUENCE_KEYS:
            yield from _influences(name, path, entry)
        else:
            yield name, *read_instance(path, _reading_options(entry))
    elif "changing" in entry:
        yield from ((name, f, None) for name, f in _changing(entry, folder))
    elif "values" in entry:
        yield entry.get("name", "table"), Table(entry["values"]), None
    elif "xi" in entry:
        for point, suffix in _points({"nu": 1.0} | entry, ("nu",)):
            name = Name.of(entry.get("name", "example") + suffix, point if suffix else {})
            yield name, SignedPower(entry["xi"], **point), None
    else:
        for point, suffix in _points({"d": 8} | entry, ("d",)):
            drawn = random_functions(
                entry["random"], point["d"], entry.get("count", 1), entry.get("seed", 0)
            )
            for k, f in enumerate(drawn):
                yield f"{entry.get('name', entry['random'])}{suffix} #{k}", f, None
