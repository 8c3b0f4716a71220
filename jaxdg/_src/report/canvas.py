"""What the figures share: a panel for each instance, a style for each policy, and the legends."""

import functools
import itertools
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdg._src.base.text import counted, for_figure, short_count
from jaxdg._src.policies.registry import policy_options
from jaxdg._src.report import legends, measures
from jaxdg._src.report.panel import Panel
from jaxdg._src.report.runs import (
    COUNTS,
    cell_values,
    cells,
    changes_in,
    is_unfinished,
    marks,
    read,
    read_runs,
    recorded,
    seed_blocks,
    with_cell_dims,
)
from jaxdg._src.store.layout import CELL

MOST_SERIES, MOST_PANELS = 12, 12
_PANELS_A_ROW = 3
_PANEL_INCHES, _ALONE_INCHES, _LEGEND_INCHES = (3.6, 2.8), (5.6, 3.6), 0.8
_TITLE_LETTERS, _TITLE_LINES = 36, 3  # A longer line would run into the next panel.
_BAND_NUMBERS = 1 << 19  # A band's quantiles come from the first runs, up to this many numbers.
# Okabe and Ito's colours, which most colour-blind readers can tell apart, without their yellow, and
# then eight of Tol's muted ones. The lists' lengths share no factor, so pairs seldom recur.
_COLOURS = ["#0072B2", "#009E73", "#56B4E9", "#D55E00", "#CC79A7", "#E69F00", "#444444"]
_COLOURS += ["#882255", "#999933", "#332288", "#CC6677", "#44AA99", "#AA4499", "#117733", "#DDCC77"]
_MARKERS = "o^<sDpvP*Xh>d"
_DASHES = [(), (7, 2, 1, 2), (2, 2), (5, 2), (1, 1.5), (5, 2, 1, 2, 1, 2), (11, 3)]
_DASHES += [(3, 1, 1, 1), (7, 1), (9, 2, 3, 2), (4, 5)]
_DASHES += [(1, 4), (1, 1, 1, 4), (3, 1, 3, 4), (12, 2, 1, 2, 1, 2), (2, 1)]
_FILLS = ["full", "left", "bottom", "right", "top"]
_SWEEPS_REMEMBERED = 64  # More than one paper draws from.

Cell = tuple[int, int, int]
Convert = Callable[[np.ndarray, Cell], np.ndarray]  # Takes some runs of a cell, as [seeds, ...].
Where = Axes | Sequence[Axes] | np.ndarray | Figure | None


def grid_of_axes(panels: int, figure: Any = None) -> list[Axes]:
    """Returns the axes of a grid of panels, in an empty figure or a new one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    rows = -(-panels // _PANELS_A_ROW)
    columns = -(-panels // rows)
    width, height = _PANEL_INCHES if panels > 1 else _ALONE_INCHES
    if np.array_equal(figure.get_size_inches(), rcParams["figure.figsize"]):  # None was chosen.
        figure.set_size_inches(columns * width, rows * height + _LEGEND_INCHES)
    figure.set_layout_engine("constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


@functools.lru_cache(maxsize=_SWEEPS_REMEMBERED)
def _policies_drawn(experiment: str) -> dict[str, None]:
    """Returns the names drawn so far from datasets with this record, for the caller to add to.

    A join keeps only its first sweep's record. This list keeps the others' policies in one order,
    and so in one style, whichever of them a figure shows.
    """
    return {}


def _policy_styles(names: Iterable[str], of_sweep: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Returns each policy's style. A built-in's is fixed, and the others take the rest in turn.

    They get the strongest colours that the built-in ones of the whole sweep have left.
    """
    numbers = {name: k for k, name in enumerate(policy_options())}
    free = itertools.count(len(numbers))
    taken = {_style(numbers[name])["color"] for name in of_sweep if name in numbers}
    colours = itertools.cycle(sorted(_COLOURS, key=lambda colour: colour in taken))
    return {
        name: _style(numbers[name])
        if name in numbers
        else _style(next(free)) | {"color": next(colours)}
        for name in dict.fromkeys(names)
    }


