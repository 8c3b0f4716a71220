"""Statistics of a sweep."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import caution
from jaxdg._src.report.measures import RATIO_REGRET, checked_ratio, ratio_regret
from jaxdg._src.report.runs import (
    cells,
    facts,
    marks,
    measures_in,
    parameter_names,
    seeds_asked_for,
    with_cell_dims,
)
from jaxdg._src.store.layout import CELL

QUANTILES = (5, 25, 50, 75, 95)
_DESCRIBING = (*CELL, "engine", "optimum", "optimum_source")


def summarize(
    data: xr.Dataset, confidence: float = 0.95, *, ratio: float | None = None
) -> pd.DataFrame:
    """Summarises a sweep, with one row for each instance, policy and horizon.

    Only finished runs count, and not those that `where` or a join has masked. A run that a concat
    has repeated, with the same `seed_root`, `seed_paired` and `seed`, counts once.

    Args:
        data: What `sweep` or `open_results` returned, or a selection from it.
        confidence: The level of the Student confidence intervals for the means.
        ratio: A share of the optimum, such as 1 - 1/e. It adds `ratio`, and the columns of
            `ratio_regret`, which is Σ ratio·f(A*) - f(A_t).

    Returns:
        A table with the cell, `engine`, `optimum`, `optimum_source`, `runs` (finished), `seeds`
        (asked for), the share of runs `committed`, and the share of items `stopped_early`. For
        each of `regret`, `half_regret`, `exploration` (Σ τ) and, if a function changes,
        `dynamic_regret`, it has the columns `_mean`, `_se`, `_ci_low`, `_ci_high`, `_q05`, `_q25`,
        `_q50`, `_q75`, `_q95` and `_flag`. The flag is "", "all runs equal" or "rests on a few
        runs". In those two cases a rare event may decide the expectation, so the error and the
        interval are NaN: use `expected_regret`. Then come `d`, `c`, `sigma`, and the parameters of
        the policies and of any `grid`. Last is `approximate`, which is "" or says what `leap` had
        to assume.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> table = dg.summarize(dg.sweep({"g": problem}, ["dg-etc", "rgl"], [1e9], seeds=100))
        >>> table["stopped_early"].tolist(), table["regret_flag"].tolist()
        ([1.0, 0.0], ['', 'all runs equal'])
    """
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    data, ratio = with_cell_dims(data), checked_ratio(ratio)
    parameters = parameter_names(data)
    known, rows = facts(data, [*_DESCRIBING, *parameters]), {}
    for cell, runs in cells(data):
        counts, row = runs["counts"], {name: known[name][cell] for name in _DESCRIBING}
        row |= {
            "runs": int(counts.sum()),
            "seeds": int(max(seeds_asked_for(data, cell), counts.sum())),
        }
        row["committed"] = _mean(runs["committed"][counts])
        items = np.minimum(known["d"][cell], data.sizes.get("item", 1))
        row["stopped_early"] = _mean(runs["stopped_early"][counts]) / items
        measured = {measure: runs[measure][counts] for measure in measures_in(data)}
        if ratio is not None:
            row["ratio"] = ratio
            measured[RATIO_REGRET] = ratio_regret(
                measured["regret"], measured["half_regret"], ratio
            )
        for measure, values in measured.items():
            statistics = _statistics(values, confidence)
            row |= {f"{measure}_{name}": value for name, value in statistics.items()}
        rows[cell] = row | {name: known[name][cell] for name in parameters}
        rows[cell]["approximate"] = marks(data, cell)
    return pd.DataFrame([rows[cell] for cell in sorted(rows)])


def _mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=float)) if values.size else np.nan


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Returns the mean and its standard error. Measured from the first run, nothing cancels."""
    shifted = values - (base := values[0] if values.size else 0.0)
    error = shifted.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    return base + _mean(shifted), error


def _statistics(values: np.ndarray, confidence: float) -> dict[str, Any]:
    """Returns one measure's mean, error, interval, quantiles and flag, by columns' suffixes."""
    values = values[~np.isnan(values)]
    (mean, error), flag = mean_and_error(values), caution(values)
    error = np.nan if flag else error
    reach = error * scipy.special.stdtrit(max(values.size - 1, 1), (1 + confidence) / 2)
    quantiles = np.percentile(values if values.size else [np.nan], QUANTILES, overwrite_input=True)
    result = {"mean": mean, "se": error, "ci_low": mean - reach, "ci_high": mean + reach}
    levels = {f"q{level:02}": x for level, x in zip(QUANTILES, quantiles, strict=True)}
    return result | levels | {"flag": flag}
