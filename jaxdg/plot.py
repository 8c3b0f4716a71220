"""Figures of a sweep. Each takes the dataset and where to draw, and returns the first axes.

Each instance gets a panel, and each policy has its own colour, marker and dash. `ax` may be a list
of axes with one for each panel, an empty figure, or one pair of axes that all the instances share.
The default is a new figure. Save it with `ax.figure.savefig("name.pdf")`, or as SVG or PNG. An
empty figure of the default size is resized to fit. On shared axes, each instance has its own colour
and its own filling of the markers.

A built-in policy always has the same look. Another's depends on its place in the sweep, and stays
the same in a selection. One that a join brought in keeps its first look until Python exits.

A line is a mean over the finished runs, and a band spans the 5% to 95% quantiles of the runs. At
most 12 panels of 12 series are drawn. The legend says if there are more: select with `data.sel`,
or give `pool="instance"`. The lines and bands are then of the instances' means.

If a function changes, "dynamic_regret" is a measure too, and the figures by round mark the changes,
if they are at most 100. A band uses a cell's first 500,000 numbers or so, and a mean uses all.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdg._src.base import checks
from jaxdg._src.base.text import for_figure, short_count
from jaxdg._src.report import legends, measures
from jaxdg._src.report.canvas import Canvas, Cell, Series, Where, grid_of_axes
from jaxdg._src.report.panel import WIDE, Panel
from jaxdg._src.report.parameters import with_series_names
from jaxdg._src.report.runs import (
    cell_values,
    never_committing,
    optimum_curves,
    parameter_names,
    with_cell_dims,
)
from jaxdg._src.report.summary import summarize

if TYPE_CHECKING:
    from jaxdg._src.functions.base import SetFunction
    from jaxdg._src.theory.bounds import Bounds
    from jaxdg._src.theory.probe import Probe

__all__ = [
    "exploration_by_item",
    "gains",
    "regret_by_horizon",
    "regret_by_parameter",
    "regret_by_round",
    "regret_distribution",
    "reward_by_round",
    "walk",
]

_LAWS: dict[str, Any] = {"log T": np.log, "T^(2/3)": lambda t: t ** (2 / 3), "T": lambda t: t}
_TYPESET = {"T^(2/3)": r"$\mathregular{T^{2/3}}$"}
_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
# Broad and pale, behind the lines.
_GUIDES: dict[str, Any] = {"log T": "-", "T^(2/3)": ":", "T": (0, (2, 1))}
# Policies hardly differ before this round. An axis still spans this factor, and so many points.
_FIRST_ROUND, _LEAST_SPAN, _FEWEST_POINTS = 1000, 100, 4
_MOST_NAMED_ITEMS, _TICK_LETTERS, _LETTERS_AN_AXIS = 24, 16, 40
_DISTRIBUTION_POINTS = 2000


def regret_by_round(
    data: xr.Dataset,
    ax: Where = None,
    *,
    horizon: float | None = None,
    measure: str = "regret",
    linear: bool = False,
    ratio: float | None = None,
    pool: str | None = None,
) -> Axes:
    """Draws the regret as it builds up during a run. A logarithmic axis starts at round 1,000.

    Args:
        data: A sweep.
        ax: Where to draw. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest that has some.
        measure: A regret, or a variable of your own with a number for each run and checkpoint.
        linear: Whether both axes are linear. Give the sweep evenly spaced `checkpoints` for that.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.
        pool: "instance" draws one panel, in which each instance's mean is one observation.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_by_round(data).get_xlabel()
        'round'
    """
    measure = measures.chosen(with_cell_dims(data), measure, ratio, by_round=True)
    source = "curve" if measure in measures.REGRETS else measure
    canvas = Canvas(data, ax, horizon, source, pool)
    share = ratio or (1 / 2 if measure == "half_regret" else 1)

    def measured(curves: np.ndarray, cell: Cell) -> np.ndarray:
        earned, shortfall = optimum_curves(canvas.data, cell)
        return curves + (shortfall if measure == "dynamic_regret" else (share - 1) * earned)

    for cell, panel, style in canvas.cells():
        rounds = canvas.rounds(cell)
        panel.line(rounds, *canvas.spread(source, cell, measured), is_curve=True, **style)
        canvas.mark_changes(panel, cell)
    for panel in () if linear else canvas.drawn:
        panel.ax.set_xscale("log")
        panel.set_scale("y", _first_round(rounds))
        panel.start_at(_first_round(rounds))
    return canvas.finish(
        _at(canvas), canvas.band, xlabel="round", ylabel=measures.label(measure, ratio)
    )


def _first_round(rounds: np.ndarray) -> float:
    """Returns the checkpoint at which a logarithmic axis starts."""
    rounds = np.unique(rounds)
    wanted = np.searchsorted(rounds, min(_FIRST_ROUND, rounds[-1] / _LEAST_SPAN), side="right") - 1
    return rounds[max(0, min(wanted, len(rounds) - _FEWEST_POINTS))]


def _at(canvas: Canvas) -> str:
    """Returns the part of a panel's title that gives the horizon."""
    return f"T = {short_count(canvas.horizon)}"


