"""A sweep as a LaTeX table."""

import math
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.report import measures, unseen
from jaxdg._src.report.compare import difference_of, samples
from jaxdg._src.report.latex_text import escaped, warn_of_unknown_letters
from jaxdg._src.report.runs import COUNTS, Runs, is_unfinished, read_runs, with_cell_dims
from jaxdg._src.report.summary import Row, summarize
from jaxdg._src.store.layout import CELL, DYNAMIC_REGRET

_LEVEL = 0.05
_MOST_DIGITS = 15  # A float holds no more.
_WRITTEN_OUT = 1e4  # A smaller count is shorter without a power of ten.
_FEW_SIGN, _ALIKE_SIGN = r"{}^\P", r"{}^\S"
# Each note, after the sign in a cell that calls for it.
_NOTES = {
    r"\mathbf": r"Bold: the least mean in its row, where that is significant at 5\%.",
    "dagger": r"${}^\dagger$ No error is given: all runs are equal, or a few dominate the mean.",
    _FEW_SIGN: f"${_FEW_SIGN}$ A few instances dominate the mean, so its error is rough.",
    "^*": r"${}^*$ Approximate: the simulation relied on an assumption that it could not verify.",
}
_SMALL_ERRORS = "A standard error under half the last digit is left out."
_HIDDEN_LEAD = "Where a bold mean reads the same as another, they differ in later digits."
_GREEDY = "Offline greedy's value stands for the optimum where that was asked for."
_UNFINISHED = "The sweep is unfinished: only its finished runs are counted."


def latex_table(
    data: xr.Dataset,
    *,
    measure: str = "regret",
    digits: int = 3,
    ratio: float | None = None,
    pool: str | None = None,
) -> str:
    """Returns a `booktabs` tabular of means ± standard errors, with a column for each policy.

    The least mean in a row is bold if it is under each of the others at the 5% level. A mean that
    `summarize` gives no error gets a dagger, one whose runs all ended alike a §, and an approximate
    one a star. Names are escaped, and Greek letters are set as mathematics.

    Args:
        data: A sweep.
        measure: Any that `summarize` takes.
        digits: The significant digits of a mean. An error that rounds to 0 there is left out.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.
        pool: "instance" takes each instance's mean as one observation, with a row for each horizon.

    Notes:
        A mean with a dagger is never bold, as a rare loss could raise it without limit. But another
        policy can beat it. If its n runs all lose at least x, its expectation is at least
        x·0.025^(1/n) with 97.5% confidence, and the other's interval must lie under that. That
        needs regrets that are never negative, so it is not used against a greedy optimum.

        A table or a figure says so if the sweep is unfinished, by its `status` or by `done`.

    Example:
        >>> data = dg.sweep({"one_item": dg.Problem(dg.Table([0, 1]))}, "rgl", 1e6, seeds=4)
        >>> print(dg.latex_table(data).splitlines()[4])
        one\\_item & $10^{6}$ & $4.42 \\times 10^{4}\\,{}^\\dagger\\,{}^\\S$ \\\\
    """
    data = with_cell_dims(data)
    is_pooled = measures.checked_pool(data, pool)
    measure = measures.chosen(data, measure, ratio)
    digits = checks.count("digits", digits, 1, _MOST_DIGITS)
    shape = [data.sizes[dim] for dim in CELL]
    only = None if measure in measures.REGRETS else measure
    each = np.reshape(summarize(data, ratio=ratio, measure=only).to_dict("records"), shape)  # type: ignore[call-overload]
    summary, heads = each, ["Instance", "$T$"]
    if is_pooled:
        pooled = summarize(data, ratio=ratio, measure=only, pool=pool).to_dict("records")
        summary, heads = np.reshape(pooled, (1, *each[0].shape)), ["$T$"]  # type: ignore[call-overload]
    alignment = ("r" if is_pooled else "lr") + "r" * data.sizes["policy"]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    lines += [_row([*heads, *map(escaped, data["policy"].values)]), r"\midrule"]
    numbers, hides_an_error, hides_a_lead = "", False, False
    for i, k in np.ndindex(len(summary), data.sizes["horizon"]):
        row = summary[i, :, k]
        if (best := _least(row, measure)) is not None and not (
            _wins_across_instances(each[..., k], best, measure)
            if is_pooled
            else _wins_on_instance(data, (i, best, k), row, measure)
        ):
            best = None
        cells = [_cell(own, measure, digits, is_best=j == best) for j, own in enumerate(row)]
        names = [] if is_pooled else [escaped(data["instance"].values[i])]
        lines.append(_row([*names, _horizon(int(data["horizon"].values[k])), *cells]))
        numbers += "".join(cells)
        shown = [f"{own[f'{measure}_mean']:.{digits - 1}e}" for own in row]
        hides_a_lead |= best is not None and shown.count(shown[best]) > 1
        for own, cell in zip(row, cells, strict=True):
            hides_an_error |= own[f"{measure}_se"] > 0 and r"\pm" not in cell
    lines.append(r"\bottomrule")
    notes = [note for sign, note in _NOTES.items() if sign in numbers]
    notes += ([_HIDDEN_LEAD] if hides_a_lead else []) + ([_SMALL_ERRORS] if hides_an_error else [])
    notes = _about_the_numbers(list(summary.flat), measure, ratio) + notes
    notes += _about_endings(list(summary.flat)) if _ALIKE_SIGN in numbers else []
    for note in notes + ([_UNFINISHED] if is_unfinished(data) else []):
        lines.append(_row([rf"\multicolumn{{{len(alignment)}}}{{l}}{{\footnotesize {note}}}"]))
    text = "\n".join([*lines, r"\end{tabular}", ""])
    warn_of_unknown_letters(text)
    return text


