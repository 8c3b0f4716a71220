"""A sweep as a LaTeX table."""

import math

import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.text import printable
from jaxdg._src.report.runs import MEASURES
from jaxdg._src.report.summary import summarize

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
_NO_ERROR = r"${}^\dagger$ No error is given: the runs are all equal, or a few decide the mean."
_APPROXIMATE = r"${}^*$ Approximate: the simulation assumed what it could not show."


def latex_table(data: xr.Dataset, *, measure: str = "regret") -> str:
    """Returns a `booktabs` tabular of means ± standard errors, with a column for each policy.

    A mean that `summarize` flags gets a dagger and no error, and an approximate one a star.
    Names are escaped.

    Args:
        data: A sweep.
        measure: "regret", "half_regret" or "exploration".

    Example:
        >>> data = dg.sweep({"one_item": dg.Problem(dg.Table([0, 1]))}, "rgl", 1e6, seeds=4)
        >>> print(dg.latex_table(data).splitlines()[4])
        one\\_item & $10^{6}$ & $4.42 \\times 10^{4}\\,{}^\\dagger$ \\\\
    """
    checks.one_of("measure", measure, MEASURES)
    table = summarize(data)
    policies = list(dict.fromkeys(table["policy"]))
    lines = [rf"\begin{{tabular}}{{lr{'r' * len(policies)}}}", r"\toprule"]
    lines += [_row(["Instance", "$T$", *map(_escaped, policies)]), r"\midrule"]
    for (instance, horizon), rows in table.groupby(["instance", "horizon"], sort=False):
        statistics = [f"{measure}_{x}" for x in ("mean", "se", "flag")]
        columns = rows[["policy", *statistics, "approximate"]]
        cells = {policy: _cell(*facts) for policy, *facts in columns.itertuples(index=False)}
        lines.append(
            _row([_escaped(instance), _horizon(int(horizon)), *map(cells.__getitem__, policies)])
        )  # type: ignore[call-overload]
    lines.append(r"\bottomrule")
    for column, note in {f"{measure}_flag": _NO_ERROR, "approximate": _APPROXIMATE}.items():
        if (table[column] != "").any():
            across = rf"\multicolumn{{{len(policies) + 2}}}{{l}}"
            lines.append(_row([rf"{across}{{\footnotesize {note}}}"]))
    return "\n".join([*lines, r"\end{tabular}", ""])


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(name: object) -> str:
    return "".join(_ESCAPES.get(c, c) for c in printable(name))


def _horizon(horizon: int) -> str:
    exponent = len(str(horizon)) - 1
    return f"$10^{{{exponent}}}$" if horizon == 10**exponent and exponent > 2 else f"${horizon}$"


def _cell(mean: float, error: float, flag: str, approximate: str) -> str:
    """Writes a mean to its error's first digit, and to between three and seven digits."""
    if math.isnan(mean):
        return "--"
    exponent = int(f"{mean:.2e}".split("e")[1])
    digits = min(6, max(2, exponent - math.floor(math.log10(error)))) if error > 0 else 2
    text, scale = (
        f"{mean / 10**exponent:.{digits}f}",
        rf" \times 10^{{{exponent}}}" * (exponent != 0),
    )
    if error > 0:
        text = rf"{text} \pm {max(error / 10**exponent, 10**-digits):.{digits}f}"
        text = f"({text})" if scale else text
    signs = r"\,{}^\dagger" * bool(flag) + r"\,{}^*" * bool(approximate)
    return f"${text}{scale}{signs}$"
