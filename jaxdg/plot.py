"""Figures of a sweep. Each takes the dataset and optional axes, and returns the axes.

A line or bar is a mean over the finished runs. A band spans the 5% to 95% quantiles of the runs.
At most 12 series are drawn, and the legend says if there are more: select with `data.sel` first.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdg._src.base import checks
from jaxdg._src.base.text import for_figure, short_count
from jaxdg._src.report import canvas as figures
from jaxdg._src.report.runs import MEASURES, cell_values
from jaxdg._src.report.summary import summarize

if TYPE_CHECKING:
    from jaxdg._src.theory.bounds import Bounds

__all__ = ["exploration_by_item", "regret_by_horizon", "regret_by_round", "regret_distribution"]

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
    """
    checks.one_of("measure", measure, MEASURES[:2])
    canvas = figures.Canvas(data, ax, horizon)
    for cell, style in canvas.series():
        rounds = cell_values(canvas.data, "rounds", cell)
        shift = rounds * cell_values(canvas.data, "optimum", cell) / 2 * (measure != "regret")
        canvas.line(rounds, *(x - shift for x in canvas.spread("curve", cell)), **style)
    canvas.ax.set(xscale="log", xlabel="round", ylabel=_NAMES[measure])
    return canvas.finish(f"T = {short_count(canvas.horizon)}", figures.BAND)


def regret_by_horizon(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    measure: str = "regret",
    bounds: "Bounds | None" = None,
) -> Axes:
    """Draws a run's final result against its horizon. Hollow points have uncommitted runs.

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        measure: "regret", "half_regret" or "exploration".
        bounds: What `jaxdg.bounds` gave for some horizons, to overlay. The paper bounds the
            ½-regret and the exploration, not the regret.
    """
    checks.one_of("measure", measure, MEASURES)
    if bounds is not None and measure == "regret":
        raise ValueError("the paper does not bound the regret: use 'half_regret' or 'exploration'")
    canvas = figures.Canvas(data, ax, None)
    note = figures.BAND
    for (i, j, _), style in canvas.series():
        table = summarize(canvas.data.isel(instance=[i], policy=[j])).sort_values("horizon")
        x, mean, low, high, committed = (
            table[name].to_numpy(float)
            for name in (
                "horizon",
                *(f"{measure}_{s}" for s in ("mean", "q05", "q95")),
                "committed",
            )
        )
        canvas.line(x, mean, low, high, marker="o", markersize=5, **style)
        if (cut := committed < 1).any():
            canvas.ax.plot(x[cut], mean[cut], "o", ms=5, color=style["color"], mfc="white")
            note = f"{figures.BAND}\nhollow: not all committed"
    if bounds is not None:
        x = np.atleast_1d(bounds.horizon)
        y = np.atleast_1d(bounds.half_regret if measure == "half_regret" else bounds.tau.sum(-1))
        canvas.reference(np.sort(x), y[np.argsort(x)], "the paper's bound", marker="_", **_BOUND)
    canvas.ax.set(xscale="log", xlabel="horizon T", ylabel=_NAMES[measure])
    return canvas.finish("", note)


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
    """
    canvas = figures.Canvas(data, ax, horizon)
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
        canvas.reference(np.arange(len(tau)), tau, "the paper's bound", marker="_", **_BOUND)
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

    Args:
        data: A sweep.
        ax: The axes to draw on. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest.
        measure: "regret" or "half_regret".
    """
    checks.one_of("measure", measure, MEASURES[:2])
    canvas = figures.Canvas(data, ax, horizon)
    for cell, style in canvas.series():
        if (values := np.sort(canvas.finals(measure, cell))).size:
            ranks = np.unique(np.linspace(0, values.size - 1, 2000).astype(int))
            x, y = np.append(values[0], values[ranks]), np.append(0, (ranks + 1) / values.size)
            style["label"] += f": mean {values.mean():.4g}, s.d. {(values - values[0]).std():.2g}"
            canvas.steps(x, y, **style)
    canvas.ax.set(xlabel=f"final {_NAMES[measure]}", ylabel="share of runs at or below")
    return canvas.finish(f"T = {short_count(canvas.horizon)}", "", axis="x")
