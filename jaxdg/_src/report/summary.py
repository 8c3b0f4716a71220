"""Statistics of a sweep: of each cell's runs, or of its instances' means."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.statistics import are_equal, caution, interval, mean_and_error
from jaxdg._src.report import measures, unseen
from jaxdg._src.report.measures import RATIO_REGRET
from jaxdg._src.report.runs import (
    COUNTS,
    Runs,
    cell_blocks,
    facts,
    marks,
    never_committing,
    parameter_names,
    read_runs,
    seeds_asked_for,
    with_cell_dims,
)
from jaxdg._src.store.layout import CELL, MARK_SEPARATOR

QUANTILES = (5, 25, 50, 75, 95)
_DESCRIBING = (*CELL, "engine", "optimum", "optimum_source")

Row = dict[str, Any]


def summarize(
    data: xr.Dataset,
    confidence: float = 0.95,
    *,
    ratio: float | None = None,
    measure: str | None = None,
    pool: str | None = None,
) -> pd.DataFrame:
    """Summarises a sweep, with one row for each instance, policy and horizon.

    Only finished runs count, and not those that `where` or a join has masked. A run that a concat
    has repeated, with the same `seed_root`, `seed_paired`, `seed` and engine, counts once.

    Args:
        data: What `sweep` or `open_results` returned, or a selection from it.
        confidence: The level of the Student confidence intervals, and of `regret_unseen`.
        ratio: A share of the optimum, such as 1 - 1/e. It adds `ratio`, and the columns of
            `ratio_regret`, which is Σ ratio·f(A*) - f(A_t).
        measure: The only one to summarise. By default they are `regret`, `half_regret`,
            `exploration` (Σ τ), any `dynamic_regret`, the policies' own quantities, and each
            variable that you have added with one number for each run.
        pool: "instance" takes each instance's mean as one observation, and gives one row for each
            policy and horizon. `instances` then counts those with runs, `runs` and `seeds` are
            totals, and a parameter that differs between instances is left out.

    Returns:
        A table with these columns.

        - The cell, `engine`, `optimum`, `optimum_source`, `runs` (finished), `seeds` (asked for),
          the share of runs `committed`, and the share of items `stopped_early`.
        - For each measure, `_mean`, `_se`, `_ci_low`, `_ci_high`, `_q05`, `_q25`, `_q50`, `_q75`,
          `_q95` and `_flag`. The flag is "", "all runs equal", "rests on a few runs" or "some runs
          infinite". A rare event may then decide the expectation, so the error and the interval
          are NaN: use `expected_regret`. A pooled mean that "rests on a few instances" keeps them.
          A measure of your own leaves out runs where it is NaN, and its `_runs` counts the rest.
          If pooled, its `_instances` counts those that have a value.
        - `regret_unseen`, the most that outcomes too rare for these runs to meet could add to the
          regret. `seeds_to_settle` seeds would bring that to 1% of the mean. With fewer, `endings`
          is "all alike" if a committing policy's runs all ended so, and the error then holds only
          for that ending. It is "not kept" if the sweep kept too little to tell.
        - `d`, `c`, `sigma`, and the parameters of the policies and of any `grid`.
        - `approximate`, which is "" or says what `leap` had to assume.

    Notes:
        With n runs, outcomes that none met have a chance under 1 - (1 - confidence)^(1/n), and each
        loses at most T times the optimum. `regret_unseen` is that product. Runs end "all alike" if
        they have the same p, or lose the same after the last checkpoint before T.

        If a join has dropped `seed_root`, or runs that seem repeated have different results, every
        run counts and it warns. If it has dropped `seed_paired`, as `combine_first` does, the
        attribute `paired` stands in, with a warning.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> table = dg.summarize(dg.sweep({"g": problem}, ["dg-etc", "rgl"], [1e9], seeds=100))
        >>> table["stopped_early"].tolist(), table["regret_flag"].tolist()
        ([1.0, 0.0], ['', 'all runs equal'])
    """
    confidence = checks.real("confidence", confidence, 0, 1, above=True)
    data, ratio = with_cell_dims(data), measures.checked_ratio(ratio)
    is_pooled = measures.checked_pool(data, pool)
    names = (*measures.standard_measures(data), *measures.own_measures(data))
    if measure is not None:
        measures.chosen(data, measure, ratio)
        names = (measure,)
    rows = _cell_rows(data, names, confidence, ratio)
    if not is_pooled:
        table = pd.DataFrame([rows[cell] for cell in sorted(rows)])
        return _without_settled_endings(table, 1)
    names = names if ratio is None else tuple(dict.fromkeys((*names, RATIO_REGRET)))
    instances = range(data.sizes["instance"])
    groups = [
        pd.DataFrame([rows[i, j, k] for i in instances])
        for j, k in np.ndindex(data.sizes["policy"], data.sizes["horizon"])
    ]
    shared = [x for x in parameter_names(data) if all(own[x].nunique(False) == 1 for own in groups)]
    table = pd.DataFrame([_pooled_row(group, names, shared, confidence) for group in groups])
    return _without_settled_endings(table, table.get("instances"))


def _cell_rows(
    data: xr.Dataset, names: Sequence[str], confidence: float, ratio: float | None
) -> dict[tuple[int, int, int], Row]:
    """Returns each cell's row, by the cell's index."""
    parameters, own = parameter_names(data), [x for x in names if measures.is_own(data, x)]
    known, rows = facts(data, [*_DESCRIBING, *parameters]), {}
    wanted = [*names, "committed", "stopped_early", *([] if ratio is None else ["half_regret"])]
    can_commit = ~np.isin(data["policy"].values, list(never_committing(data)))
    for instances, j, k in cell_blocks(data):
        block, d = read_runs(data, instances, j, k, also=wanted), known["d"][instances, j, k]
        endings = np.full(len(d), "")
        if "regret" in names and can_commit[j]:
            endings = unseen.endings(data, instances, j, k, block, d)
        for offset, i in enumerate(range(instances.start, instances.stop)):
            cell, counts = (i, j, k), block[COUNTS][offset]
            runs = {name: x[offset][counts] for name, x in block.items()}
            row = {name: known[name][cell] for name in _DESCRIBING}
            row["runs"] = int(counts.sum())
            row["seeds"] = int(max(seeds_asked_for(data, cell), counts.sum()))
            row["committed"] = _mean(runs["committed"])
            items = np.minimum(d[offset], data.sizes.get("item", 1))
            row["stopped_early"] = _mean(runs["stopped_early"]) / items
            row |= _measured(runs, names, own, confidence, ratio)
            if "regret" in names:
                most = unseen.most_unseen(row["runs"], _worst_regret(row), confidence)
                row |= _unseen_columns(row, most, str(endings[offset]), confidence)
            rows[cell] = row | {name: known[name][cell] for name in parameters}
            rows[cell]["approximate"] = marks(data, cell)
    return rows


def _measured(
    runs: Runs, names: Sequence[str], own: Sequence[str], confidence: float, ratio: float | None
) -> Row:
    """Returns the columns of some measures, from the runs that count in one cell."""
    row, values = {}, {name: runs[name] for name in names}
    if ratio is not None:
        row["ratio"] = ratio
        values[RATIO_REGRET] = measures.ratio_regret(runs["regret"], runs["half_regret"], ratio)
    for name, x in values.items():
        row |= _statistics(name, x, confidence, "runs")
        if name in own:
            row[f"{name}_runs"] = int(np.sum(~np.isnan(x)))
    return row


def _pooled_row(
    cells: pd.DataFrame, names: Sequence[str], parameters: Sequence[str], confidence: float
) -> Row:
    """Returns the row of one policy and horizon, from those of its instances."""
    first, played = cells.iloc[0], cells[cells["runs"] > 0]
    row = {
        "policy": first["policy"],
        "horizon": first["horizon"],
        "instances": len(played),
        "engine": _listed(played["engine"], ", "),
        "optimum": played["optimum"].mean(),
        "optimum_source": _listed(played["optimum_source"], ", "),
    }
    row |= {name: cells[name].sum() for name in ("runs", "seeds")}
    row |= {name: played[name].mean() for name in ("committed", "stopped_early")}
    row |= {"ratio": first["ratio"]} if RATIO_REGRET in names and "ratio" in first else {}
    for name in names:
        row |= _statistics(name, played[f"{name}_mean"].to_numpy(float), confidence, "instances")
        if f"{name}_runs" in cells:
            row[f"{name}_runs"] = cells[f"{name}_runs"].sum()
            row[f"{name}_instances"] = (cells[f"{name}_runs"] > 0).sum()
    if "regret" in names:
        each = set(played["endings"])
        endings = "" if "" in each or not each else unseen.NOT_KEPT if len(each) > 1 else each.pop()
        row |= _unseen_columns(row, played["regret_unseen"].mean(), endings, confidence)
    row |= {name: first[name] for name in parameters if name not in row}
    return row | {"approximate": _listed(cells["approximate"], MARK_SEPARATOR)}


def _listed(texts: pd.Series, separator: str) -> str:
    """Joins the different entries of some lists that are written with a separator."""
    entries = {x for text in texts if isinstance(text, str) for x in text.split(separator)}
    return separator.join(sorted(entries - {""}))


def _worst_regret(row: Row) -> float:
    """Returns the regret of a run that earns nothing. A horizon of 0 stands for an unknown one."""
    return row["horizon"] * row["optimum"] if row["horizon"] else np.nan


def _unseen_columns(row: Row, most: float, endings: str, confidence: float) -> Row:
    """Returns the columns that say what a row's runs cannot show."""
    seeds = unseen.seeds_to_settle(row["regret_mean"], _worst_regret(row), confidence)
    return {"regret_unseen": most, "seeds_to_settle": seeds, "endings": endings}