def _style(number: int) -> dict[str, Any]:
    """Returns a policy's own colour, marker and dash, so that any one of them tells it."""
    dashes = _DASHES[number % len(_DASHES)]
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": (0, dashes) if dashes else "-",
    }


def _instance_style(number: int) -> dict[str, Any]:
    """Returns what tells instances apart where they must share one pair of axes."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "fillstyle": _FILLS[number % len(_FILLS)],
        "markerfacecoloralt": "black",
    }


def _spread(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Returns each column's mean and its 5% and 95% quantiles, from blocks of rows, without NaN."""
    total: Any = 0.0
    count: Any = 0
    kept: list[np.ndarray] = []
    for block in blocks:
        if sum(x.size for x in kept) < _BAND_NUMBERS:
            kept.append(block)
        total, count = total + np.nansum(block, axis=0), count + np.sum(~np.isnan(block), axis=0)
    has_values, rows = count > 0, np.concatenate(kept)
    found = np.full((3, len(count)), np.nan)
    if has_values.any():
        band = np.nanpercentile(rows[:, has_values], [5, 95], axis=0)
        found[:, has_values] = [total[has_values] / count[has_values], *band]
    return tuple(found)


class Series(NamedTuple):
    """The instance and the policy that one line of a figure shows."""

    instance: str
    policy: str
    is_approximate: bool


