"""Presents a sweep: tables or JSON on the terminal, and a summary and figures on disk."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxdg._src.base.names import FIGURE_KINDS
from jaxdg._src.base.text import for_spreadsheet, short_count
from jaxdg._src.cli import output
from jaxdg._src.report import measures, unseen
from jaxdg._src.report.compare import compare
from jaxdg._src.report.exponent import BENT, LOG_SPAN, LOGARITHMIC, SLOW, fit_exponent
from jaxdg._src.report.latex import latex_table
from jaxdg._src.report.runs import never_committing, recorded

_MAX_INSTANCES = 24
_INSTANCE_FACTS = ("d", "c", "c_source", "sigma", "optimum", "optimum_source")
_MARKS = {"all runs equal": "equal", "rests on a few runs": "few"}
# Each figure, and the variable that it needs.
_FIGURES = {
    "exploration_by_item": "tau",
    "regret_by_horizon": "regret",
    "regret_by_round": "curve",
    "regret_distribution": "regret",
}
_ALIKE_SIGN = "§"
_LEAST_SPAN, _FEWEST_HORIZONS = 100, 3  # Of the horizons from which a law of growth is stated.
_DOTS_AN_INCH, _PAIR_INCHES = 150, (10, 4.2)


def _instances(data: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Returns the facts that a report gives of each instance, by its name."""
    columns = {name: data[name].values for name in _INSTANCE_FACTS}
    record = recorded(data, "instance")
    found = {}
    for i, name in enumerate(map(str, data["instance"].values)):
        facts = {key: values[i] for key, values in columns.items()}
        if "horizons" in record[name]:  # Its function changes, and the summary has each optimum.
            facts |= {"optimum": None, "optimum_source": None}
        elif "horizon" in data["optimum"].dims:  # It is blank at any horizon that has no runs.
            k = np.argmax(facts["optimum_source"] != "")
            facts |= {key: facts[key][k] for key in ("optimum", "optimum_source")}
        recorded_too = ("noise", "max_size", "constraint", "horizons")
        found[name] = facts | {
            key: record[name][key] for key in recorded_too if key in record[name]
        }
    return found


def print_json(data: xr.Dataset, summary: pd.DataFrame, ratio: float | None) -> None:
    """Prints the sweep's attributes, its instances and its summary."""
    facts = {key: data.attrs[key] for key in ("status", "root_seed", "devices", "versions")}
    facts |= {"instances": _instances(data), "summary": summary.to_dict("records")}
    if ratio is not None:
        facts["ratio"] = ratio
    if (table := _comparisons(data)) is not None:
        facts["comparisons"] = table.to_dict("records")
    output.print_json(facts)


def _comparisons(data: xr.Dataset) -> pd.DataFrame | None:
    """Compares each policy of a paired sweep with the first."""
    first, *others = map(str, data["policy"].values)
    if not (data.attrs.get("paired") and others):
        return None
    return pd.concat([compare(data, name, first).assign(a=name, b=first) for name in others])


def print_tables(
    data: xr.Dataset, summary: pd.DataFrame, seconds: float | None, ratio: float | None
) -> None:
    """Prints a table for each instance, and the notes that its figures need."""
    instances, comparisons = _instances(data), _comparisons(data)
    shown = list(instances)[:_MAX_INSTANCES]
    fits = _growth(data.sel(instance=shown), summary[summary["instance"].isin(shown)])
    share = measures.label("half_regret", ratio)
    headers = ["policy", "T", "engine", "regret", "± s.e.", share, "Σ τ", "commit", "early"]
    is_never = summary["policy"].isin(never_committing(data))
    summary = summary.assign(committed=summary["committed"].mask(is_never))
    for name, facts in list(instances.items())[:_MAX_INSTANCES]:
        output.say("")
        limit = f", sets of at most {facts['max_size']:,}" if "max_size" in facts else ""
        limit += f", under {facts['constraint']}" if "constraint" in facts else ""
        output.say(f"{name}: d = {facts['d']:,}{limit}, noise {facts['noise']}")
        rows = summary[summary["instance"] == name]
        output.say(f"c = {facts['c']:.10g} ({facts['c_source']}), {_optimum(facts, rows)}")
        changes = "horizons" in facts
        table = [_cells(row, changes) for row in rows.to_dict("records")]
        output.print_table([*headers, "dynamic"] if changes else headers, table, {0, 2})
        for fit in fits[fits["instance"] == name].to_dict("records"):
            output.say(_law(fit))
        if comparisons is not None:
            is_shown = (comparisons["instance"] == name) & (comparisons["runs"] > 0)
            for row in comparisons[is_shown].to_dict("records"):
                output.say(_verdict(row))
    output.say("")
    if len(instances) > _MAX_INSTANCES:
        output.say(f"{len(instances) - _MAX_INSTANCES:,} more instances are in --json and --out.")
    for note in _notes(data, summary, ratio):
        output.say(note)
    took = "" if seconds is None else f" This took {seconds:.1f} s."
    output.say(f"Root seed {data.attrs['root_seed']}, on {data.attrs['devices']}.{took}")