def _about_the_numbers(rows: list[Row], measure: str, ratio: float | None) -> list[str]:
    """Returns the notes that say what a table's means are of."""
    notes = [] if ratio is None else [f"Regret is against {ratio:.6g} of the optimum."]
    if measure in measures.REGRETS and any("greedy" in str(x["optimum_source"]) for x in rows):
        notes.append(_GREEDY)
    if counts := [
        n for row in rows if (n := row.get(f"{measure}_instances", row.get("instances")))
    ]:
        count = " to ".join(f"{x:,}" for x in sorted({min(counts), max(counts)}))
        notes.append(f"Means and errors are over the means of {count} instances.")
    if any(0 < row.get(f"{measure}_runs", 0) < row["runs"] for row in rows):
        notes.append("Runs that have no value are left out.")
    return notes


def _about_endings(rows: list[Row]) -> list[str]:
    """Returns the notes on the cells whose runs all ended alike, or may have."""
    marked = [row for row in rows if row["endings"]]
    is_known = all(row["endings"] == unseen.ALIKE for row in marked)
    did = "All runs ended alike" if is_known else "All runs may have ended alike"
    seeds = unseen.in_words([row["seeds_to_settle"] for row in marked], _count)
    return [
        f"${_ALIKE_SIGN}$ {did}, so the error holds only for that ending.",
        seeds.replace("%", r"\%"),
    ]


def _count(number: float) -> str:
    """Writes a large count to two digits, as mathematics."""
    mantissa, exponent = f"{number:.1e}".split("e")
    return (
        f"{number:.0f}" if number < _WRITTEN_OUT else rf"${mantissa} \times 10^{{{int(exponent)}}}$"
    )


def _least(row: Any, measure: str) -> int | None:
    """Returns the policy with the least mean, or None unless there are several and each has one."""
    means = np.array([own[f"{measure}_mean"] for own in row])
    return None if len(row) < 2 or np.isnan(means).any() else int(means.argmin())


def _wins_across_instances(cells: np.ndarray, best: int, measure: str) -> bool:
    """Tells whether a policy's mean is significantly the least, from rows [instance, policy]."""
    means = np.vectorize(lambda row: row[f"{measure}_mean"], [float])(cells)
    for other in np.delete(np.arange(means.shape[1]), best):
        x, y = means[~np.isnan(means[:, [best, other]]).any(axis=1)].T[[best, other]]
        if not difference_of(x, y, True, 1 - _LEVEL, "instances")["ci_high"] < 0:
            return False
    return True


def _wins_on_instance(data: xr.Dataset, cell: tuple[int, ...], row: Any, measure: str) -> bool:
    """Tells whether a cell's mean is significantly less than that of each other policy."""
    i, best, k = cell
    if row[best][f"{measure}_flag"]:
        return False
    has_floor = measures.source_of(data, measure) == "tau"
    if measure in measures.REGRETS:  # The one that is chosen here is never negative.
        is_dynamic = not np.isnan(row[best].get(f"{DYNAMIC_REGRET}_mean", np.nan))
        measure = DYNAMIC_REGRET if is_dynamic else "regret"
        has_floor = row[best]["optimum_source"] != "greedy"

    def runs(j: int) -> Runs:
        of_one_instance = read_runs(data, slice(i, i + 1), j, k, named=True, also=[measure])
        return {name: x for name, (x,) in of_one_instance.items()}

    ours = runs(best)
    for theirs in (runs(j) for j in range(len(row)) if j != best):
        test = difference_of(*samples(ours, theirs, measure), 1 - _LEVEL)
        bound = _least_mean(theirs[measure][theirs[COUNTS]]) if has_floor else -math.inf
        if not (test["ci_high"] < 0 or (test["flag"] and row[best][f"{measure}_ci_high"] < bound)):
            return False
    return True


def _least_mean(values: np.ndarray) -> float:
    """Returns a lower confidence bound for a mean whose standard error cannot be trusted.

    A rare event can raise such a mean without limit, but cannot lower it much, as no run is under
    0. If n runs are all at least x, that has a chance of at least level^(1/n).
    """
    least = values.min()
    return least * (_LEVEL / 2) ** (1 / values.size) if least > 0 else -math.inf


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _horizon(horizon: int) -> str:
    exponent = len(str(horizon)) - 1
    return f"$10^{{{exponent}}}$" if horizon == 10**exponent and exponent > 2 else f"${horizon}$"


def _cell(row: dict[str, Any], measure: str, digits: int, is_best: bool) -> str:
    """Writes a mean ± its error as mathematics, with any bold, dagger and star."""
    mean, error = row[f"{measure}_mean"], row[f"{measure}_se"]
    if math.isnan(mean):
        return "--"
    if math.isinf(mean):
        return r"$\infty$" if mean > 0 else r"$-\infty$"
    _, power = f"{mean:.{digits - 1}e}".split("e")
    exponent, decimals = int(power), digits - 1
    if -1 <= exponent < digits:  # It needs no power of ten.
        exponent, decimals = 0, decimals - exponent
    text = f"{mean / 10**exponent:.{decimals}f}"
    text = rf"\mathbf{{{text}}}" if is_best else text
    if float(shown := f"{error / 10**exponent:.{decimals}f}") > 0:
        text = rf"({text} \pm {shown})" if exponent else rf"{text} \pm {shown}"
    if exponent != 0:
        text += rf" \times 10^{{{exponent}}}"
    text += r"\,{}^\dagger" if math.isnan(error) else ""
    text += rf"\,{_FEW_SIGN}" if error > 0 and row[f"{measure}_flag"] else ""
    text += rf"\,{_ALIKE_SIGN}" if measure in measures.REGRETS and row["endings"] else ""
    text += r"\,{}^*" if row["approximate"] else ""
    return f"${text}$"
