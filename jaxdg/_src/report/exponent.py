"""The exponent with which a regret grows in the horizon."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import caution, error_of_sum, interval, mean_and_error
from jaxdg._src.base.text import counted, short_count
from jaxdg._src.report import measures
from jaxdg._src.report.runs import COUNTS, cells, marks, with_cell_dims
from jaxdg._src.report.summary import Row, mean_with_flag, summarize
from jaxdg._src.store.layout import CELL

SLOW, BENT = "no power: it grows ", "no power: the slope goes from"
LOGARITHMIC = f"{SLOW}as log T"
# Growth is logarithmic if the mean over log T varies by under `_FLAT` of itself. That shows nothing
# unless log T itself varies far more, so the first must be under this share of the last.
_FLAT, LOG_SPAN = 0.05, 0.88
# A slope has changed if it has surely moved by this share of itself. Between 1e8 and 1e12, that of
# log T moves by 18%, and that of T^(2/3)·(log T)^(1/3) by 0.4%.
_BEND, _BEND_LEVEL = 0.05, 0.01
_LEAST_BEND = 0.001  # For a slope near 0. Between 1e13 and 1e15, that of log T moves by 0.002.
_NAMED_INSTANCES = 3  # Of those left out. More would not fit in a table's cell.


class _Logs(NamedTuple):
    """The logarithms of some cells' means, with their errors. Each is [instances, horizons]."""

    values: np.ndarray
    errors: np.ndarray
    runs: np.ndarray

    def over_seeds(self, weights: np.ndarray) -> tuple[float, float]:
        """Returns the error and the degrees of freedom of a weighted sum, averaged over instances.

        Cells that differ in the horizon or the instance have independent runs.
        """
        return error_of_sum(self.errors * weights / len(self.errors), self.runs - 1)

    def over_instances(self, weights: np.ndarray) -> tuple[float, float]:
        """Returns the same from how much the weighted sum differs between the instances."""
        _, error = mean_and_error(self.values @ weights)
        return error, len(self.values) - 1


def fit_exponent(
    data: xr.Dataset,
    *,
    since: float | None = None,
    pool: str | None = None,
    measure: str = "regret",
    confidence: float = 0.95,
    ratio: float | None = None,
) -> pd.DataFrame:
    """Fits the least-squares slope of log mean regret on log T, for each instance and policy.

    Args:
        data: A sweep with two horizons or more.
        since: The least horizon to use. By default all are used.
        pool: "instance" fits a slope on each instance, and gives their mean for each policy. The
            interval is then Student's over those slopes. Otherwise it is over the seeds, by the
            delta method.
        measure: Any that `summarize` takes.
        confidence: The level of the interval.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.

    Returns:
        A table with `instance` (or, if pooled, the number of `instances`), `policy`, `exponent`,
        its `se`, `ci_low` and `ci_high`, the `first_horizon`, `last_horizon` and number of
        `horizons` used, `flag`, `endings`, `left_out` and `approximate`.

        `flag` starts with "no power" if the mean rises no faster than log T, or if the slope
        changes by over 5% of itself at the 1% level. The exponent is then only an average over
        these horizons. It also has any flag that `summarize` gives those cells or, if pooled, would
        give the slopes. If all are equal there is no interval.

        `endings` is set if `summarize` sets it at any of the horizons. The interval then holds only
        for the endings that the runs met, and a rare wrong commit may move the exponent far more.

        `left_out` names the horizons with no positive mean, which has no logarithm. A pooled fit
        keeps its slopes comparable: it leaves out an instance that lacks one that others have.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "rgl", [1e8, 1e10, 1e12], seeds=8)
        >>> dg.fit_exponent(data)["exponent"].round(2).item()
        0.68
    """
    data = with_cell_dims(data)
    is_pooled = measures.checked_pool(data, pool)
    measures.chosen(data, measure, ratio)
    measures.require_kept(data, measure)
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    since = 1 if since is None else checks.real("since", since, 0)
    data = data.isel(horizon=np.flatnonzero(data["horizon"].values >= since)).sortby("horizon")
    horizons = data["horizon"].values
    if not data.get_index("horizon").is_unique:
        raise ValueError("a horizon occurs twice: join such sweeps along seed, and not horizon")
    if len(horizons) < 2:
        raise ValueError(
            f"a slope needs two horizons, but from T = {since:g} the sweep has {len(horizons)}"
        )
    each = _means(data, measure, ratio)
    endings = _endings(data, measure, pool)
    instances, rows = data["instance"].values, []
    groups = [slice(None)] if is_pooled else [slice(i, i + 1) for i in range(len(instances))]
    for group in groups:
        for j, policy in enumerate(data["policy"].values):
            own = {column: x[group, j] for column, x in each.items()}
            used, at, left_out = _usable(own["mean"], instances[group], horizons)
            row: Row = (
                {"instances": int(used.sum())} if is_pooled else {"instance": instances[group][0]}
            )
            own = {column: x[np.ix_(used, at)] for column, x in own.items()}
            row |= {"policy": policy} | _fit(own, horizons[at], is_pooled, confidence)
            assumed = marks(data, (np.arange(len(instances))[group][used], j, np.flatnonzero(at)))
            row["endings"] = min(
                set(endings[0 if is_pooled else group.start, j, at]) - {""}, default=""
            )
            if lacking := int(own["lacking"].sum()):
                left_out = "; ".join(
                    filter(None, [left_out, f"{counted(lacking, 'run')} with no value"])
                )
            rows.append(row | {"left_out": left_out, "approximate": assumed})
    return pd.DataFrame(rows)


