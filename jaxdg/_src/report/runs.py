"""Reads a sweep's runs a block at a time, however they were selected, masked or joined."""

import itertools
import json
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxdg._src.report.measures import source_of
from jaxdg._src.store.layout import (
    CELL,
    DERIVED,
    EARNED,
    MARK_SEPARATOR,
    RUN,
    SHORTFALL,
)

_BLOCK_NUMBERS = 1 << 19  # Read at once: 4 MB.
_ROUNDING = 1e-9  # One run, made on two devices, can differ by this much, relatively.
COUNTS = "(counts)"  # In brackets, so that no quantity can have this name.
_FLAGS = ("done", "stopped_early")  # Their counts are exact in 32 bits.
RUN_NAME = ["seed_root", "seed_paired", "seed"]

Runs = dict[str, np.ndarray]  # One number for each run, as `read_runs` gives.


def with_cell_dims(data: xr.Dataset) -> xr.Dataset:
    """Restores any of a run's dimensions that a selection dropped."""
    if not isinstance(data, xr.Dataset) or "regret" not in data or "done" not in data:
        raise TypeError("expected the xarray.Dataset that jaxdg.sweep returns")
    if extra := set(data["regret"].dims) - set(RUN):
        raise ValueError(
            f"the regret has gained the dimension {extra.pop()!r}, so runs cannot be told apart: "
            "select along it first, or mask with a condition on whole runs"
        )
    if "horizon" not in data.variables:
        warnings.warn("T is shown as 0, as it was dropped: select without drop=True", stacklevel=3)
    _warn_of_mixed_problems(data)
    return data.expand_dims([dim for dim in RUN if dim not in data.dims])


def _warn_of_mixed_problems(data: xr.Dataset) -> None:
    """Warns if a concat has put the runs of different problems under one instance's name."""
    for name in ("d", "c", "optimum", "sigma"):
        # A concat spreads a coordinate over the seeds only if its datasets disagree on it.
        if name in data.variables and "seed" in data[name].dims and data.sizes["seed"]:
            least, most = data[name].min("seed"), data[name].max("seed")
            if (most - least > _ROUNDING * most).any():
                warnings.warn(
                    f"the runs of one instance differ in {name}, so a join has mixed different "
                    "problems: give each problem its own name when you sweep it",
                    stacklevel=4,
                )
                return


def optimum_curves(data: xr.Dataset, cell: tuple[int, int, int]) -> tuple[np.ndarray, ...]:
    """Returns what the best fixed set has earned at each checkpoint, and its dynamic regret."""
    if EARNED in data.variables and not np.isnan(earned := cell_values(data, EARNED, cell)).all():
        return earned, cell_values(data, SHORTFALL, cell)
    earned = cell_values(data, "rounds", cell) * cell_values(data, "optimum", cell)
    return earned, np.zeros_like(earned)


def changes_in(data: xr.Dataset, cell: tuple[int, int, int]) -> list[int] | None:
    """Returns the rounds after which a cell's function changes, or None if they are too many."""
    i, _, k = cell
    entry = recorded(data, "instance").get(str(data["instance"].values[i]), {})
    return entry.get("horizons", {}).get(str(data["horizon"].values[k]), {}).get("changes", [])


def _coordinate(data: xr.Dataset, name: str) -> xr.Variable:
    """Returns a coordinate, or raises if a selection has dropped it."""
    if name not in data.variables:
        raise ValueError(f"the dataset has lost its {name!r}: select from it without drop=True")
    return data.variables[name]


def _in_cell(variable: xr.Variable, cell: tuple[Any, ...]) -> xr.Variable:
    """Selects a cell's part of a variable, which need not have all of a cell's dimensions."""
    return variable.isel(dict(zip(CELL, cell, strict=True)), missing_dims="ignore")


def cell_values(data: xr.Dataset, name: str, cell: tuple[int, int, int]) -> np.ndarray:
    """Returns a coordinate's values in one cell."""
    variable = _in_cell(_coordinate(data, name), cell)
    if "seed" not in variable.dims:
        return variable.values
    rows = variable.transpose("seed", ...).values  # A concat spreads one that differs over them.
    return rows[np.argmin(pd.isna(rows).reshape(len(rows), -1).sum(axis=1))]


def facts(data: xr.Dataset, names: Any) -> dict[str, np.ndarray]:
    """Returns some coordinates of the cells, each as [instance, policy, horizon]."""
    sizes, found = {dim: data.sizes[dim] for dim in CELL}, {}
    for name in names:
        if "seed" in _coordinate(data, name).dims:
            values = [cell_values(data, name, cell) for cell in np.ndindex(*sizes.values())]  # type: ignore[arg-type]
            found[name] = np.array(values, data[name].dtype).reshape(*sizes.values())
        else:
            found[name] = data.variables[name].compute().set_dims(sizes).transpose(*CELL).values
    return found


