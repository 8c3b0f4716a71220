"""A sweep as a LaTeX table."""

import math
import unicodedata
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.text import printable
from jaxdg._src.report import measures
from jaxdg._src.report.compare import difference_of
from jaxdg._src.report.runs import Runs, is_unfinished, measures_in, read_runs, with_cell_dims
from jaxdg._src.report.summary import summarize
from jaxdg._src.store.layout import DYNAMIC_REGRET

_LEVEL = 0.05
_MOST_DIGITS = 15  # A float holds no more.
_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho
varsigma sigma tau upsilon varphi chi psi omega"""
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SYMBOLS = {
    **{chr(ord("α") + k): name for k, name in enumerate(_GREEK.split())},
    **{chr(ord("Α") + k): name for k, name in enumerate(_CAPITALS.split()) if name != "-"},
    **{"ϵ": "epsilon", "ϑ": "vartheta", "ϕ": "phi", "ℓ": "ell", "∞": "infty", "√": "surd"},
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "−": "-"},
}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break it would open an optional argument,
    "*": "{*}",  # and this would star it.
}
_ESCAPES |= {c: rf"$\mathrm{{{x}}}$" if len(x) == 1 else f"$\\{x}$" for c, x in _SYMBOLS.items()}
_LAST_LATIN = "ſ"  # pdfLaTeX reads the accented letters up to here, and common punctuation.
_NEEDING_T1 = "«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"  # But its default font encoding lacks these.
_PUNCTUATION = "–—‘’“”…"
# Each note, after the sign in a cell that calls for it.
_NOTES = {
    r"\mathbf": r"Bold: the least mean in its row, where that is significant at 5\%.",
    "dagger": r"${}^\dagger$ No error is given: all runs are equal, or a few dominate the mean.",
    "^*": r"${}^*$ Approximate: the simulation relied on an assumption that it could not verify.",
}
_SMALL_ERRORS = "A standard error under half the last digit is left out."
_HIDDEN_LEAD = "Where a bold mean reads the same as another, they differ in later digits."
_GREEDY = "Offline greedy's value stands for the optimum where that was asked for."
_UNFINISHED = "The sweep is unfinished: only its finished runs are counted."


def latex_table(
    data: xr.Dataset, *, measure: str = "regret", digits: int = 3, ratio: float | None = None
) -> str:
    """Returns a `booktabs` tabular of means ± standard errors, with a column for each policy.

    The least mean in a row is bold if it is under each of the others at the 5% level. A mean that
    `summarize` gives no error gets a dagger, and an approximate one a star. Names are escaped,
    and Greek letters are set as mathematics.

    Args:
        data: A sweep.
        measure: "regret", "half_regret", "exploration" or, if a function changes, "dynamic_regret".
        digits: The significant digits of a mean. An error that rounds to 0 there is left out.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.

    Example:
        >>> data = dg.sweep({"one_item": dg.Problem(dg.Table([0, 1]))}, "rgl", 1e6, seeds=4)
        >>> print(dg.latex_table(data).splitlines()[4])
        one\\_item & $10^{6}$ & $4.42 \\times 10^{4}\\,{}^\\dagger$ \\\\
    """
    measure = measures.chosen(measure, ratio, measures_in(data))
    digits, data = checks.count("digits", digits, 1, _MOST_DIGITS), with_cell_dims(data)
    shape = [data.sizes[dim] for dim in ("instance", "policy", "horizon")]
    summary = np.reshape(summarize(data, ratio=ratio).to_dict("records"), shape)  # type: ignore[call-overload]
    lines = [rf"\begin{{tabular}}{{lr{'r' * data.sizes['policy']}}}", r"\toprule"]
    lines += [_row(["Instance", "$T$", *map(_escaped, data["policy"].values)]), r"\midrule"]
    numbers, hides_an_error, hides_a_lead = "", False, False
    for i, k in np.ndindex(data.sizes["instance"], data.sizes["horizon"]):
        row = summary[i, :, k]
        best = _clearly_best(data, i, k, row, measure)
        cells = [_cell(own, measure, digits, is_best=j == best) for j, own in enumerate(row)]
        names = [_escaped(data["instance"].values[i]), _horizon(int(data["horizon"].values[k]))]
        lines.append(_row(names + cells))
        numbers += "".join(cells)
        shown = [f"{own[f'{measure}_mean']:.{digits - 1}e}" for own in row]
        hides_a_lead |= best is not None and shown.count(shown[best]) > 1
        for own, cell in zip(row, cells, strict=True):
            hides_an_error |= own[f"{measure}_se"] > 0 and r"\pm" not in cell
    lines.append(r"\bottomrule")
    notes = [note for sign, note in _NOTES.items() if sign in numbers]
    notes += ([_HIDDEN_LEAD] if hides_a_lead else []) + ([_SMALL_ERRORS] if hides_an_error else [])
    if measure != "exploration" and any(own["optimum_source"] == "greedy" for own in summary.flat):
        notes.insert(0, _GREEDY)
    if ratio is not None:
        notes.insert(0, f"Regret is against {ratio:.6g} of the optimum.")
    for note in notes + ([_UNFINISHED] if is_unfinished(data) else []):
        across = rf"\multicolumn{{{data.sizes['policy'] + 2}}}{{l}}"
        lines.append(_row([rf"{across}{{\footnotesize {note}}}"]))
    text = "\n".join([*lines, r"\end{tabular}", ""])
    beyond = {c for c in text if c > _LAST_LATIN or c in _NEEDING_T1}
    if unknown := sorted(beyond - set(_PUNCTUATION)):
        warnings.warn(
            f"pdflatex needs a package for {unknown[0]!r} in the table's names: or use xelatex",
            stacklevel=2,
        )
    return text


def _clearly_best(data: xr.Dataset, i: int, k: int, row: Any, measure: str) -> int | None:
    """Returns the policy whose mean is significantly less than each other's, if there is one."""
    means = np.array([own[f"{measure}_mean"] for own in row])
    if len(row) < 2 or np.isnan(means).any() or row[best := int(means.argmin())][f"{measure}_flag"]:
        return None
    if measure.endswith("regret"):  # They differ by constants. This one is never negative.
        is_dynamic = not np.isnan(row[best].get(f"{DYNAMIC_REGRET}_mean", np.nan))
        measure = DYNAMIC_REGRET if is_dynamic else "regret"
    has_floor = measure == "exploration" or row[best]["optimum_source"] != "greedy"

    def runs(j: int) -> Runs:
        of_one_instance = read_runs(data, slice(i, i + 1), j, k, named=True)
        return {name: x for name, (x,) in of_one_instance.items()}

    ours = runs(best)
    for theirs in (runs(j) for j in range(len(row)) if j != best):
        test = difference_of(ours, theirs, measure, 1 - _LEVEL)
        bound = _least_mean(theirs[measure][theirs["counts"]]) if has_floor else -math.inf
        if not (test["ci_high"] < 0 or (test["flag"] and row[best][f"{measure}_ci_high"] < bound)):
            return None
    return best


def _least_mean(values: np.ndarray) -> float:
    """Returns a lower confidence bound for a mean whose standard error cannot be trusted.

    A rare event can raise such a mean without limit, but cannot lower it much, as no run is under
    0. If n runs are all at least x, that has a chance of at least level^(1/n).
    """
    least = values.min()
    return least * (_LEVEL / 2) ** (1 / values.size) if least > 0 else -math.inf


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(name: object) -> str:
    return "".join(_ESCAPES.get(c, c) for c in unicodedata.normalize("NFC", printable(name)))


def _horizon(horizon: int) -> str:
    exponent = len(str(horizon)) - 1
    return f"$10^{{{exponent}}}$" if horizon == 10**exponent and exponent > 2 else f"${horizon}$"


def _cell(row: dict[str, Any], measure: str, digits: int, is_best: bool) -> str:
    """Writes a mean ± its error as mathematics, with any bold, dagger and star."""
    mean, error = row[f"{measure}_mean"], row[f"{measure}_se"]
    if math.isnan(mean):
        return "--"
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
    text += r"\,{}^*" if row["approximate"] else ""
    return f"${text}$"
