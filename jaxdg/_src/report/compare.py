"""Compares two policies."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import caution
from jaxdg._src.report.pairing import pairs
from jaxdg._src.report.runs import MEASURES, Runs, cells, marks, with_cell_dims
from jaxdg._src.report.summary import mean_and_error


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
        measure: "regret", "half_regret" or "exploration".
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
    checks.one_of("measure", measure, MEASURES)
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