def reward_by_round(
    data: xr.Dataset, ax: Where = None, *, horizon: float | None = None, pool: str | None = None
) -> Axes:
    """Draws the value of the sets played, averaged over the rounds between checkpoints.

    Args:
        data: A sweep. Its `checkpoints` set the resolution.
        ax: Where to draw. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest that has some.
        pool: "instance" draws one panel, in which each instance's mean is one observation.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.reward_by_round(data).lines[0].get_ydata()[-1].item()
        2.0
    """
    canvas = Canvas(data, ax, horizon, "curve", pool)
    note, sources, has_phases = canvas.band, set(), False
    optima: dict[Panel, set[tuple[float, ...]]] = {}

    def a_round(totals: np.ndarray, cell: Cell) -> np.ndarray:
        rounds, kept = np.unique(cell_values(canvas.data, "rounds", cell), return_index=True)
        return np.diff(totals[..., kept], prepend=0) / np.diff(rounds, prepend=0)

    def rewards(curves: np.ndarray, cell: Cell) -> np.ndarray:
        earned, _ = optimum_curves(canvas.data, cell)
        return a_round(earned, cell) - a_round(curves, cell)

    for cell, panel, style in canvas.cells():
        rounds, members = np.unique(canvas.rounds(cell)), canvas.members(cell)
        of_fixed, shortfall = np.nanmean([optimum_curves(canvas.data, x) for x in members], axis=0)
        optima.setdefault(panel, set()).add(tuple(a_round(of_fixed + shortfall, members[0])))
        sources |= {str(cell_values(canvas.data, "optimum_source", x)) for x in members}
        has_phases |= shortfall.any()
        panel.line(rounds, *canvas.spread("curve", cell, rewards), is_curve=True, **style)
        canvas.mark_changes(panel, cell)
    for panel in canvas.drawn:
        if len(optima[panel]) == 1:
            panel.level(rounds, np.array(optima[panel].pop()), **_BOUND)
            note = f"{canvas.band}; black: {_level_name(sources, has_phases)}"
        panel.ax.set_xscale("log")
        panel.start_at(_first_round(rounds))
    return canvas.finish(_at(canvas), note, xlabel="round", ylabel="mean reward a round")


def _level_name(sources: set[str], has_phases: bool) -> str:
    """Names the value that regret is measured against, from where it came."""
    names = {"greedy": "greedy's value", "best found": "the best value found"}
    name = " or ".join(sorted({names.get(source, "the optimum") for source in sources - {""}}))
    return f"each phase's {name.replace('the ', '')}" if has_phases else name


