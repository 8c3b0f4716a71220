"""The variables, coordinates and attributes of a result, in memory and on disk alike."""

import dataclasses
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

FORMAT_VERSION = 2
CELL = ("instance", "policy", "horizon")
RUN = (*CELL, "seed")
FACTS = ("d", "c", "optimum", "sigma", "c_source", "optimum_source")  # Of each instance.
# If any instance's function changes, these coordinates are by instance and horizon. The curves then
# hold what the best fixed set has earned at each checkpoint, and its own dynamic regret.
EARNED, SHORTFALL = "optimum_curve", "optimum_shortfall"
BY_HORIZON = ("optimum", "optimum_source", EARNED, SHORTFALL)
DYNAMIC_REGRET = "dynamic_regret"  # It follows from those and the regret, so it is not stored.
MOST_LISTED_CHANGES = 100  # More could not be told apart in a figure.
# The coordinates that follow from a header's record, with their dimensions.
DERIVED: dict[str, tuple[str, ...]] = {dim: (dim,) for dim in (*RUN, "item")}
DERIVED |= {"seed_root": RUN, "seed_paired": RUN, "approximate": CELL}
DERIVED |= {"policy_commits": ("policy",)}
_RESULT_NUMBERS = 1 << 19  # In a chunk of the widest variable.

Results = dict[str, np.ndarray]
Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Variable(NamedTuple):
    """One result of every run."""

    dims: tuple[str, ...]
    dtype: type
    missing: Any  # Held by runs that are not done.
    is_optional: bool = False  # Whether `keep` may leave it out.
    no_such_item: Any = None  # What pads an instance that has fewer items than another.


# Every stored variable. `engines/one_run.py` works them out under these names. `done` is the
# store's own, and comes last as it must be written last.
VARIABLES = {
    "regret": Variable(RUN, np.float64, np.nan),
    "half_regret": Variable(RUN, np.float64, np.nan),
    "committed": Variable(RUN, np.bool_, False),
    "tau": Variable((*RUN, "item"), np.int64, -1, is_optional=True, no_such_item=0),
    "p": Variable((*RUN, "item"), np.float64, np.nan, is_optional=True, no_such_item=np.nan),
    "stopped_early": Variable(
        (*RUN, "item"), np.bool_, False, is_optional=True, no_such_item=False
    ),
    "curve": Variable((*RUN, "checkpoint"), np.float64, np.nan, is_optional=True),
    "done": Variable(RUN, np.bool_, False),
}
QUANTITY = Variable(RUN, np.float64, np.nan)  # Each that a policy's `read_quantities` gives.
OPTIONAL = tuple(name for name, variable in VARIABLES.items() if variable.is_optional)
# The names that a parameter's coordinate cannot have. `runs` and `seeds` are a summary's.
TAKEN = (*DERIVED, *VARIABLES, *FACTS, "checkpoint", "rounds", "label", "engine", "runs", "seeds")
TAKEN += (*BY_HORIZON, DYNAMIC_REGRET)


class Place(NamedTuple):
    """Where some runs belong: indices along the cell's axes, and the seeds' own numbers."""

    instances: np.ndarray
    policy: int
    horizon: int
    seeds: Any


class Block(NamedTuple):
    """Some instances, each in some columns.

    The columns count an instance's runs by policy, then by horizon, then by seed, and ascend.
    """

    instances: np.ndarray
    columns: np.ndarray

    def places(self, horizons: int, seeds: range) -> Iterator[tuple[Place, slice]]:
        """Yields the block's place under each policy and horizon, with its part of the columns."""
        cells, offsets = np.divmod(self.columns, len(seeds))
        bounds = [0, *np.flatnonzero(np.diff(cells)) + 1, len(cells)]
        for part in itertools.starmap(slice, itertools.pairwise(bounds)):
            policy, horizon = divmod(int(cells[part.start]), horizons)
            yield Place(self.instances, policy, horizon, seeds.start + offsets[part]), part


class Mark(NamedTuple):
    """One thing that was assumed in some runs of a cell."""

    instance: str
    policy: str
    horizon: int
    text: str


MARK_SEPARATOR = "; "


class HorizonEntry(TypedDict):
    """What a record holds of a changing function at one horizon."""

    best_set: list[int]  # The items of the best fixed set.
    changes: list[int] | None  # The rounds after which a phase ends, unless they are too many.


