"""Presents a sweep: tables or JSON on the terminal, and a summary and figures on disk."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxdg._src.base.text import for_spreadsheet, short_count
from jaxdg._src.cli import output

_MAX_INSTANCES = 24
_INSTANCE_FACTS = ("d", "c", "c_source", "sigma", "optimum", "optimum_source")
_HEADERS = ["policy", "T", "engine", "regret", "± s.e.", "½-regret", "Σ τ", "commit", "early"]


def _instances(data: xr.Dataset) -> dict[str, dict[str, Any]]:
    columns = {name: data[name].values for name in _INSTANCE_FACTS}
    record = json.loads(data.attrs["experiment"])["instance"]
    return {
        name: {key: values[i] for key, values in columns.items()} | {"noise": record[name]["noise"]}
        for i, name in enumerate(map(str, data["instance"].values))
    }


def print_json(data: xr.Dataset, summary: pd.DataFrame) -> None:
    """Prints the sweep's attributes, its instances and its summary."""
    facts = {key: data.attrs[key] for key in ("status", "root_seed", "devices", "versions")}
    rows = summary.to_dict("records")
    output.print_json({**facts, "instances": _instances(data), "summary": rows})


def print_tables(data: xr.Dataset, summary: pd.DataFrame, seconds: float | None) -> None:
    """Prints a table for each instance, and the notes that its figures need."""
    instances = _instances(data)
    for name, facts in list(instances.items())[:_MAX_INSTANCES]:
        output.say("")
        output.say(f"{name}: d = {facts['d']:,}, noise {facts['noise']}")
        output.say(
            f"c = {facts['c']:.10g} ({facts['c_source']}), "
            f"optimum = {facts['optimum']:.10g} ({facts['optimum_source']})"
        )
        rows = summary[summary["instance"] == name]
        output.print_table(_HEADERS, [_cells(row) for row in rows.to_dict("records")], {0, 2})
        for policy, series in rows.groupby("policy", sort=False):
            if growth := _growth(series):
                output.say(f"{policy}: {growth}")
    output.say("")
    if len(instances) > _MAX_INSTANCES:
        output.say(f"{len(instances) - _MAX_INSTANCES:,} more instances are in --json and --out.")
    for note in _notes(data, summary):
        output.say(note)
    took = "" if seconds is None else f" This took {seconds:.1f} s."
    output.say(f"Root seed {data.attrs['root_seed']}, on {data.attrs['devices']}.{took}")


def _cells(row: dict[Any, Any]) -> list[str]:
    def number(name: str, form: str) -> str:
        return "-" if math.isnan(row[name]) else format(row[name], form)

    def share(name: str) -> str:
        text = number(name, ".0%")  # Never round a few runs away.
        return {"0%": "<1%", "100%": ">99%"}.get(text, text) if 0 < row[name] < 1 else text

    return [
        row["policy"],
        short_count(row["horizon"]),
        row["engine"],
        number("regret_mean", ".4e"),
        number("regret_se", ".1e"),
        number("half_regret_mean", ".3e"),
        number("exploration_mean", ".3e"),
        share("committed"),
        share("stopped_early"),
    ]


def _growth(series: pd.DataFrame) -> str | None:
    """Describes how the regret grows over the last three horizons."""
    last = series.sort_values("horizon").tail(3)
    horizon, regret = last["horizon"].to_numpy(float), last["regret_mean"].to_numpy()
    if len(last) < 3 or not (regret > 0).all() or horizon[0] < 2:
        return None
    exponent = np.log(regret[-1] / regret[0]) / np.log(horizon[-1] / horizon[0])
    a_log = regret / np.log(horizon)
    if np.ptp(a_log) < 0.05 * a_log.mean():
        law = f"log T (regret / log T stays within {np.ptp(a_log) / a_log.mean():.1%})"
    else:
        law = f"T^{exponent:.2f}"
    return (
        f"from T = {short_count(horizon[0])} to {short_count(horizon[-1])}, regret grows as {law}"
    )


def _notes(data: xr.Dataset, summary: pd.DataFrame) -> list[str]:
    notes = [
        f"Means of {data.sizes['seed']:,} runs. commit: runs that finished exploring. "
        "early: items that stopped before the cap.",
        "regret = Σ f(A*) - f(A_t). The paper's ½-regret, Σ f(A*)/2 - f(A_t), is negative when",
        "a policy earns over half the optimum. Σ τ counts four-round exploration blocks.",
    ]
    if (summary["engine"] == "leap").any():
        notes.append("leap draws sums of blocks from a normal law with their exact mean.")
    if (summary["committed"] < 1).any():
        notes.append("Where commit is under 100%, the horizon ended before exploration did.")
    if (summary["optimum_source"] == "best found").any():
        notes.append("An optimum that is only the best found may be low, and so may the regret.")
    if summary["policy"].str.contains("scale=|anytime").any():
        notes.append("A scale other than 1, and the anytime policy, are outside the theorem.")
    if data.attrs["status"] != "finished":
        done, asked = summary["runs"].sum(), summary["seeds"].sum()
        notes[0] = notes[0].replace("Means of", "Means of the finished among")
        notes.append(f"UNFINISHED: {done:,} of {asked:,} runs are done. Run it again to resume.")
    return notes


def write_files(data: xr.Dataset, summary: pd.DataFrame, folder: Path) -> list[str]:
    """Writes `summary.csv` and the figures, each whole or not at all, and returns their names."""
    from matplotlib.figure import Figure

    from jaxdg import plot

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

    safe = summary.assign(**{c: summary[c].map(for_spreadsheet) for c in ("instance", "policy")})
    names = [write("summary.csv", lambda path: safe.to_csv(path, index=False))]
    for name in plot.__all__:
        figure = Figure(figsize=(6.4, 4.2), dpi=150, layout="constrained")
        getattr(plot, name)(data, figure.subplots())
        names.append(write(f"{name}.png", figure.savefig))
    return names