def regret_by_horizon(
    data: xr.Dataset,
    ax: Where = None,
    *,
    measure: str = "regret",
    bounds: "Bounds | None" = None,
    over: str | None = None,
    guides: str | Sequence[str] = (),
    linear: bool = False,
    ratio: float | None = None,
    pool: str | None = None,
) -> Axes:
    """Draws a run's final result against its horizon.

    A point is hollow if the horizon ended some of its runs before they could commit.

    Args:
        data: A sweep.
        ax: Where to draw. The default is a new figure.
        measure: Any that `summarize` takes.
        bounds: What `jaxdg.bounds` gave for some horizons, to overlay. The paper bounds the
            ½-regret and the exploration, not the regret.
        over: "log T", "T^(2/3)" or "T", to divide by. A policy with that growth is then flat.
        guides: Any of those laws. Each is drawn through the last point of the series nearest to it.
        linear: Whether the vertical axis is linear from 0. On it, log T is a rising straight line.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.
        pool: "instance" draws one panel, in which each instance's mean is one observation.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_by_horizon(data, over="log T", guides="log T").get_ylabel()
        'regret / log T'
    """
    asked, measure = measure, measures.chosen(with_cell_dims(data), measure, ratio)
    if bounds is not None and measure not in ("half_regret", "exploration"):
        raise ValueError("the paper does not bound the regret: use 'half_regret' or 'exploration'")
    divisor = np.ones_like if over is None else _LAWS[checks.one_of("law", over, _LAWS)]
    guides = [guides] if isinstance(guides, str) else guides
    guides = [checks.one_of("law", x, _LAWS) for x in guides]
    canvas = Canvas(data, ax, None, measures.source_of(data, asked), pool)
    _warn_if_shared(bounds, canvas)
    note, means = canvas.band, dict[Panel, list[np.ndarray]]()
    for cell, panel, style in canvas.cells(all_horizons=True):
        _, j, _ = cell
        own = canvas.data.isel(instance=canvas.instances_in(cell), policy=[j])
        table = summarize(own, ratio=ratio, measure=asked, pool=pool)
        table = table.sort_values("horizon")
        table = table[table["horizon"] > (1 if over == "log T" else 0)]  # As log 1 is 0.
        x = table["horizon"].to_numpy(float)
        mean, low, high = (table[k].to_numpy(float) / divisor(x) for k in _columns(measure))
        means.setdefault(panel, []).append(mean)
        policy, committed = str(canvas.data["policy"].values[j]), table["committed"].to_numpy()
        line, is_cut_short = (
            panel.line(x, mean, low, high, **style),
            (committed < 1) & np.isfinite(mean),
        )
        if policy not in never_committing(data) and is_cut_short.any():
            panel.hollow(line, is_cut_short)
            note = f"{canvas.band}; hollow: some runs never committed"
    for panel in canvas.drawn:
        for name in guides:
            _guide(panel, x, _LAWS[name](x) / divisor(x), np.array(means[panel]), name)
        if bounds is not None:
            at = np.atleast_1d(bounds.horizon)
            y = bounds.half_regret if measure == "half_regret" else bounds.tau.sum(-1)
            y, order = np.atleast_1d(y) / divisor(at), np.argsort(at)
            panel.reference(at[order], y[order], _bound_name(bounds), marker="_", **_BOUND)
        panel.ax.set_xscale("log")
        if linear:
            panel.ax.axhline(0, color="black", linewidth=0.6)
        else:
            panel.set_scale("y")
    ylabel = measures.label(measure, ratio) + (f" / {_TYPESET.get(over, over)}" if over else "")
    return canvas.finish("linear scale" if linear else "", note, xlabel="horizon T", ylabel=ylabel)


def _columns(measure: str) -> list[str]:
    """Returns the summary's columns for a line and its band."""
    return [f"{measure}_{name}" for name in ("mean", "q05", "q95")]


def _guide(panel: Panel, x: np.ndarray, law: np.ndarray, means: np.ndarray, name: str) -> None:
    """Draws a law through the last point of the series whose last step follows it best."""
    last = np.flatnonzero(np.isfinite(means).any(axis=0))[-2:]
    with np.errstate(all="ignore"):
        ratios = means[:, last] / law[None, last]
        errors = np.ptp(np.log(np.abs(ratios)), axis=1)
    factor = ratios[np.argmin(np.nan_to_num(errors, nan=np.inf)), -1]
    look = {"color": "0.8", "linewidth": 3.5, "linestyle": _GUIDES[name], "zorder": 1.8}
    panel.reference(x, factor * law, f"∝ {_TYPESET.get(name, name)}", **look)