class InstanceEntry(TypedDict):
    """What a record holds of an instance."""

    family: str
    d: int
    fingerprint: str
    noise: str  # Its repr.
    noise_fingerprint: str
    c: float
    optimum: float | str | None  # If the function changes, it is "greedy" or None.
    order: list[int] | str | None
    id: int  # With the policy's and the horizon, it picks a cell's random numbers.
    arguments: NotRequired[dict[str, Any]]  # The function's, to name one that differs.
    noise_arguments: NotRequired[dict[str, Any]]
    code: NotRequired[dict[str, Any]]  # What a user's function computes: see `sameness.py`.
    noise_code: NotRequired[dict[str, Any]]
    max_size: NotRequired[int]
    constraint: NotRequired[str]  # In words.
    constraint_fingerprint: NotRequired[str]
    constraint_arguments: NotRequired[dict[str, Any]]
    constraint_code: NotRequired[dict[str, Any]]
    horizons: NotRequired[dict[str, HorizonEntry]]  # Only if the function changes.


class PolicyEntry(TypedDict):
    """What a record holds of a policy."""

    policy: str  # Its repr.
    fingerprint: str
    id: int
    commits: bool
    arguments: NotRequired[dict[str, Any]]
    code: NotRequired[dict[str, Any]]
    quantities: NotRequired[list[str]]  # The names that it gives on any instance.


@dataclasses.dataclass
class Header:
    """All of a result but its runs.

    Attributes:
        record: All that decides the runs, as JSON: an entry for each `instance` and `policy` by
            name, the other arguments of `sweep`, and the cells' `marks`.
        coordinates: Those that describe the cells and items. A damaged one may be absent.
        made_by: The `devices` and `versions` that made runs, each a list joined by "; ".
    """

    record: dict[str, Any]
    coordinates: Coordinates
    made_by: dict[str, str]

    @property
    def seeds(self) -> range:
        """The seeds' numbers."""
        return range(*self.record["seeds"])

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The names along the cell's axes."""
        return {dim: list(self.record["horizons" if dim == "horizon" else dim]) for dim in CELL}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of every dimension."""
        checkpoints = self.record["checkpoints"]
        return {dim: len(names) for dim, names in self.axes.items()} | {
            "seed": len(self.seeds),
            "item": max(instance["d"] for instance in self.record["instance"].values()),
            "checkpoint": checkpoints if isinstance(checkpoints, int) else len(checkpoints) + 1,
        }

    @property
    def quantities(self) -> list[str]:
        """The names of the numbers that any of the policies reports of its own."""
        entries = self.record["policy"].values()
        return sorted({name for entry in entries for name in entry.get("quantities", ())})

    @property
    def variables(self) -> dict[str, Variable]:
        """The variables that are kept."""
        return variables_kept(self.record["keep"], self.quantities)

    @property
    def has_optimum_by_horizon(self) -> bool:
        """Whether the coordinates have the form that a changing function needs."""
        dims = (dims for name, (dims, _) in self.coordinates.items() if name in BY_HORIZON)
        return any("horizon" in own for own in dims)

    def dynamic_excess(self) -> np.ndarray:
        """Returns by how much the dynamic regret passes the regret, as float[instance, horizon]."""
        _, shortfall = self.coordinates[SHORTFALL]
        return shortfall[..., -1]

    @property
    def chunk(self) -> tuple[int, int]:
        """The instances and seeds in a chunk. It depends on the sizes, not on how they grew."""
        sizes = self.sizes
        runs = runs_a_chunk(sizes["item"], sizes["checkpoint"])
        seeds = min(runs, 1 << (sizes["seed"] - 1).bit_length())
        return min(runs // seeds, 1 << (sizes["instance"] - 1).bit_length()), seeds

    @property
    def marks(self) -> set[Mark]:
        """The cells' marks. The record holds them, as no sweep could recover them once lost."""
        return {Mark(*mark) for mark in self.record["marks"]}

    def with_marks(self, marks: set[Mark]) -> "Header":
        """Returns a header that has these marks too."""
        record = self.record | {"marks": [list(mark) for mark in sorted(self.marks | marks)]}
        return dataclasses.replace(self, record=record)

    def _approximate(self) -> np.ndarray:
        places = [{name: k for k, name in enumerate(names)} for names in self.axes.values()]
        texts = np.full([len(names) for names in places], "", object)
        for *names, text in sorted(self.marks):
            cell = tuple(known[name] for known, name in zip(places, names, strict=True))
            texts[cell] += (MARK_SEPARATOR if texts[cell] else "") + text
        return texts

    @property
    def origin(self) -> dict[str, np.generic]:
        """The root seed and the pairing. Each is spread over all runs, so that a join keeps it."""
        return {
            "seed_root": np.int64(self.record["seed"]),
            "seed_paired": np.bool_(self.record["paired"]),
        }

    def all_coordinates(self) -> Coordinates:
        """Returns every coordinate: first the dimensions' indices, and then the others."""
        kinds = {"instance": object, "policy": object, "horizon": np.int64}
        own = {dim: np.array(names, kinds[dim]) for dim, names in self.axes.items()}
        own |= {"seed": np.arange(*self.record["seeds"]), "item": np.arange(self.sizes["item"])}
        indices: Coordinates = {dim: ((dim,), values) for dim, values in own.items()}
        shape = [len(own[dim]) for dim in RUN]
        others = {name: np.broadcast_to(x, shape) for name, x in self.origin.items()} | {
            "approximate": self._approximate(),
            "policy_commits": np.array([x["commits"] for x in self.record["policy"].values()]),
        }
        return indices | self.coordinates | {k: (DERIVED[k], x) for k, x in others.items()}

    def attributes(self, status: str) -> dict[str, Any]:
        """Returns the dataset's attributes."""
        return {
            "format_version": FORMAT_VERSION,
            "status": status,
            "root_seed": self.record["seed"],
            "paired": int(self.record["paired"]),
            "engines": ", ".join(sorted(set(self.coordinates["engine"][1].ravel()) - {""})),
            **self.made_by,
            "experiment": json.dumps(self.record),
        }