def _optimum(facts: dict[str, Any], rows: pd.DataFrame) -> str:
    """States an instance's optimum. If its function changes, that may differ with the horizon."""
    if "horizons" not in facts:
        return f"optimum = {facts['optimum']:.10g} ({facts['optimum_source']})"
    known = rows.dropna(subset="optimum")
    values = dict.fromkeys(f"{x:.10g}" for x in (known["optimum"].min(), known["optimum"].max()))
    sources = " or ".join(known["optimum_source"].unique())
    earned = f"{' to '.join(values)} a round{', by horizon' if len(values) > 1 else ''}"
    return f"the function changes, and its best fixed set earns {earned} ({sources})"


def _verdict(row: dict[Any, Any]) -> str:
    """Writes one row of `compare`'s table as a line of text."""
    verdict = "95% interval [{ci_low:.4g}, {ci_high:.4g}], p = {p_value:.2g}".format(**row)
    if math.isnan(row["p_value"]):
        verdict = row["flag"] or "from one run"
    at = f"T = {short_count(row['horizon'])}"
    test = "paired" if row["paired"] else "unpaired"
    of_means = f"{row['a']} minus {row['b']}, {test}, {at}: {row['difference']:.4g}; {verdict}"
    by_ranks = "{a} loses less with chance {chance_less:.3g}, rank test p = {rank_p_value:.2g}"
    return f"{of_means}; {by_ranks.format(**row)}"


def _cells(row: dict[Any, Any], changes: bool) -> list[str]:
    """Writes one row of the summary as the cells of the terminal's table."""

    def number(name: str, form: str) -> str:
        return "-" if math.isnan(row[name]) else format(row[name], form)

    def share(name: str) -> str:
        text = number(name, ".0%")  # Never round a few runs away.
        return {"0%": "<1%", "100%": ">99%"}.get(text, text) if 0 < row[name] < 1 else text

    return [
        row["policy"],
        short_count(row["horizon"]),
        row["engine"] + ("*" if row["approximate"] else ""),
        number("regret_mean", ".4e"),
        (_MARKS.get(row["regret_flag"]) or number("regret_se", ".1e"))
        + (_ALIKE_SIGN if row["endings"] else ""),
        number("ratio_regret_mean" if "ratio_regret_mean" in row else "half_regret_mean", ".3e"),
        number("exploration_mean", ".3e"),
        share("committed"),
        share("stopped_early"),
        *([number("dynamic_regret_mean", ".4e")] if changes else []),
    ]


def _growth(data: xr.Dataset, summary: pd.DataFrame) -> pd.DataFrame:
    """Fits each series over its last horizons: the fewest that span enough to tell laws apart."""
    starts = {}
    for series, rows in summary.dropna(subset="regret_mean").groupby(["instance", "policy"]):
        horizons = np.sort(rows["horizon"].to_numpy(float))
        far = min(horizons[-1] / _LEAST_SPAN, horizons[-1] ** LOG_SPAN)
        has_enough_after = (x for x in horizons if np.sum(horizons >= x) >= _FEWEST_HORIZONS)
        if fitting := [x for x in has_enough_after if 1 < x <= far]:
            starts[series] = fitting[-1]
    rows = [
        row
        for since in sorted(set(starts.values()))
        for row in fit_exponent(data, since=since).to_dict("records")
        if starts.get((row["instance"], row["policy"])) == since and not math.isnan(row["exponent"])
    ]
    return pd.DataFrame(rows, columns=list(rows[0]) if rows else ["instance", "policy", "flag"])