def _warn_if_shared(bounds: "Bounds | None", canvas: Canvas) -> None:
    """Warns if one problem's bounds would be drawn beside several instances."""
    if bounds is not None and canvas.data.sizes["instance"] > 1:
        warnings.warn(
            "bounds are one problem's, and are drawn beside every instance: select that one with "
            "data.sel(instance=...)",
            stacklevel=3,
        )


def _bound_name(bounds: "Bounds") -> str:
    return "the paper's bound" if bounds.policy == "dg-etc" else f"the bound on {bounds.policy}"


def regret_by_parameter(
    data: xr.Dataset,
    ax: Where = None,
    *,
    parameter: str | None = None,
    horizon: float | None = None,
    measure: str = "regret",
    ratio: float | None = None,
    pool: str | None = None,
) -> Axes:
    """Draws a run's final result against a parameter of the instances or of the policies.

    Policies that differ only in that parameter make a series, and such instances make a panel.
    Several at one point are averaged.

    Args:
        data: A sweep.
        ax: Where to draw. The default is a new figure.
        parameter: Such as "sigma", "d", "delta", "scale" or an axis of a `grid`. The default is the
            only one that varies.
        horizon: Which horizon's runs to draw. The default is the longest that has some.
        measure: Any that `summarize` takes.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.
        pool: "instance" draws one panel, in which each instance's mean is one observation.

    Example:
        >>> policies = [dg.DGETC(scale=scale) for scale in (0.5, 1.0)]
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), policies, 1e9, seeds=8)
        >>> dg.plot.regret_by_parameter(data).get_xlabel()
        'scale'
    """
    asked, measure = measure, measures.chosen(with_cell_dims(data), measure, ratio)
    canvas = Canvas(data, ax, horizon, measures.source_of(data, asked), pool)
    table = summarize(canvas.data.sel(horizon=[canvas.horizon]), ratio=ratio, measure=asked)
    names = parameter_names(canvas.data)
    varied = [name for name in names if table[name].nunique() > 1]
    if parameter is None and len(candidates := [x for x in varied if x != "c"] or varied) != 1:
        choices = ", ".join(candidates or names)
        raise ValueError(f"say which parameter to draw against, from: {choices}")
    parameter = candidates[0] if parameter is None else checks.one_of("parameter", parameter, names)
    is_of_policy = "policy" in canvas.data[parameter].dims
    table = with_series_names(table, canvas.data, parameter, varied)
    table = table.assign(instance=canvas.pool_name) if canvas.is_pooled else table
    is_given = table[parameter].notna() & (table[parameter] != "")
    span = np.unique(table[parameter][is_given])
    is_number, columns = span.dtype.kind in "if" and span.size > 0, _columns(measure)
    # A policy that lacks the parameter is drawn as a level line.
    table = table if is_of_policy and is_number else table[is_given]
    groups = [rows for _, rows in table.groupby(["instance", "policy"], sort=False)]
    series = [
        Series(rows["instance"].iloc[0], rows["policy"].iloc[0], any(rows["approximate"]))
        for rows in groups
    ]

    def point(rows: pd.DataFrame) -> pd.Series:
        """Returns the mean and the band of the cells at one value of the parameter."""
        if not canvas.is_pooled:
            return rows[columns].mean()
        means = rows[f"{measure}_mean"]
        return pd.Series([means.mean(), *means.quantile([0.05, 0.95])], columns)

    for n, panel, style in canvas.place(series):
        rows = groups[n]
        points = rows[is_given[rows.index]].groupby(parameter)[columns].apply(point)
        if len(points):
            x = [for_figure(x) if isinstance(x, str) else x for x in points.index]
            panel.line(x, *points.to_numpy().T, **style)
        else:
            level = np.outer(point(rows), np.ones(2))
            panel.line(span[[0, -1]], *level, **style)
    for panel in canvas.drawn:
        if is_number and 0 < WIDE * span.min() <= span.max():
            panel.ax.set_xscale("log")
        panel.set_scale("y")
    ylabel = measures.label(measure, ratio)
    return canvas.finish(_at(canvas), canvas.band, xlabel=for_figure(parameter), ylabel=ylabel)


