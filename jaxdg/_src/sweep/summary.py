"""Statistics of a sweep, read a block at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.sweep.layout import CELL, RUN

MEASURES = ("regret", "half_regret", "exploration")
QUANTILES = (5, 25, 50, 75, 95)
_BLOCK_NUMBERS = 1 << 19


def with_cell_dims(data: xr.Dataset) -> xr.Dataset:
    """Restores any of a run's dimensions that a selection dropped."""
    if not isinstance(data, xr.Dataset) or "regret" not in data:
        raise TypeError("expected the xarray.Dataset that jaxdg.sweep returns")
    return data.expand_dims([dim for dim in RUN if dim not in data.dims])


def cell_values(data: xr.Dataset, name: str, cell: tuple[int, int, int]) -> np.ndarray:
    """Returns a coordinate's values in one cell."""
    index = dict(zip(CELL, cell, strict=True))
    return data.variables[name].isel(index, missing_dims="ignore").values


def read(data: xr.Dataset, name: str, instances: Any, j: int, k: int, seeds: Any) -> np.ndarray:
    """Returns a variable's values as [instances, seeds, ...]."""
    block = data.variables[name].isel(instance=instances, policy=j, horizon=k, seed=seeds)
    return block.load().transpose("instance", "seed", ...).values


def seed_blocks(data: xr.Dataset, instances: int = 1) -> Iterator[slice]:
    """Cuts the seeds into blocks whose per-item or per-checkpoint results are small."""
    width = max(data.sizes.get("item", 1), data.sizes.get("checkpoint", 1))
    step = 1 << max(0, (_BLOCK_NUMBERS // (width * instances)).bit_length() - 1)
    return (slice(start, start + step) for start in range(0, data.sizes["seed"], step))


def summarize(data: xr.Dataset, confidence: float = 0.95) -> pd.DataFrame:
    """Summarises a sweep, with one row for each instance, policy and horizon.

    Only finished runs count. Memory holds a few numbers for each seed of one cell.

    Args:
        data: What `sweep` or `open_results` returned, or a selection from it.
        confidence: The level of the Student confidence intervals for the means.

    Returns:
        A table with the cell, `engine`, `optimum`, `optimum_source`, `runs` (finished), `seeds`
        (asked for), the share of runs `committed`, and the share of items `stopped_early`. For
        each of `regret`, `half_regret` and `exploration` (Σ τ), it has the columns `_mean`, `_se`,
        `_ci_low`, `_ci_high`, `_q05`, `_q25`, `_q50`, `_q75` and `_q95`.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> table = dg.summarize(dg.sweep({"g": problem}, ["dg-etc", "rgl"], [1e9], seeds=100))
        >>> table["stopped_early"].tolist()
        [1.0, 0.0]
    """
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    data = with_cell_dims(data)
    small = {name: data.variables[name].compute() for name in _DESCRIBING}
    sizes = {dim: data.sizes[dim] for dim in CELL}
    facts = {name: x.set_dims(sizes).transpose(*CELL).values for name, x in small.items()}
    count, seeds = data.sizes["instance"], data.sizes["seed"]
    step = max(1, _BLOCK_NUMBERS // (seeds * data.sizes["item"]))
    rows = {}
    for j, k in np.ndindex(sizes["policy"], sizes["horizon"]):
        for first in range(0, count, step):
            runs = _read_runs(data, slice(first, min(first + step, count)), j, k)
            for offset, done in enumerate(runs["done"]):
                cell = (first + offset, j, k)
                row = {name: facts[name][cell] for name in _DESCRIBING}
                row |= {"runs": int(done.sum()), "seeds": seeds}
                row["committed"] = _mean(runs["committed"][offset][done])
                row["stopped_early"] = _mean(runs["stopped_early"][offset][done]) / row.pop("d")
                for measure in MEASURES:
                    statistics = _statistics(runs[measure][offset][done], confidence)
                    row |= {f"{measure}_{name}": value for name, value in statistics.items()}
                rows[cell] = row
    return pd.DataFrame([rows[cell] for cell in sorted(rows)])


_DESCRIBING = (*CELL, "engine", "optimum", "optimum_source", "d")


def _read_runs(data: xr.Dataset, instances: slice, j: int, k: int) -> dict[str, np.ndarray]:
    """Returns one number for each run as [instances, seeds], summing over items."""
    sources = {name: name for name in ("done", "committed", "stopped_early", *MEASURES)}
    sources["exploration"] = "tau"
    shape = (instances.stop - instances.start, data.sizes["seed"])
    dtypes = {"done": bool, "committed": bool, "stopped_early": np.int32}
    runs = {name: np.empty(shape, dtypes.get(name, float)) for name in sources}
    for seeds in seed_blocks(data, shape[0]):
        for name, source in sources.items():  # `done` first, in case a sweep is still writing.
            values = read(data, source, instances, j, k, seeds)
            runs[name][:, seeds] = values.sum(axis=2) if values.ndim == 3 else values
    return runs


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _statistics(values: np.ndarray, confidence: float) -> dict[str, float]:
    n = values.size
    # Measured from the first run, so that equal runs give a standard error of exactly 0.
    shifted = values - (base := values[0] if n else 0.0)
    mean = base + _mean(shifted)
    error = shifted.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    reach = error * scipy.special.stdtrit(max(n - 1, 1), (1 + confidence) / 2)
    quantiles = np.percentile(values, QUANTILES, overwrite_input=True) if n else [np.nan] * 5
    result = {"mean": mean, "se": error, "ci_low": mean - reach, "ci_high": mean + reach}
    return result | {f"q{level:02}": x for level, x in zip(QUANTILES, quantiles, strict=True)}