def _means(data: xr.Dataset, measure: str, ratio: float | None) -> dict[str, np.ndarray]:
    """Returns each cell's mean, se and flag, its runs with a value, and those lacking one.

    Each is [instance, policy, horizon].
    A summary would not do, as it has no error where it has a flag.
    """
    shape = [data.sizes[dim] for dim in CELL]
    means, errors, counts, lacking = np.zeros((4, *shape))
    flags = np.full(shape, "", object)
    for cell, runs in cells(data, also=[measure] if ratio is None else ["half_regret"]):
        values = runs[measure]
        if ratio is not None:
            values = measures.ratio_regret(values, runs["half_regret"], ratio)
        values = values[runs[COUNTS] & ~np.isnan(values)]
        lacking[cell] = runs[COUNTS].sum() - values.size
        means[cell], errors[cell] = mean_and_error(values)
        counts[cell], flags[cell] = values.size, caution(values)
    errors[flags == "all runs equal"] = 0  # What is left is rounding.
    return {"mean": means, "se": errors, "runs": counts, "flag": flags, "lacking": lacking}


def _endings(data: xr.Dataset, measure: str, pool: str | None) -> np.ndarray:
    """Returns a summary's `endings` as [instance, policy, horizon], with one instance if pooled."""
    shape = [1 if pool and dim == "instance" else data.sizes[dim] for dim in CELL]
    if measure not in measures.REGRETS or 0 in shape:
        return np.full(shape, "")
    return summarize(data, measure="regret", pool=pool)["endings"].to_numpy().reshape(shape)


def _usable(
    means: np.ndarray, instances: np.ndarray, horizons: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Returns which instances and horizons of some means can be fitted, and what is left out."""
    is_positive = (means > 0) & np.isfinite(means)
    at = is_positive.any(axis=0)
    used, has_runs = is_positive[:, at].all(axis=1) & at.any(), ~np.isnan(means).all(axis=0)
    reasons = {"no run with a value": ~has_runs, "no positive, finite mean": has_runs & ~at}
    left_out = [
        f"T = {', '.join(map(short_count, horizons[where]))}: {reason}"
        for reason, where in reasons.items()
        if where.any()
    ]
    if at.any() and (others := [repr(str(name)) for name in instances[~used]]):
        named = ", ".join(others[:_NAMED_INSTANCES]) + (", …" if others[_NAMED_INSTANCES:] else "")
        left_out.append(
            f"{counted(len(others), 'instance')} ({named}): no positive mean at some horizon"
        )
    return used, at, "; ".join(left_out)


def _fit(of_cells: dict[str, Any], horizons: np.ndarray, is_pooled: bool, confidence: float) -> Row:
    """Fits one slope to some cells, whose mean, se, runs and flag are [instances, horizons]."""
    first, last = horizons[[0, -1]] if horizons.size else (np.nan, np.nan)
    span = {"first_horizon": first, "last_horizon": last, "horizons": horizons.size}
    if horizons.size < 2 or not of_cells["mean"].size:
        nothing = dict.fromkeys(("exponent", "se", "ci_low", "ci_high"), np.nan)
        return nothing | span | {"flag": "too little is left to fit"}
    logs = _Logs(np.log(of_cells["mean"]), of_cells["se"] / of_cells["mean"], of_cells["runs"])
    x = np.log(horizons.astype(float))
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    slopes = (logs.values - logs.values[:, :1]) @ weights
    if is_pooled:
        (slope, error, flag), freedom = mean_with_flag(slopes, "instances"), len(slopes) - 1.0
        flags = [flag]
    else:
        slope, (error, freedom) = slopes.item(), logs.over_seeds(weights)
        flags = _distinct(of_cells["flag"].ravel())
    flag = "; ".join(filter(None, [_shape_of_growth(logs, x), *flags]))
    found = interval(slope, error or np.nan, freedom, confidence)
    return {"exponent": slope} | found | span | {"flag": flag}


def _distinct(flags: np.ndarray) -> list[str]:
    """Returns each of some horizons' flags once, and says if it is not that of them all."""
    return [x if (flags == x).all() else f"{x} at some horizons" for x in sorted(set(flags) - {""})]


def _shape_of_growth(logs: _Logs, x: np.ndarray) -> str:
    """Says why the growth over these values of log T is not shown to be a power, or returns ""."""
    y = logs.values.mean(axis=0)
    if 0 < x[0] <= LOG_SPAN * x[-1]:
        if np.ptp(y - np.log(x)) < _FLAT:
            return LOGARITHMIC
        if _FLAT < y[-1] - y[0] < np.log(x[-1] / x[0]):  # As a + b·log T does.
            return f"{SLOW}more slowly than log T"
    if len(x) == 2:
        return "two horizons cannot show whether it is a power"
    level, place = _BEND_LEVEL / (len(x) - 2), np.eye(len(x))
    surest, flag = 0.0, ""
    for k in range(1, len(x) - 1):  # Each is a place where the slope may change.
        early = (place[k] - place[0]) / (x[k] - x[0])
        late = (place[-1] - place[k]) / (x[-1] - x[k])
        before, after = y @ early, y @ late
        doubts = [
            error and error * scipy.special.stdtrit(freedom, 1 - level / 2)
            for error, freedom in (logs.over_seeds(late - early), logs.over_instances(late - early))
        ]
        if np.isnan(doubt := np.fmin.reduce(doubts)):
            return "one run for each horizon cannot show whether it is a power"
        allowed = max(_BEND * max(abs(before), abs(after)), _LEAST_BEND)
        if (excess := abs(after - before) - doubt - allowed) > surest:
            surest, flag = excess, f"{BENT} {before:.3g} to {after:.3g} at T = {np.exp(x[k]):.3g}"
    return flag