def _law(fit: dict[Any, Any]) -> str:
    """Writes one row of `fit_exponent`'s table as a line of text."""
    first, last = short_count(fit["first_horizon"]), short_count(fit["last_horizon"])
    law, remarks = f"as T^{fit['exponent']:.2f}", [fit["flag"]]
    if fit["flag"].startswith(SLOW):
        law, *remarks = fit["flag"].removeprefix(SLOW).split("; ")
    elif fit["flag"].startswith(BENT):
        law = f"with a mean exponent of {fit['exponent']:.2f}"
    elif not math.isnan(fit["se"]):
        reach = fit["ci_high"] - fit["exponent"]
        digits = max(2, -math.floor(math.log10(reach)))
        remarks.insert(0, f"{fit['exponent']:.{digits}f} ± {reach:.{digits}f} at 95%")
    remarks.append(fit["left_out"] and f"left out {fit['left_out']}")
    sign = f" {_ALIKE_SIGN}" if fit["endings"] else ""
    aside = f" ({text})" if (text := "; ".join(filter(None, remarks))) else ""
    return f"{fit['policy']}: from T = {first} to {last}, regret grows {law}{aside}{sign}"


def _about_endings(summary: pd.DataFrame) -> list[str]:
    """Returns the notes on the cells whose runs all ended alike, or may have."""
    marked = summary[summary["endings"] != ""]
    if marked.empty:
        return []
    did = "ended" if (marked["endings"] == unseen.ALIKE).all() else "may have ended"
    seeds = unseen.in_words(marked["seeds_to_settle"], lambda x: short_count(float(f"{x:.2g}")))
    return [
        f"{_ALIKE_SIGN} All runs {did} alike, so the error holds only for that ending: see "
        "regret_unseen in --json.",
        seeds,
    ]


def _notes(data: xr.Dataset, summary: pd.DataFrame, ratio: float | None) -> list[str]:
    notes = [
        f"Means of {data.sizes['seed']:,} runs. commit: runs that finished exploring. "
        "early: items that stopped before the cap.",
        "regret = Σ f(A*) - f(A_t). The paper's ½-regret, Σ f(A*)/2 - f(A_t), is negative when",
        "a policy earns over half the optimum. Σ τ counts four-round exploration blocks.",
    ]
    if ratio is not None:
        notes.append(f"The {measures.label('regret', ratio)} has {ratio:.6g} in place of ½.")
    record = recorded(data, "instance")
    if any("horizons" in record[name] for name in data["instance"].values):
        notes.append(
            "dynamic: the regret against each phase's own best set, and not the best fixed."
        )
    if (summary["optimum_source"] == "greedy").any():
        notes.append("A greedy optimum is offline greedy's value, so the regret may be negative.")
    has_no_limit = [name for name, x in record.items() if not x.keys() & {"max_size", "constraint"}]
    if summary["policy"][summary["instance"].isin(has_no_limit)].str.startswith("r-etcg(k").any():
        notes.append("r-etcg's k does not limit the optimum. For the best k items, use --max-size.")
    if (summary["regret_flag"] != "").any():
        has_theory = any("horizons" not in record[name] for name in has_no_limit)
        notes += [
            "No s.e. is given where the runs are all equal, or a few runs dominate the mean.",
            "A rare wrong commit may then matter"
            + (", and jaxdg.expected_regret counts it." if has_theory else "."),
        ]
    notes += _about_endings(summary)
    if (summary["engine"] == "leap").any():
        notes.append("leap draws large sums of blocks from a normal law with their exact mean.")
    for text in summary["approximate"].unique():
        if text:
            notes.append(f"* Approximate: {text}.")
    for name in ("balancer", "adaptive-balancer"):
        if summary["policy"].str.startswith(name).any():
            notes.append(f"{name} has full information: it sees more than its reward.")
    if (summary["committed"] < 1).any():
        notes.append("Where commit is under 100%, the horizon ended before exploration did.")
    if (summary["optimum_source"] == "best found").any():
        notes.append("An optimum that is only the best found may be low, and so may the regret.")
    if summary["policy"].str.contains("etc.*scale=|anytime|settled").any():
        notes.append(
            "A scale other than 1, and the anytime and settled policies, are not in the paper."
        )
    if data.attrs["status"] != "finished":
        done, asked = summary["runs"].sum(), summary["seeds"].sum()
        notes[0] = notes[0].replace("Means of", "Means of the finished among")
        notes.append(f"UNFINISHED: {done:,} of {asked:,} runs are done. Run it again to resume.")
    return notes