def marks(data: xr.Dataset, cell: tuple[Any, ...]) -> str:
    """Returns what was assumed in a cell or several: in any run, if a concat has joined some."""
    if "approximate" not in data.variables:  # A dataset need not have it.
        return ""
    texts = pd.unique(np.ravel(_in_cell(data.variables["approximate"], cell)))
    each = {mark for text in texts if isinstance(text, str) for mark in text.split(MARK_SEPARATOR)}
    return MARK_SEPARATOR.join(sorted(each - {""}))


def recorded(data: xr.Dataset, kind: str) -> dict[str, dict[str, Any]]:
    """Returns what the sweep recorded of each "instance" or "policy". A join keeps only one's."""
    return json.loads(data.attrs.get("experiment", "{}")).get(kind, {})


def never_committing(data: xr.Dataset) -> set[str]:
    """Returns the policies that are recorded as never committing for good, by their design."""
    if "policy_commits" not in data.variables:  # A dataset need not have it.
        return set()
    commits = data["policy_commits"].astype(float)  # A join may have left NaN, or spread it.
    never = (commits == 0).any([dim for dim in commits.dims if dim != "policy"])
    return set(np.atleast_1d(data["policy"].values)[np.atleast_1d(never.values)])


def parameter_names(data: xr.Dataset) -> list[str]:
    """Returns the coordinates that hold one value for each instance or policy."""
    own: tuple[str, ...] = (*DERIVED, "label", "rounds", "engine")
    own += ("optimum", "optimum_source", "c_source")
    return [str(k) for k, x in data.coords.items() if k not in own and set(x.dims) <= set(RUN)]


def read(data: xr.Dataset, name: str, instances: Any, j: int, k: int, seeds: Any) -> np.ndarray:
    """Returns a variable's values as [instances, seeds, ...]."""
    variable = data.variables[name]
    if lacking := {dim: data.sizes[dim] for dim in RUN if dim not in variable.dims}:  # A user's.
        variable = variable.set_dims(lacking | dict(variable.sizes))
    block = variable.isel(instance=instances, policy=j, horizon=k, seed=seeds)
    return block.load().transpose("instance", "seed", ...).values


