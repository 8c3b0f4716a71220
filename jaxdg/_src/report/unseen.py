"""What a cell's runs cannot show: outcomes too rare for them to meet, such as a wrong commit."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.report.runs import COUNTS, Runs, cell_values, read, seed_blocks
from jaxdg._src.store.layout import RUN

ALIKE, NOT_KEPT = "all alike", "not kept"
SETTLED = 0.01  # Unseen outcomes no longer matter once they can add at most this share of a mean.
_UNDECIDED = 0.5  # The p of every item under a policy that reports none.
_ROUNDING = 1e-10  # Of a chance, or relatively, of a regret that was summed round by round.


def most_unseen(runs: Any, worst: Any, confidence: float) -> Any:
    """Returns the most that outcomes which no run met can add to a mean, if each loses `worst`.

    Outcomes with chance q escape n runs with chance (1 - q)^n, which gives the bound on q.
    """
    if not runs:
        return np.nan
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-confidence) / runs) * worst


def seeds_to_settle(mean: float, worst: float, confidence: float) -> float:
    """Returns the runs at which `most_unseen` falls to the share `SETTLED` of a mean."""
    if worst <= SETTLED * abs(mean):
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.ceil(np.log1p(-confidence) / np.log1p(-SETTLED * abs(mean) / worst))


def in_words(seeds: Iterable[float], written: Callable[[float], str]) -> str:
    """Says how many seeds would settle some cells, from each one's `seeds_to_settle`."""
    if not (finite := [x for x in seeds if np.isfinite(x)]):
        return "No number of seeds could rule out that a rarer one adds to a mean of 0."
    counts = " to ".join(dict.fromkeys(map(written, (min(finite), max(finite)))))
    return f"With {counts} seeds an instance, a rarer one could add at most {SETTLED:.0%}."


def endings(
    data: xr.Dataset, instances: slice, j: int, k: int, runs: Runs, items: np.ndarray
) -> np.ndarray:
    """Tells, for each of some instances, whether a committing policy's runs all ended alike.

    They did if all committed, and either to the same p, or to sets that lose as much as each other
    from the last checkpoint on. `items` is each instance's d.

    Returns:
        str[instances]: `ALIKE`, "" if they did not, or `NOT_KEPT` if the dataset does not tell.
    """
    counts = runs[COUNTS]
    is_open = (counts.sum(axis=1) > 1) & ((runs["committed"] == 1) | ~counts).all(axis=1)
    by_p = by_curve = np.full(len(counts), np.nan)
    if "p" in data and set(data["p"].dims) - set(RUN) == {"item"}:
        is_padding = np.arange(data.sizes["item"]) >= items[:, None, None]

        def chances(seeds: slice) -> np.ndarray:
            p = read(data, "p", instances, j, k, seeds)
            is_unreported = np.all((p == _UNDECIDED) | is_padding, axis=2, keepdims=True)
            return np.where(is_unreported, np.nan, np.where(is_padding, 0, p))

        by_p = _spread(data, chances, counts & is_open[:, None])
        by_p[items > data.sizes["item"]] = np.nan
    if (last := _last_checkpoint_before_the_end(data, (instances.start, j, k))) is not None:
        sizes = np.where(counts, np.abs(runs["regret"]), 0).max(
            axis=1, initial=np.finfo(float).tiny
        )

        def last_stretch(seeds: slice) -> np.ndarray:
            curve = read(data, "curve", instances, j, k, seeds)
            return (curve[..., -1:] - curve[..., last, None]) / sizes[:, None, None]

        by_curve = _spread(data, last_stretch, counts & (is_open & ~(by_p <= _ROUNDING))[:, None])
    spread = np.fmin(by_p, by_curve)
    return np.select([~is_open, spread <= _ROUNDING, np.isnan(spread)], ["", ALIKE, NOT_KEPT], "")


def _last_checkpoint_before_the_end(data: xr.Dataset, cell: tuple[int, int, int]) -> int | None:
    """Returns the place of that checkpoint, or None unless the dataset has it and the last too."""
    has_curve = "curve" in data and set(data["curve"].dims) - set(RUN) == {"checkpoint"}
    if not (has_curve and "rounds" in data.variables):
        return None
    rounds, horizon = cell_values(data, "rounds", cell), cell_values(data, "horizon", cell)
    earlier = np.flatnonzero(rounds < horizon)
    return int(earlier[-1]) if earlier.size and rounds[-1] == horizon else None


def _spread(data: xr.Dataset, values: Callable[[slice], np.ndarray], counts: np.ndarray) -> Any:
    """Returns how far each instance's counted runs differ in some values, or NaN if not known.

    `values` gives those of some seeds, as [instances, seeds, values]. Reading ends once all differ.
    """
    low, high, is_wanted = np.inf, -np.inf, counts.any(axis=1)
    spread = np.full(len(counts), np.nan)
    for seeds in seed_blocks(data, len(counts)):
        if (spread > _ROUNDING)[is_wanted].all():
            break
        block, is_counted = values(seeds), counts[:, seeds, None]
        low = np.minimum(low, block.min(axis=1, where=is_counted, initial=np.inf))  # type: ignore[assignment]
        high = np.maximum(high, block.max(axis=1, where=is_counted, initial=-np.inf))  # type: ignore[assignment]
        spread = np.max(high - low, axis=1)
    return np.where(is_wanted, spread, np.nan)
