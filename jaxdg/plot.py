"""Figures of a sweep. Each takes the dataset and optional axes, and returns the axes.

A line or bar is a mean over the finished runs. A band spans the 5% to 95% quantiles of the runs.
At most 12 series are drawn, and the legend says if there are more: select with `data.sel` first.
Save one with `ax.figure.savefig("name.pdf")`, or as SVG or PNG.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdg._src.base import checks
from jaxdg._src.base.text import for_figure, short_count
from jaxdg._src.report import canvas as figures
from jaxdg._src.report.runs import MEASURES, cell_values, parameter_names
from jaxdg._src.report.summary import summarize

if TYPE_CHECKING:
    from jaxdg._src.theory.bounds import Bounds

__all__ = [
    "exploration_by_item",
    "regret_by_horizon",
    "regret_by_parameter",
    "regret_by_round",
    "regret_distribution",
    "reward_by_round",
    "walk",
]

_LAWS: dict[str, Any] = {"log T": np.log, "T^(2/3)": lambda t: t ** (2 / 3), "T": lambda t: t}
_NAMES = {"regret": "regret", "half_regret": "½-regret", "exploration": "exploration Σ τ (blocks)"}
_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def regret_by_round(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    horizon: float | None = None,
    measure: str = "regret",
) -> Axes:
    """Draws the regret as it builds up during a run.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest.
        measure: "regret" or "half_regret".

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_by_round(data).get_xlabel()
        'round'
    """
    checks.one_of("measure", measure, MEASURES[:2])
    canvas = figures.Canvas(data, ax, horizon, "curve")
    for cell, style in canvas.series():
        rounds = cell_values(canvas.data, "rounds", cell)
        shift = rounds * cell_values(canvas.data, "optimum", cell) / 2 * (measure != "regret")
        canvas.line(rounds, *(x - shift for x in canvas.spread("curve", cell)), **style)
    canvas.ax.set(xscale="log", xlabel="round", ylabel=_NAMES[measure])
    return canvas.finish(f"T = {short_count(canvas.horizon)}", figures.BAND)


def reward_by_round(
    data: xr.Dataset, ax: Axes | None = None, *, horizon: float | None = None
) -> Axes:
    """Draws the value of the sets played, averaged over the rounds between checkpoints.

    Args:
        data: A sweep. Its `checkpoints` set the resolution.
        ax: The axes to draw on. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.reward_by_round(data).lines[0].get_ydata()[-1].item()
        2.0
    """
    canvas, optima = figures.Canvas(data, ax, horizon, "curve"), set()
    for cell, style in canvas.series():
        rounds, kept = np.unique(cell_values(canvas.data, "rounds", cell), return_index=True)
        optima.add(optimum := float(cell_values(canvas.data, "optimum", cell)))

        def rewards(curves: np.ndarray, kept: Any = kept, rounds: Any = rounds) -> np.ndarray:
            return -np.diff(curves[:, kept], prepend=0) / np.diff(rounds, prepend=0)[None]

        canvas.line(rounds, *(optimum + x for x in canvas.spread("curve", cell, rewards)), **style)
    if len(optima) == 1:
        canvas.ax.axhline(optima.pop(), **_BOUND)
    canvas.ax.set(xscale="log", xlabel="round", ylabel="mean reward a round (dashed: the optimum)")
    return canvas.finish(f"T = {short_count(canvas.horizon)}", figures.BAND, None)


def regret_by_horizon(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    measure: str = "regret",
    bounds: "Bounds | None" = None,
    over: str | None = None,
    guides: str | Sequence[str] = (),
    linear: bool = False,
) -> Axes:
    """Draws a run's final result against its horizon. Hollow points have uncommitted runs.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        measure: "regret", "half_regret" or "exploration".
        bounds: What `jaxdg.bounds` gave for some horizons, to overlay. The paper bounds the
            ½-regret and the exploration, not the regret.
        over: "log T", "T^(2/3)" or "T", to divide by. A policy with that growth is then flat.
        guides: Any of those laws. Each is drawn through the last point of the series nearest to it.
        linear: Whether the vertical axis is linear from 0. On it, log T is a rising straight line.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_by_horizon(data, over="log T", guides="log T").get_ylabel()
        'regret / log T'
    """
    checks.one_of("measure", measure, MEASURES)
    if bounds is not None and measure == "regret":
        raise ValueError("the paper does not bound the regret: use 'half_regret' or 'exploration'")
    divisor = np.ones_like if over is None else _LAWS[checks.one_of("law", over, _LAWS)]
    guides = [
        checks.one_of("law", x, _LAWS) for x in ([guides] if isinstance(guides, str) else guides)
    ]
    canvas = figures.Canvas(data, ax, None, "tau" if measure == "exploration" else "regret")
    note, means = figures.BAND, []
    for (i, j, _), style in canvas.series():
        table = summarize(canvas.data.isel(instance=[i], policy=[j])).sort_values("horizon")
        table = table[table["horizon"] > (over == "log T")]
        x = table["horizon"].to_numpy(float)
        mean, low, high = (
            table[f"{measure}_{k}"].to_numpy(float) / divisor(x) for k in ("mean", "q05", "q95")
        )
        canvas.line(x, mean, low, high, marker="o", markersize=5, **style)
        means.append(mean)
        if (cut := table["committed"].to_numpy() < 1).any():
            canvas.ax.plot(x[cut], mean[cut], "o", ms=5, color=style["color"], mfc="white")
            note = f"{figures.BAND}\nhollow: not all committed"
    for name in guides:
        law = _LAWS[name](x) / divisor(x)
        with np.errstate(all="ignore"):
            errors = np.abs(np.diff(np.log(np.abs(means)[:, -2:] / law[None, -2:]))).sum(axis=1)
        nearest = means[np.argmin(np.nan_to_num(errors, nan=np.inf))]
        canvas.guide(x, law * nearest[-1] / law[-1], f"∝ {name}")
    if bounds is not None:
        x = np.atleast_1d(bounds.horizon)
        y = np.atleast_1d(
            bounds.half_regret if measure == "half_regret" else bounds.tau.sum(-1)
        ) / divisor(x)
        canvas.reference(np.sort(x), y[np.argsort(x)], _bound_name(bounds), marker="_", **_BOUND)
    canvas.ax.set(
        xscale="log", xlabel="horizon T", ylabel=_NAMES[measure] + f" / {over}" * bool(over)
    )
    if linear:
        canvas.ax.axhline(0, color="black", linewidth=0.6)
    return canvas.finish("linear scale" * linear, note, None if linear else "y")


def _bound_name(bounds: "Bounds") -> str:
    return "the paper's bound" if bounds.policy == "dg-etc" else f"the bound on {bounds.policy}"


def regret_by_parameter(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    parameter: str | None = None,
    horizon: float | None = None,
    measure: str = "regret",
) -> Axes:
    """Draws a run's final result against a parameter of the instances or of the policies.

    Those that differ only in that parameter make a series. Along the instances, they are grouped
    by their other parameters, and several at one point are averaged.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        parameter: Such as "sigma", "d", "delta", "scale" or an axis of a `grid`. The default is the
            only one that varies.
        horizon: Which horizon's runs to draw. The default is the longest.
        measure: "regret", "half_regret" or "exploration".

    Example:
        >>> policies = [dg.DGETC(scale=scale) for scale in (0.5, 1.0)]
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), policies, 1e9, seeds=8)
        >>> dg.plot.regret_by_parameter(data).get_xlabel()
        'scale'
    """
    checks.one_of("measure", measure, MEASURES)
    canvas = figures.Canvas(data, ax, horizon, "tau" if measure == "exploration" else "regret")
    table = summarize(canvas.data.sel(horizon=[canvas.horizon]))
    names = parameter_names(canvas.data)
    varied = [name for name in names if table[name].nunique() > 1]
    if parameter is None and len(candidates := [x for x in varied if x != "c"] or varied) != 1:
        raise ValueError(
            f"say which parameter to draw against, from: {', '.join(candidates or names)}"
        )
    parameter = candidates[0] if parameter is None else checks.one_of("parameter", parameter, names)
    is_of_policy = "policy" in canvas.data[parameter].dims
    table["series"] = figures.series_names(table, canvas.data, parameter, varied)
    is_given = table[parameter].notna() & (table[parameter] != "")
    columns = [f"{measure}_{name}" for name in ("mean", "q05", "q95")]
    for (label, rows), style in zip(
        table.groupby("series", sort=False), figures.STYLES, strict=False
    ):
        points = rows[is_given[rows.index]].groupby(parameter)[columns].mean()
        if len(points):
            x = [for_figure(x) if isinstance(x, str) else x for x in points.index]
            canvas.line(x, *points.to_numpy().T, marker="o", markersize=5, label=label, **style)
        elif is_of_policy and (span := np.unique(table[parameter][is_given])).dtype != object:
            canvas.reference(span[[0, -1]], np.full(2, rows[columns[0]].mean()), label, **style)
    span = table[parameter][is_given].to_numpy()
    is_wide = span.dtype.kind in "if" and span.min() > 0 and span.max() >= 20 * span.min()
    canvas.ax.set(
        xlabel=for_figure(parameter), ylabel=_NAMES[measure], **{"xscale": "log"} if is_wide else {}
    )
    canvas.count = table["series"].nunique()
    return canvas.finish(f"T = {short_count(canvas.horizon)}", figures.BAND)


def exploration_by_item(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    horizon: float | None = None,
    bounds: "Bounds | None" = None,
) -> Axes:
    """Draws the blocks τ spent on each item.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest.
        bounds: What `jaxdg.bounds` gave for horizons that include this one, to overlay.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.exploration_by_item(data).get_ylabel()
        'blocks τ'
    """
    canvas = figures.Canvas(data, ax, horizon, "tau")
    names = set()
    for cell, style in canvas.series():
        d = int(cell_values(canvas.data, "d", cell))
        names.add(tuple(cell_values(canvas.data, "label", cell)[:d]))
        mean, low, high = (x[:d] for x in canvas.spread("tau", cell))
        canvas.line(np.arange(d), mean, low, high, marker="o" if d <= 40 else "", **style)
    if bounds is not None:
        match = np.atleast_1d(bounds.horizon) == canvas.horizon
        if not match.any():
            raise ValueError(f"bounds has no entry for horizon {short_count(canvas.horizon)}")
        tau = np.atleast_2d(bounds.tau)[match.argmax()]
        canvas.reference(np.arange(len(tau)), tau, _bound_name(bounds), marker="_", **_BOUND)
    canvas.ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if len(names) == 1:
        labels = names.pop()
        ticks = range(0, len(labels), 1 if len(labels) <= 24 else -(-len(labels) // 10))
        shown = [for_figure(labels[k], 16) for k in ticks]
        canvas.ax.set_xticks(ticks, shown, rotation=90 * (sum(map(len, shown)) > 48))
    canvas.ax.set(xlabel="item", ylabel="blocks τ")
    return canvas.finish(f"T = {short_count(canvas.horizon)}", figures.BAND)


def regret_distribution(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    horizon: float | None = None,
    measure: str = "regret",
) -> Axes:
    """Draws the distribution function of the runs' final regret.

    If the series lie too far apart for one axis to show their shapes, each is drawn in its own
    standard deviations from its own mean, which the legend gives.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest.
        measure: "regret" or "half_regret".

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_distribution(data).get_xlabel()
        'final regret'
    """
    checks.one_of("measure", measure, MEASURES[:2])
    canvas, series = figures.Canvas(data, ax, horizon), []
    for cell, style in canvas.series():
        if (values := np.sort(canvas.finals(measure, cell))).size:
            ranks = np.unique(np.linspace(0, values.size - 1, 2000).astype(int))
            x, y = np.append(values[0], values[ranks]), np.append(0, (ranks + 1) / values.size)
            series.append((x, y, values.mean(), (values - values[0]).std(), style))
    spreads, means = [x[3] for x in series if x[3] > 0], [x[2] for x in series]
    is_apart = bool(spreads and np.ptp(means) > 40 * min(spreads))
    for x, y, mean, sd, style in series:
        style["label"] += (
            f": mean {mean:.4g}, s.d. {sd:.2g}" if sd else f": {mean:.4g} in every run"
        )
        canvas.steps((x - mean) / (sd or np.inf) if is_apart else x, y, **style)
    label = f"final {_NAMES[measure]}" + ", in standard deviations from each mean" * is_apart
    canvas.ax.set(xlabel=label, ylabel="share of runs at or below")
    return canvas.finish(f"T = {short_count(canvas.horizon)}", "", None if is_apart else "x")


def walk(trace: xr.Dataset, ax: Axes | None = None, *, item: int | None = None) -> Axes:
    """Draws an item's estimates block by block, and its margin falling toward 0, where it stops.

    Args:
        trace: What `jaxdg.trace` gave for a double-greedy policy.
        ax: The axes for α and β. The margin gets a twin on the right. The default is a new figure.
        item: The item. The default is the first that was explored.

    Example:
        >>> found = dg.trace(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e6, rounds=8000)
        >>> dg.plot.walk(found).get_xlabel()
        'blocks τ'
    """
    if not isinstance(trace, xr.Dataset) or "margin" not in trace:
        raise ValueError("walk needs what jaxdg.trace gives for a double-greedy policy")
    item = int(trace["exploring"][0]) if item is None else checks.count("item", item, 0)
    rows = trace.isel(round=((trace["exploring"] == item) & (trace["round"] % 4 == 0)).values)
    if not rows.sizes["round"]:
        raise ValueError(f"the trace has no block of item {item}: record more rounds")
    ax = ax or figures.new_axes()
    tau, twin = rows["tau"].values, ax.twinx()
    lines = [
        ax.plot(tau, rows[k], linewidth=1, label=name)[0]
        for k, name in (("alpha", "α"), ("beta", "β"))
    ]
    lines += twin.plot(tau, rows["margin"], color="black", linewidth=1.2, label="margin")
    lines.append(twin.axhline(0, label="the rule stops", **_BOUND))
    name = for_figure(trace["label"].values[item])
    ax.set(xscale="log", xlabel="blocks τ", ylabel="estimated gain")
    ax.set_title(f"{for_figure(trace.attrs['policy'])}, item {name}")
    twin.set_ylabel("margin")
    twin.legend(handles=lines, fontsize=8, loc="best")
    ax.grid(alpha=0.3)
    return ax
