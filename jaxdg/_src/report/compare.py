"""Compares two policies, by a paired test where their runs can be matched."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import caution
from jaxdg._src.report.runs import (
    RUN_NAME,
    Runs,
    cells,
    has_rounded_roots,
    marks,
    measures_in,
    with_cell_dims,
)
from jaxdg._src.report.summary import mean_and_error

_FEWEST_PAIRS = 2  # One pair gives no standard error.


def compare(
    data: xr.Dataset, a: str, b: str, *, measure: str = "regret", confidence: float = 0.95
) -> pd.DataFrame:
    """Tests whether two policies differ in the mean, on each instance and horizon.

    If the two share runs that were made with `paired=True` and one root seed, they get a paired
    t-test on the runs that both have, with a warning if that leaves any out. Otherwise they get
    Welch's. The p-values are two-sided, and not corrected for their number.

    Args:
        data: A sweep.
        a: One policy's name.
        b: The other's.
        measure: "regret", "half_regret", "exploration" or, if a function changes, "dynamic_regret".
        confidence: The level of the interval.

    Returns:
        A table with `instance`, `horizon`, `mean_a`, `mean_b`, their `difference` a - b, its `se`,
        `ci_low` and `ci_high`, `p_value`, `paired`, `runs` (the fewer of the two), `flag` and
        `approximate`. The flag is set where `summarize` flags either policy, or would flag the
        paired differences. The error, interval and p-value are then NaN.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> data = dg.sweep(problem, ["settled-dg-etc", "dg-etc"], 1e9, seeds=100, paired=True)
        >>> row = dg.compare(data, "settled-dg-etc", "dg-etc").iloc[0]
        >>> bool(row["ci_high"] < 0 and row["p_value"] < 1e-9)
        True
    """
    checks.one_of("measure", measure, measures_in(data))
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    data, rows = with_cell_dims(data), {}
    if measure == "exploration" and "tau" not in data:
        raise ValueError("this sweep did not keep tau, so it has no exploration")
    names = list(map(str, data["policy"].values))
    first, second = (
        names.index(checks.one_of("policy", getattr(x, "name", x), names)) for x in (a, b)
    )
    if first == second:
        raise ValueError("compare needs two different policies")
    for ((i, _, k), ours), (_, theirs) in zip(
        cells(data, [first], named=True), cells(data, [second], named=True), strict=True
    ):
        rows[i, k] = {"instance": data["instance"].values[i], "horizon": data["horizon"].values[k]}
        rows[i, k] |= difference_of(ours, theirs, measure, confidence)
        rows[i, k]["approximate"] = marks(data, (i, [first, second], k))
    return pd.DataFrame([rows[cell] for cell in sorted(rows)])


def difference_of(a: Runs, b: Runs, measure: str, confidence: float) -> dict[str, Any]:
    """Compares two cells, whose runs were read with `named=True`."""
    shared = pairs(a, b)
    is_paired = shared is not None
    in_a, in_b = (a["counts"], b["counts"]) if shared is None else shared
    x, y = a[measure][in_a], b[measure][in_b]
    (mean_a, error_a), (mean_b, error_b) = mean_and_error(x), mean_and_error(y)
    runs, flag = min(x.size, y.size), caution(x) or caution(y)
    if is_paired:
        (difference, error), freedom, flag = mean_and_error(x - y), runs - 1, flag or caution(x - y)
    else:
        difference, error = mean_a - mean_b, np.hypot(error_a, error_b)
        with np.errstate(all="ignore"):
            shares = np.array([error_a, error_b]) / error
            freedom = 1 / np.sum(shares**4 / np.array([x.size - 1, y.size - 1]))
    error = np.nan if flag else error
    reach = error * scipy.special.stdtrit(freedom, (1 + confidence) / 2)
    return {
        "mean_a": mean_a,
        "mean_b": mean_b,
        "difference": difference,
        "se": error,
        "ci_low": difference - reach,
        "ci_high": difference + reach,
        "p_value": 2 * scipy.special.stdtr(freedom, -abs(difference) / error),
        "paired": is_paired,
        "runs": runs,
        "flag": flag,
    }


def pairs(a: Runs, b: Runs) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns where each cell has the runs for a paired test, or None if the test does not apply.

    Runs match if their root seed, pairing and number agree. Some matches must come from a paired
    sweep. Any others are independent runs, on which the paired test is valid too.
    """
    if not a["seed_paired"].any():
        return None
    in_a, in_b = _matches(a, b)
    if len(in_a) < _FEWEST_PAIRS or not a["seed_paired"][in_a].any():
        return None
    if len(in_a) < max(a["counts"].sum(), b["counts"].sum()):
        warnings.warn(
            "the paired test leaves out the runs that only one of the two policies has, so its "
            "means may differ from the summary's",
            stacklevel=2,
        )
    if has_rounded_roots(a):
        warnings.warn(
            "the join has rounded the root seeds, which are over 2^53, so runs that are compared "
            "as pairs may come from different root seeds",
            stacklevel=2,
        )
    return in_a, in_b


def _matches(a: Runs, b: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Returns where two cells have the runs that both count, in the same order."""
    keys = [name for name in RUN_NAME if name in a]
    if all(np.array_equal(a[name], b[name]) for name in (*keys, "counts")):
        return (np.flatnonzero(a["counts"]),) * 2

    def named(runs: Runs) -> pd.DataFrame:
        table = pd.DataFrame({name: runs[name] for name in keys})[runs["counts"]]
        return table.assign(copy=table.groupby(keys, dropna=False).cumcount(), place=table.index)

    shared = pd.merge(named(a), named(b), on=[*keys, "copy"], suffixes=("_a", "_b"))
    return shared["place_a"].to_numpy(), shared["place_b"].to_numpy()