def seed_blocks(data: xr.Dataset, instances: int = 1) -> Iterator[slice]:
    """Cuts the seeds into blocks whose per-item or per-checkpoint results are small."""
    width = max(data.sizes.get("item", 1), data.sizes.get("checkpoint", 1))
    step = 1 << max(0, (_BLOCK_NUMBERS // (width * instances)).bit_length() - 1)
    return (slice(start, start + step) for start in range(0, data.sizes["seed"] or 1, step))


def is_unfinished(data: xr.Dataset) -> bool:
    """Tells whether a sweep, or any that was joined to it, has runs still to do."""
    if data.attrs.get("status") == "unfinished":  # A mask may hide those runs.
        return True
    blocks = (
        read(data, "done", instances, j, k, slice(None)) for instances, j, k in cell_blocks(data)
    )
    return any((done == 0).any() for done in blocks)


def read_runs(
    data: xr.Dataset,
    instances: slice,
    j: int,
    k: int,
    named: bool = False,
    also: Sequence[str] = (),
) -> Runs:
    """Returns one number for each run as [instances, seeds], summing over items.

    `COUNTS` marks the runs that are done, not masked, and not a repeat of an earlier one. A result
    that the sweep did not keep is NaN. With `named`, runs get their `RUN_NAME` too, for `pairs`.
    Only the regret is read unasked: `also` names other measures, or variables.
    """
    sources = {name: source_of(data, name) for name in ("done", "regret", *also)}
    shape = (instances.stop - instances.start, data.sizes["seed"])
    runs = {
        name: np.full(shape, np.nan, np.float32 if name in _FLAGS else float) for name in sources
    }
    for seeds in seed_blocks(data, shape[0]):
        for name, source in sources.items():  # `done` first, in case a sweep is still writing.
            if source in data:
                values = read(data, source, instances, j, k, seeds)
                if values.ndim == 3:  # A join pads the items of a smaller instance with NaN.
                    is_gone = pd.isna(values[..., 0])
                    values = np.where(is_gone, np.nan, np.nansum(values.astype(float), axis=2))
                runs[name][:, seeds] = values
    counts = (runs["done"] == 1) & ~np.isnan(runs["regret"])
    if not data.get_index("seed").is_unique:
        for i, row, regret in zip(itertools.count(instances.start), counts, runs["regret"]):
            row[row] = ~_repeats(_run_names(data, (i, j, k))[row], regret[row])
    if named:
        runs |= _read_names(data, {"instance": instances, "policy": j, "horizon": k}, counts)
    return runs | {COUNTS: counts}


def _read_names(data: xr.Dataset, index: dict[str, Any], counts: np.ndarray) -> Runs:
    """Returns the root seed, pairing and number of some runs, each as [instances, seeds]."""
    sizes, names = dict(zip(("instance", "seed"), counts.shape, strict=True)), {}
    for name in (name for name in RUN_NAME if name in data.variables):
        own = data.variables[name].to_base_variable().isel(index, missing_dims="ignore")
        names[name] = own.set_dims(sizes).values
    pairing = names.get("seed_paired", np.full(counts.shape, np.nan))
    is_unknown, assumed = pd.isna(pairing), bool(data.attrs.get("paired"))
    if (is_unknown & counts).any():
        warnings.warn(
            "some runs have no seed_paired: an earlier release saved them, or a join dropped it. "
            f"They are taken as {'paired' if assumed else 'unpaired'}, from the attribute that a "
            "join takes from its first dataset. To settle it, use "
            "data.assign_coords(seed_paired=True), or False.",
            stacklevel=2,
        )
    return names | {"seed_paired": np.where(is_unknown, assumed, pairing).astype(bool)}


def _run_names(data: xr.Dataset, cell: tuple[int, int, int]) -> pd.DataFrame:
    """Returns what tells a cell's runs apart: their `RUN_NAME`, and the engine if that differs."""
    columns = {}
    for name in (*RUN_NAME, "engine"):
        if name in data.variables and "seed" in data.variables[name].dims:
            columns[name] = _in_cell(data.variables[name], cell).values
    return pd.DataFrame(columns)


def has_rounded_roots(names: pd.DataFrame | Runs) -> bool:
    """Tells whether root seeds may have lost digits, as a join that pads makes them floats."""
    roots = names.get("seed_root")
    return roots is not None and roots.dtype.kind == "f" and bool((abs(roots) >= 2**53).any())


def _repeats(names: pd.DataFrame, regret: np.ndarray) -> np.ndarray:
    """Marks the runs that are recorded as an earlier one. Equal results never make a repeat."""
    is_repeat = names.duplicated().to_numpy()
    if not is_repeat.any():
        return is_repeat
    doubt = "their root seeds are not recorded"
    if has_rounded_roots(names):
        doubt = "the join has rounded their root seeds, which are over 2^53"
    elif "seed_root" in names:
        first = pd.Series(regret, names.index).groupby([names[x] for x in names], dropna=False)
        if np.allclose(regret, first.transform("first"), rtol=_ROUNDING, atol=0):
            return is_repeat
        doubt = "their root seeds are the same too, and yet their results differ"
    warnings.warn(
        f"some runs of a cell have the same number, and {doubt}. Every run is counted, so the "
        "errors are too small if any is a repeat.",
        stacklevel=2,
    )
    return np.zeros_like(is_repeat)


def seeds_asked_for(data: xr.Dataset, cell: tuple[int, int, int]) -> int:
    """Returns how many different runs a cell has room for."""
    # A join pads a cell with runs that it was never asked for, whose root seeds are NaN.
    may_be_padded = "seed_root" in data.variables and data["seed_root"].dtype.kind == "f"
    if data.get_index("seed").is_unique and not may_be_padded:
        return data.sizes["seed"]
    names = _run_names(data, cell)
    names = names.dropna(subset=names.columns.intersection(["seed_root"]))
    return len(names if has_rounded_roots(names) else names.drop_duplicates())


def cells(
    data: xr.Dataset, policies: Any = None, named: bool = False, also: Sequence[str] = ()
) -> Iterator[tuple[tuple[int, int, int], Runs]]:
    """Yields each cell's index and its `read_runs`. Memory holds a few numbers for each seed."""
    for instances, j, k in cell_blocks(data, policies):
        runs = read_runs(data, instances, j, k, named, also)
        for offset, i in enumerate(range(instances.start, instances.stop)):
            yield (i, j, k), {name: x[offset] for name, x in runs.items()}


def cell_blocks(data: xr.Dataset, policies: Any = None) -> Iterator[tuple[slice, int, int]]:
    """Yields instances, a policy and a horizon whose runs are few enough to read at once."""
    count = data.sizes["instance"]
    step = max(1, _BLOCK_NUMBERS // (max(1, data.sizes["seed"]) * data.sizes.get("item", 1)))
    for j in range(data.sizes["policy"]) if policies is None else policies:
        for k, first in itertools.product(range(data.sizes["horizon"]), range(0, count, step)):
            yield slice(first, min(first + step, count)), j, k
