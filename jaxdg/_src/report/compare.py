"""Compares two policies, by a paired test where their runs can be matched."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import caution, differ, error_of_sum, interval, mean_and_error
from jaxdg._src.report import measures, ranks
from jaxdg._src.report.runs import (
    COUNTS,
    RUN_NAME,
    Runs,
    cells,
    has_rounded_roots,
    marks,
    with_cell_dims,
)
from jaxdg._src.report.summary import Row, mean_with_flag

_FEWEST_PAIRS = 2  # One pair gives no standard error.


def compare(
    data: xr.Dataset,
    a: str,
    b: str,
    *,
    measure: str = "regret",
    confidence: float = 0.95,
    pool: str | None = None,
) -> pd.DataFrame:
    """Tests whether two policies differ, in the mean and by ranks, on each instance and horizon.

    If the two share runs that were made with `paired=True` and one root seed, they get paired tests
    on the runs that both have, with a warning if that leaves any out. With under two such runs they
    get Welch's and Mann and Whitney's. The p-values are two-sided, and not corrected for their
    number.

    Args:
        data: A sweep.
        a: One policy's name.
        b: The other's.
        measure: Any that `summarize` takes. Runs where it is NaN are left out.
        confidence: The level of the interval.
        pool: "instance" takes each instance's mean as one observation, on the `instances` where
            both policies have one. Each horizon then gets one row, with a paired t-test and
            Wilcoxon's signed-rank test. `chance_less` is the share of instances on which a is less.

    Returns:
        A table with `instance`, `horizon`, `mean_a`, `mean_b`, their `difference` a - b, its `se`,
        `ci_low` and `ci_high`, `p_value`, `paired`, `runs` (the fewer of the two), `flag`,
        `chance_less`, `rank_p_value` and `approximate`.

        The flag is set where `summarize` flags either policy, or would flag the paired differences.
        The error, interval and p-value are then NaN, except where a few instances dominate.

        `chance_less` is the chance that a run of a is under an independent run of b, with a tie
        counted as half. Values that agree to 12 digits tie. `rank_p_value` tests whether the two
        have one law. It is exact if both samples are small, or if few runs differ from the rest.
        Otherwise it is from a normal law that allows for ties. Neither speaks of the means: a
        policy can win most runs, and lose more on average.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> data = dg.sweep(problem, ["dg-etc", "rgl"], 1e12, seeds=100)
        >>> row = dg.compare(data, "dg-etc", "rgl").iloc[0]
        >>> row["flag"], float(row["chance_less"]), bool(row["rank_p_value"] < 1e-9)
        ('all runs equal', 1.0, True)
    """
    data = with_cell_dims(data)
    is_pooled = measures.checked_pool(data, pool)
    measures.chosen(data, measure, None)
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    measures.require_kept(data, measure)
    names = list(map(str, data["policy"].values))
    both = [names.index(checks.one_of("policy", getattr(x, "name", x), names)) for x in (a, b)]
    if len(set(both)) == 1:
        raise ValueError("compare needs two different policies")
    ours, theirs = (cells(data, [j], named=not is_pooled, also=[measure]) for j in both)
    horizons, rows = data["horizon"].values, {}
    if is_pooled:
        means, runs = np.stack([_means(data, each, measure) for each in (ours, theirs)], axis=1)
        return pd.DataFrame(
            {"horizon": horizon}
            | _across_instances(means[..., k], runs[..., k], confidence)
            | {"approximate": marks(data, (slice(None), both, k))}
            for k, horizon in enumerate(horizons)
        )
    for ((i, _, k), of_a), (_, of_b) in zip(ours, theirs, strict=True):
        x, y, is_paired = samples(of_a, of_b, measure)
        rows[i, k] = {"instance": data["instance"].values[i], "horizon": horizons[k]}
        rows[i, k] |= difference_of(x, y, is_paired, confidence)
        rows[i, k] |= _rank_columns(*ranks.of_runs(x, y, is_paired))
        rows[i, k]["approximate"] = marks(data, (i, both, k))
    return pd.DataFrame([rows[cell] for cell in sorted(rows)])


def _means(data: xr.Dataset, each: Iterable[tuple[Any, Runs]], measure: str) -> np.ndarray:
    """Returns one policy's means, and their numbers of runs, as [2, instance, horizon]."""
    found = np.zeros((2, data.sizes["instance"], data.sizes["horizon"]))
    for (i, _, k), runs in each:
        values = runs[measure][_with_values(runs, measure)[COUNTS]]
        mean, _ = mean_and_error(values)
        found[:, i, k] = mean, values.size
    return found