def write_files(
    data: xr.Dataset, summary: pd.DataFrame, folder: Path, kinds: list[str], ratio: float | None
) -> list[str]:
    """Writes the summaries and the figures, each whole or not at all, and returns their names."""
    from matplotlib.figure import Figure

    from jaxdg import plot
    from jaxdg._src.report.canvas import MOST_PANELS

    def write(name: str, save: Callable[[Path], Any]) -> str:
        draft = folder / f".{name}"
        try:
            save(draft)
        except OSError as error:
            draft.unlink(missing_ok=True)
            cause = f"{error.strerror}. The results are kept: mend this, then use jaxdg report"
            raise OSError(error.errno, cause, str(folder / name)) from error
        draft.replace(folder / name)
        return name

    texts = summary.select_dtypes(exclude="number").columns
    safe = summary.assign(**{name: summary[name].map(for_spreadsheet) for name in texts})
    names = [write("summary.csv", lambda path: safe.to_csv(path, index=False))]
    names.append(write("summary.tex", lambda path: path.write_text(latex_table(data), "utf-8")))
    for name in (name for name, needs in _FIGURES.items() if needs in data):
        figure = Figure(dpi=_DOTS_AN_INCH, layout="constrained")
        if name == "regret_by_horizon" and (slow := _logarithmic(data, summary)):
            # Beside each panel goes one with a linear axis, where log T is a rising straight line.
            rows, (width, height) = min(data.sizes["instance"], MOST_PANELS), _PAIR_INCHES
            figure.set_size_inches(width, rows * height)
            left, right = figure.subplots(rows, 2, squeeze=False).T
            plot.regret_by_horizon(data, left)
            plot.regret_by_horizon(data.sel(policy=slow), right, linear=True, guides="log T")
        else:
            getattr(plot, name)(data, figure)
        names += [write(f"{name}.{kind}", figure.savefig) for kind in kinds]
        # These get names of their own, so that a report with no ratio cannot pass for them.
        if ratio is not None and name.startswith("regret"):
            figure = Figure(dpi=_DOTS_AN_INCH, layout="constrained")
            getattr(plot, name)(data, figure, ratio=ratio)
            names += [write(f"ratio_{name}.{kind}", figure.savefig) for kind in kinds]
    if ratio is not None:
        table = latex_table(data, ratio=ratio)
        names.append(write("ratio_summary.tex", lambda path: path.write_text(table, "utf-8")))
    return names


def other_reports(folder: Path, written: list[str]) -> list[str]:
    """Returns the names of the tables and figures that an earlier report left in a folder."""
    figures = [*_FIGURES, *(f"ratio_{name}" for name in _FIGURES if name.startswith("regret"))]
    names = ["ratio_summary.tex", *(f"{x}.{kind}" for x in figures for kind in FIGURE_KINDS)]
    return [name for name in names if name not in written and (folder / name).is_file()]


def _logarithmic(data: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    """Returns the policies whose regret grows as log T on every instance."""
    fits = _growth(data, summary)
    counts = fits["policy"][[x.startswith(LOGARITHMIC) for x in fits["flag"]]].value_counts()
    return [str(x) for x in data["policy"].values if counts.get(x) == data.sizes["instance"]]