def exploration_by_item(
    data: xr.Dataset,
    ax: Where = None,
    *,
    horizon: float | None = None,
    bounds: "Bounds | None" = None,
) -> Axes:
    """Draws the blocks τ spent on each item.

    Args:
        data: A sweep.
        ax: Where to draw. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest that has some.
        bounds: What `jaxdg.bounds` gave for horizons that include this one, to overlay.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.exploration_by_item(data).get_ylabel()
        'blocks τ'
    """
    canvas = Canvas(data, ax, horizon, "tau")
    if bounds is not None and not (match := np.atleast_1d(bounds.horizon) == canvas.horizon).any():
        raise ValueError(f"bounds has no entry for horizon {short_count(canvas.horizon)}")
    _warn_if_shared(bounds, canvas)
    names: dict[Panel, set[tuple[str, ...]]] = {}
    for cell, panel, style in canvas.cells():
        d = int(np.nan_to_num(cell_values(canvas.data, "d", cell)))
        names.setdefault(panel, set()).add(tuple(cell_values(canvas.data, "label", cell)[:d]))
        panel.line(np.arange(d), *(x[:d] for x in canvas.spread("tau", cell)), **style)
    for panel in canvas.drawn:
        if bounds is not None:
            tau = np.atleast_2d(bounds.tau)[match.argmax()]
            panel.reference(np.arange(len(tau)), tau, _bound_name(bounds), marker="_", **_BOUND)
        panel.set_scale("y")
        panel.ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        if len(names[panel]) == 1:
            _name_items(panel.ax, *names[panel])
    return canvas.finish(_at(canvas), canvas.band, xlabel="item", ylabel="blocks τ")