def _across_instances(means: np.ndarray, runs: np.ndarray, confidence: float) -> Row:
    """Compares two policies from their means and numbers of runs, each [2, instance]."""
    has_both = (runs > 0).all(axis=0)
    x, y = means[:, has_both]
    row = difference_of(x, y, True, confidence, "instances")
    row["runs"] = int(runs[:, has_both].sum(axis=1).min())
    return {"instances": x.size} | row | _rank_columns(*ranks.of_instances(x, y))


def _rank_columns(chance_less: float, p_value: float) -> Row:
    return {"chance_less": chance_less, "rank_p_value": p_value}


def _with_values(runs: Runs, measure: str) -> Runs:
    """Returns a cell's runs, of which only those count that have a value for a measure."""
    return runs | {COUNTS: runs[COUNTS] & ~np.isnan(runs[measure])}


def samples(a: Runs, b: Runs, measure: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Returns two cells' values, and whether they are pairs. The runs need `named=True`."""
    a, b = _with_values(a, measure), _with_values(b, measure)
    shared = pairs(a, b)
    in_a, in_b = (a[COUNTS], b[COUNTS]) if shared is None else shared
    return a[measure][in_a], b[measure][in_b], shared is not None


def difference_of(
    x: np.ndarray, y: np.ndarray, is_paired: bool, confidence: float, noun: str = "runs"
) -> Row:
    """Tests whether two samples of "runs" or of "instances" differ in the mean."""
    (mean_a, error_a), (mean_b, error_b) = mean_and_error(x), mean_and_error(y)
    # Across instances, only the differences tell whether the test holds.
    is_each_judged = noun == "runs" or np.isinf(np.append(x, y)).any()
    of_either = (caution(x, noun) or caution(y, noun)) if is_each_judged else ""
    with np.errstate(invalid="ignore"):  # Both may be infinite.
        difference = mean_a - mean_b
        if is_paired:
            gaps = np.where(differ(x, y) | np.isinf(x), x - y, 0)
            (difference, error, flag), freedom = mean_with_flag(gaps, noun), x.size - 1.0
        else:
            sizes, flag = np.array([x.size, y.size]), ""
            error, freedom = error_of_sum(np.array([error_a, error_b]), sizes - 1)
    error = np.nan if of_either else error
    return {
        "mean_a": mean_a,
        "mean_b": mean_b,
        "difference": difference,
        **interval(difference, error, freedom, confidence),
        "p_value": 2 * scipy.special.stdtr(freedom, -abs(difference) / error),
        "paired": is_paired,
        "runs": min(x.size, y.size),
        "flag": of_either or flag,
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
    if len(in_a) < max(a[COUNTS].sum(), b[COUNTS].sum()):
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
    if all(np.array_equal(a[name], b[name]) for name in (*keys, COUNTS)):
        return (np.flatnonzero(a[COUNTS]),) * 2

    def named(runs: Runs) -> pd.DataFrame:
        table = pd.DataFrame({name: runs[name] for name in keys})[runs[COUNTS]]
        return table.assign(copy=table.groupby(keys, dropna=False).cumcount(), place=table.index)

    shared = pd.merge(named(a), named(b), on=[*keys, "copy"], suffixes=("_a", "_b"))
    return shared["place_a"].to_numpy(), shared["place_b"].to_numpy()