class Canvas:
    """A figure being drawn from a sweep, at one of its horizons.

    Attributes:
        is_pooled: Whether each instance's mean is one observation. One cell then stands for those
            of all the instances.
    """

    def __init__(
        self,
        data: xr.Dataset,
        where: Where,
        horizon: float | None,
        needs: str,
        pool: str | None = None,
    ) -> None:
        self.data, self._where = with_cell_dims(data), where
        self.is_pooled = measures.checked_pool(self.data, pool)
        self._owns_figure = where is None or isinstance(where, Figure)
        if needs not in data:
            raise ValueError(f"this figure needs {needs}, which the sweep did not keep")
        if empty := [dim for dim in CELL if not self.data.sizes[dim]]:
            raise ValueError(f"there is nothing to draw: the selection has no {empty[0]}")
        horizons = self.data["horizon"].values.tolist()
        self.horizon = self._longest_with_runs() if horizon is None else horizon
        if self.horizon not in horizons:
            held = ", ".join(map(short_count, horizons))
            raise ValueError(f"the sweep has no horizon {horizon}, only {held}")
        self._k = horizons.index(self.horizon)
        self.panels: list[Panel] = []
        self._notes: list[str] = []
        if needs in (
            *measures.own_measures(self.data),
            *measures.own_measures(self.data, ("checkpoint",)),
        ):
            self._keep_policies_with(needs)
        if self.is_pooled:
            self._keep_instances_with(
                needs if needs in measures.own_measures(self.data) else "regret", horizon
            )

    def _keep_instances_with(self, measure: str, horizon: float | None) -> None:
        """Leaves out the instances that have no value at a horizon, or with None at any."""
        drawn = self.data if horizon is None else self.data.isel(horizon=[self._k])
        has_value = np.zeros(self.data.sizes["instance"], bool)
        for (i, _, _), runs in cells(drawn, also=[measure]):
            has_value[i] |= (runs[COUNTS] & ~np.isnan(runs[measure])).any()
        self.data = self.data.isel(instance=has_value) if has_value.any() else self.data

    def _keep_policies_with(self, measure: str) -> None:
        """Leaves out the policies that never report a measure, and notes if some runs lack it."""
        has_run = (self.data["done"] == 1) & self.data["regret"].notnull()
        has_value = self.data[measure].notnull() & has_run
        if (reports := has_value.any(set(has_value.dims) - {"policy"})).any():
            self.data = self.data.isel(policy=reports.values)
        if (reports & has_run & ~has_value).any():
            self._notes.append("runs with no value left out")

    @property
    def band(self) -> str:
        """What the lines and their bands show."""
        return f"mean, and 5–95% of {'instances' if self.is_pooled else 'runs'}"

    @property
    def pool_name(self) -> str:
        """The title of the panel that holds all the instances."""
        return counted(self.data.sizes["instance"], "instance")

    def instances_in(self, cell: Cell) -> slice:
        """Returns the instances that one of the figure's cells stands for."""
        i, _, _ = cell
        return slice(0, self.data.sizes["instance"]) if self.is_pooled else slice(i, i + 1)

    def members(self, cell: Cell) -> list[Cell]:
        """Returns the cells that one of the figure's stands for: those with runs, if any."""
        if not self.is_pooled:
            return [cell]
        _, j, k = cell
        each = cells(self.data.isel(policy=[j], horizon=[k]))
        return [(i, j, k) for (i, _, _), runs in each if runs[COUNTS].any()] or [cell]

    def rounds(self, cell: Cell) -> np.ndarray:
        """Returns the rounds of a cell's checkpoints, which pooled instances must share."""
        first, *others = (cell_values(self.data, "rounds", own) for own in self.members(cell))
        if not all(np.array_equal(first, x) for x in others):
            raise ValueError("instances cannot be pooled by round unless their checkpoints agree")
        return first

    def _longest_with_runs(self) -> int:
        horizons = self.data["horizon"].values
        order = np.argsort(-horizons)
        has_runs = (k for k in order if (self.data["done"].isel(horizon=k) == 1).any())
        return horizons[next(has_runs, order[0])].item()

    def place(self, series: list[Series]) -> Iterator[tuple[int, Panel, dict[str, Any]]]:
        """Makes the panels. Yields the number of each series that fits, its panel and its style."""
        instances = list(dict.fromkeys(x.instance for x in series))
        drawn = _policies_drawn(self.data.attrs.get("experiment", ""))
        drawn.update(dict.fromkeys(map(str, self.data["policy"].values)))
        policies = [*recorded(self.data, "policy"), *drawn, *(x.policy for x in series)]
        of_policy = _policy_styles(policies, recorded(self.data, "policy"))
        axes = self._axes(min(len(instances), MOST_PANELS))
        is_shared = len(axes) == 1 and len(instances) > 1
        names = [""] if is_shared else instances
        self.panels = [Panel(ax, name) for ax, name in zip(axes, names, strict=False)]
        of_instance = {name: k for k, name in enumerate(instances)}
        chosen = []
        for n, own in enumerate(series):
            k = 0 if is_shared else of_instance[own.instance]
            if k < len(self.panels) and self.panels[k].series < MOST_SERIES:
                self.panels[k].series += 1
                chosen.append((n, self.panels[k], own))
        if len(chosen) < len(series):
            self._notes.append(f"first {len(chosen)} of {len(series):,} series")
        if any(own.is_approximate for *_, own in chosen):
            self._notes.append("* approximate")
        for n, panel, own in chosen:
            parts = ([own.instance] if is_shared else []) + [own.policy]
            label = " · ".join(for_figure(part) for part in parts if part)
            style = of_policy[own.policy] | {"label": label + ("*" if own.is_approximate else "")}
            if is_shared:
                style |= _instance_style(of_instance[own.instance])
            yield n, panel, style

    def _axes(self, panels: int) -> list[Axes]:
        """Returns new axes for so many panels, or the user's own once they are checked."""
        if self._owns_figure:
            return grid_of_axes(panels, self._where)
        axes = list(np.ravel(self._where))  # type: ignore[arg-type]
        if not axes or not all(isinstance(ax, Axes) for ax in axes):
            raise TypeError("ax must be matplotlib axes, a list of them, or an empty figure")
        if 1 < len(axes) < panels:
            raise ValueError(f"this figure has {panels} panels, and was given {len(axes)} axes")
        return axes

    def cells(self, all_horizons: bool = False) -> Iterator[tuple[Cell, Panel, dict[str, Any]]]:
        """Makes the panels, and yields each instance's and policy's cell, panel and style."""
        instances, policies = (self.data[dim].values for dim in ("instance", "policy"))
        instances = np.array([self.pool_name]) if self.is_pooled else instances
        shown = [(i, j, self._k) for i, j in np.ndindex(len(instances), len(policies))]
        series = []
        for i, j, k in shown:
            horizons = slice(None) if all_horizons else k
            is_approximate = i < MOST_PANELS and marks(
                self.data, (self.instances_in((i, j, k)), j, horizons)
            )
            series.append(Series(str(instances[i]), str(policies[j]), bool(is_approximate)))
        return ((shown[n], panel, style) for n, panel, style in self.place(series))

    def mark_changes(self, panel: Panel, cell: Cell) -> None:
        """Marks the rounds after which a cell's function changes, unless they are too many."""
        changes, *of_others = (changes_in(self.data, own) for own in self.members(cell))
        changes = changes if all(x == changes for x in of_others) else None
        panel.mark(changes or [])
        note = "too many changes to mark" if changes is None else "dotted uprights: changes"
        if changes != [] and note not in self._notes:
            self._notes.append(note)

    def _finished(self, name: str, cell: Cell) -> Iterator[np.ndarray]:
        """Yields a variable's values in a cell's finished runs, a block of seeds at a time."""
        i, j, k = cell
        (counts,) = read_runs(self.data[["regret", "done"]], slice(i, i + 1), j, k)[COUNTS]
        for seeds in seed_blocks(self.data):
            yield read(self.data, name, [i], j, k, seeds)[0][counts[seeds]].astype(float)

    def finals(self, name: str, cell: Cell) -> np.ndarray:
        """Returns one number for each observation: a finished run's, or an instance's mean."""
        _, j, k = cell
        valued = []
        for i, _, _ in self.members(cell):
            runs = read_runs(self.data, slice(i, i + 1), j, k, also=[name])
            valued.append(runs[name][runs[COUNTS] & ~np.isnan(runs[name])])
        if self.is_pooled:
            return np.array([x.mean() for x in valued if x.size])
        return np.concatenate(valued)

    def spread(
        self, name: str, cell: Cell, convert: Convert = lambda block, cell: block
    ) -> tuple[np.ndarray, ...]:
        """Returns the mean and the band of a per-item or per-checkpoint variable."""
        if not self.is_pooled:
            return _spread(convert(block, cell) for block in self._finished(name, cell))
        of_instances = (
            _spread(convert(block, own) for block in self._finished(name, own))
            for own in self.members(cell)
        )
        return _spread([np.array([mean for mean, _, _ in of_instances])])

    @property
    def drawn(self) -> list[Panel]:
        """The panels that have something to show. The others can have no logarithmic scale."""
        return [panel for panel in self.panels if not panel.is_empty]

    def finish(self, detail: str, note: str, has_own_legends: bool = False, **labels: str) -> Axes:
        """Adds the labels, the titles and the legends, and returns the first panel's axes."""
        banner = "\nUNFINISHED SWEEP" if is_unfinished(self.data) else ""
        note = "; ".join(filter(None, [*self._notes, note]))
        for panel in self.panels:
            lines = textwrap.wrap(
                panel.name, _TITLE_LETTERS, max_lines=_TITLE_LINES, placeholder="…"
            )
            title = ", ".join(filter(None, ["\n".join(map(for_figure, lines)), detail]))
            panel.ax.set_title(title + banner, fontsize="medium")
            panel.ax.set(**labels)
            panel.ax.grid(alpha=0.3)
            if panel.is_empty:
                panel.ax.text(0.5, 0.5, "no runs", ha="center", transform=panel.ax.transAxes)
                panel.ax.set(xticks=[], yticks=[])
        first, *others = self.panels
        if others and self._owns_figure and not has_own_legends:
            every = {label: x for panel in self.panels for label, x in panel.lines.items()}
            legends.under_figure(first.ax.figure, every, note)
        else:
            for panel in (panel for panel in self.panels if panel.lines):
                legends.under_axes(panel.ax, panel.lines, note)
        return first.ax