def _name_items(ax: Axes, labels: tuple[str, ...]) -> None:
    """Names every item, or ten of them."""
    ticks = range(0, len(labels), 1 if len(labels) <= _MOST_NAMED_ITEMS else -(-len(labels) // 10))
    shown = [for_figure(labels[k], _TICK_LETTERS) for k in ticks]
    is_crowded = len(shown) * (max(map(len, shown)) + 1) > _LETTERS_AN_AXIS
    ax.set_xticks(ticks, shown, rotation=90 if is_crowded else 0)


def regret_distribution(
    data: xr.Dataset,
    ax: Where = None,
    *,
    horizon: float | None = None,
    measure: str = "regret",
    ratio: float | None = None,
    pool: str | None = None,
) -> Axes:
    """Draws the distribution function of the runs' final regret.

    An instance's policies share one axis, so one that varies little is a vertical line. The legend
    gives each mean and standard deviation. To see one policy's shape, select it first.

    Args:
        data: A sweep.
        ax: Where to draw. The default is a new figure.
        horizon: Which horizon's runs to draw. The default is the longest that has some.
        measure: Any that `summarize` takes.
        ratio: A share of the optimum, such as 1 - 1/e, to measure the regret against.
        pool: "instance" draws one panel, in which each instance's mean is one observation.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), "dg-etc", [1e6, 1e9], seeds=8)
        >>> dg.plot.regret_distribution(data).get_xlabel()
        'final regret'
    """
    asked, measure = measure, measures.chosen(with_cell_dims(data), measure, ratio)
    canvas = Canvas(data, ax, horizon, measures.source_of(data, asked), pool)
    every = "on every instance" if canvas.is_pooled else "in every run"

    def finals(cell: Cell) -> np.ndarray:
        if ratio is None:
            return canvas.finals(measure, cell)
        regret, half_regret = (canvas.finals(name, cell) for name in ("regret", "half_regret"))
        return measures.ratio_regret(regret, half_regret, ratio)

    for cell, panel, style in canvas.cells():
        if (values := np.sort(finals(cell))).size:
            ranks = np.unique(np.linspace(0, values.size - 1, _DISTRIBUTION_POINTS).astype(int))
            x, y = np.append(values[0], values[ranks]), np.append(0, (ranks + 1) / values.size)
            with np.errstate(invalid="ignore"):  # A quantity may be infinite.
                mean, sd = values.mean(), (values - values[0]).std()
            facts = f"mean {mean:.3g}, s.d. {sd:.2g}" if sd else f"{mean:.3g} {every}"
            panel.distribution(x, y, **style | {"label": f"{style['label']}: {facts}"})
    for panel in canvas.drawn:
        panel.set_scale("x")
    xlabel, ylabel = (
        f"final {measures.label(measure, ratio)}",
        "share at or below",
    )
    return canvas.finish(_at(canvas), "", has_own_legends=True, xlabel=xlabel, ylabel=ylabel)


def gains(
    f: "SetFunction | Probe",
    ax: Axes | None = None,
    *,
    before: "SetFunction | None" = None,
    at: str = "path",
) -> Axes:
    """Draws each item's gains (α, β) over the paper's five zones.

    An item is the harder the nearer it lies to the tie α = β, or to the origin.

    Args:
        f: A function, or what `probe` gave. That shows its best function, and that one's start.
        ax: The axes. The default is a new figure.
        before: Another function of the same items, from which to draw each item's move.
        at: "path" for the mean gains that the probed policy meets, and otherwise DG-ETC. If the
            policy is not double greedy, the earlier items have the p with which its runs end. If
            it reports no p, this warns and draws DG-ETC's path. Or "hardest" for the gains at the
            prefix that attains the paper's hardness.

    Example:
        >>> dg.plot.gains(dg.Modular([1.0, -0.5]), before=dg.Modular([0.1, 0.2])).get_title()
        "gains on DG-ETC's path"
    """
    from jaxdg._src.functions.base import SetFunction  # The other figures need no JAX.
    from jaxdg._src.report import zones
    from jaxdg._src.theory.probe import Probe, regret_probed

    checks.one_of("at", at, ("path", "hardest"))
    regret = regret_probed(f) if isinstance(f, Probe) else None
    if isinstance(f, Probe):
        before = before or f.starts[int(np.argmax(f.objective))]
        f = f.best
    checks.instance_of("f", f, SetFunction, "problem.f")
    if before is not None:
        checks.instance_of("before", before, SetFunction, "problem.f")
        if before.d != f.d:
            raise ValueError(f"f has {f.d} items, and before has {before.d}")
    (after, *earlier), where = zones.gains_of([f] if before is None else [f, before], at, regret)
    (ax,) = [ax] if ax else grid_of_axes(1)
    zones.draw(ax, after, earlier[0] if earlier else None, f.labels)
    ax.set_title(f"gains {where}", fontsize="medium")
    return ax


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
    (ax,) = [ax] if ax else grid_of_axes(1)
    tau, twin = rows["tau"].values, ax.twinx()
    lines = [
        *ax.plot(tau, rows["alpha"], linewidth=1, label="α"),
        *ax.plot(tau, rows["beta"], linewidth=1, label="β", linestyle=":"),
    ]
    lines += twin.plot(tau, rows["margin"], color="black", linewidth=1.8, label="margin")
    lines.append(twin.axhline(0, label="the rule stops", **_BOUND))
    name = for_figure(trace["label"].values[item])
    ax.set(xscale="log", xlabel="blocks τ", ylabel="estimated gain")
    ax.set_title(f"{for_figure(trace.attrs['policy'])}, item {name}")
    twin.set_ylabel("margin")
    legends.under_axes(ax, {str(line.get_label()): line for line in lines}, "")
    ax.grid(alpha=0.3)
    return ax