def with_optimum_by_horizon(coordinates: Coordinates, horizons: int) -> Coordinates:
    """Returns the coordinates of still instances in the form that changing ones need."""
    found, pair = dict(coordinates), ("instance", "horizon")
    for name in ("optimum", "optimum_source"):
        if name in found:  # A damaged one may be absent.
            found[name] = pair, np.repeat(found[name][1][:, None], horizons, axis=1)
    if "optimum" in found and "rounds" in found:
        earned = found["optimum"][1][..., None] * found["rounds"][1]
        found[EARNED] = (*pair, "checkpoint"), earned
        found[SHORTFALL] = (*pair, "checkpoint"), np.zeros_like(earned)
    return found


def variables_kept(keep: Sequence[str], quantities: Sequence[str] = ()) -> dict[str, Variable]:
    """Returns the variables of a result that keeps these optional ones and these quantities."""
    kept = {name: x for name, x in VARIABLES.items() if name in keep or not x.is_optional}
    done = kept.pop("done")
    return kept | dict.fromkeys(quantities, QUANTITY) | {"done": done}


def runs_a_chunk(items: int, checkpoints: int) -> int:
    """Returns the power of two of runs whose results make a few megabytes."""
    return 1 << max(0, (_RESULT_NUMBERS // max(items, checkpoints, 32)).bit_length() - 1)


def compact(index: np.ndarray) -> Any:
    """Returns an index as a slice, if it can be one."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


def outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, Any]:
    """Returns an index for these rows and columns of an array, with slices where it can."""
    first, second = compact(rows), compact(columns)
    return (first, second) if slice in (type(first), type(second)) else (rows[:, None], columns)


def marked(rows: np.ndarray, columns: np.ndarray, mask: np.ndarray) -> tuple[Any, Any]:
    """Returns indices for the entries that a mask marks among some rows and columns of an array.

    The first is into the array, and the second into anything that is shaped like the mask.
    """
    if mask.all():
        return outer(rows, columns), ...
    down, across = np.nonzero(mask)
    return (rows[down], columns[across]), (down, across)


def with_items(results: Results, items: int) -> Results:
    """Gives results so many items, by adding padding or by taking it off."""
    padded = dict(results)
    for name, variable in VARIABLES.items():
        if name in results and "item" in variable.dims:
            padded[name] = values = results[name][..., :items]
            if missing := items - values.shape[-1]:
                widths = ((0, 0), (0, 0), (0, missing))
                padded[name] = np.pad(values, widths, constant_values=variable.no_such_item)
    return padded