def _without_settled_endings(table: pd.DataFrame, instances: Any) -> pd.DataFrame:
    """Clears `endings` in the rows that have so many runs that no other ending could matter."""
    if "endings" in table:
        table.loc[table["runs"] >= instances * table["seeds_to_settle"], "endings"] = ""
    return table


def _mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=float)) if values.size else np.nan


def mean_with_flag(values: np.ndarray, noun: str) -> tuple[float, float, str]:
    """Returns the mean of some "runs" or "instances", its error if one is given, and its flag.

    A few runs that dominate are a glimpse of rare events, whose chance is then hardly known. But
    instances differ widely as a rule, and the interval is at its widest where a few dominate.
    """
    (mean, error), flag = mean_and_error(values), caution(values, noun)
    has_no_error = flag and (noun == "runs" or np.isnan(error) or are_equal(values))
    return mean, np.nan if has_no_error else error, flag


def _statistics(measure: str, values: np.ndarray, confidence: float, noun: str) -> Row:
    """Returns one measure's mean, error, interval, quantiles and flag, by their columns' names."""
    values = values[~np.isnan(values)]
    mean, error, flag = mean_with_flag(values, noun)
    method: Any = "nearest" if np.isinf(values).any() else "linear"
    quantiles = np.percentile(
        values if values.size else [np.nan], QUANTILES, method=method, overwrite_input=True
    )
    found = {"mean": mean} | interval(mean, error, max(values.size - 1, 1), confidence)
    found |= {f"q{level:02}": x for level, x in zip(QUANTILES, quantiles, strict=True)}
    return {f"{measure}_{name}": x for name, x in (found | {"flag": flag}).items()}
