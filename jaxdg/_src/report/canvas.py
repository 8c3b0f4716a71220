"""What the figures share: choosing cells, reading them in blocks, scales and legends."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdg._src.base.text import for_figure, short_count
from jaxdg._src.report.runs import read, read_runs, seed_blocks, with_cell_dims

BAND = "mean, and 5–95% of runs"
_MAX_SERIES = 12
STYLES = [{"color": f"C{n % 10}", "linestyle": "-" if n < 10 else ":"} for n in range(_MAX_SERIES)]
_BAND_NUMBERS = 1 << 19  # A band's quantiles come from the first runs, up to this many numbers.

Cell = tuple[int, int, int]


def new_axes() -> Axes:
    """Returns the axes of a new figure."""
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


class Canvas:
    """One set of axes, being drawn from a sweep at one of its horizons."""

    def __init__(
        self, data: xr.Dataset, ax: Axes | None, horizon: float | None, needs: str = "regret"
    ) -> None:
        self.data = with_cell_dims(data)
        if needs not in data:
            raise ValueError(f"this figure needs {needs}, which the sweep did not keep")
        horizons = self.data["horizon"].values.tolist()
        self.horizon = max(horizons) if horizon is None else horizon
        if self.horizon not in horizons:
            held = ", ".join(map(short_count, horizons))
            raise ValueError(f"the sweep has no horizon {horizon}, only {held}")
        self._k = horizons.index(self.horizon)
        self.ax = ax or new_axes()
        self.count = self.data.sizes["instance"] * self.data.sizes["policy"]  # Of series.
        self._handles: list[Any] = []
        self._values: list[np.ndarray] = []

    def series(self) -> Iterator[tuple[Cell, dict[str, Any]]]:
        """Yields each instance and policy's cell, with a label and a style."""
        instances, policies = self.data["instance"].values, self.data["policy"].values
        pairs = itertools.islice(np.ndindex(len(instances), len(policies)), _MAX_SERIES)
        for n, (i, j) in enumerate(pairs):
            names = [instances[i]] * (len(instances) > 1) + [policies[j]]
            label = " · ".join(for_figure(name) for name in names)
            yield (i, j, self._k), {"label": label, **STYLES[n]}

    def _finished(self, name: str, cell: Cell) -> Iterator[np.ndarray]:
        i, j, k = cell
        counts = read_runs(self.data[["regret", "done"]], slice(i, i + 1), j, k)["counts"][0]
        for seeds in seed_blocks(self.data):
            yield read(self.data, name, [i], j, k, seeds)[0][counts[seeds]].astype(float)

    def finals(self, name: str, cell: Cell) -> np.ndarray:
        """Returns one number for each finished run."""
        return np.concatenate(list(self._finished(name, cell)))

    def spread(self, name: str, cell: Cell, convert: Any = np.asarray) -> tuple[np.ndarray, ...]:
        """Returns the mean and the band of a per-item or per-checkpoint variable."""
        total, count = 0.0, 0
        kept: list[np.ndarray] = []
        for block in map(convert, self._finished(name, cell)):
            if count * block.shape[1] < _BAND_NUMBERS:
                kept.append(block)
            total, count = total + block.sum(axis=0, dtype=float), count + len(block)
        if not count:
            return (np.full(np.shape(total), np.nan),) * 3
        return np.divide(total, count), *np.percentile(np.concatenate(kept), [5, 95], axis=0)

    def line(self, x: Any, mean: Any, low: Any, high: Any, **style: Any) -> None:
        """Draws a mean with its band."""
        self.reference(x, mean, **style)
        if len(x) == 1:
            self.ax.vlines(x, low, high, color=style["color"])
        self.ax.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)
        self._values += [low, high]

    def reference(self, x: Any, y: Any, label: str, **style: Any) -> None:
        """Draws a bare line."""
        self._handles += self.ax.plot(x, y, label=label, **style)
        self._values.append(y)

    def steps(self, x: Any, y: Any, **style: Any) -> None:
        """Draws a distribution function."""
        self._handles += self.ax.step(x, y, where="post", **style)
        self._values.append(x)

    def guide(self, x: Any, y: Any, label: str) -> None:
        """Draws a law for comparison."""
        self.reference(
            x, y, label, color="0.35", linewidth=0.9, linestyle="--" if "log" in label else ":"
        )

    def finish(self, detail: str, note: str, axis: str | None = "y") -> Axes:
        """Picks the scale that shows every value, and adds the title and the legend."""
        if axis:
            self._set_scale(axis)
        instances = self.data["instance"].values
        title = [for_figure(instances[0])] * (len(instances) == 1) + [detail]
        title += ["UNFINISHED SWEEP"] * (self.data.attrs.get("status") == "unfinished")
        self.ax.set_title(", ".join(filter(None, title)))
        if self.count > _MAX_SERIES:
            note = "; ".join(filter(None, [f"first {_MAX_SERIES} of {self.count:,} series", note]))
        if self._handles:
            # The space keeps a label that starts with an underscore, which legends would hide.
            labels = [f" {handle.get_label()}" for handle in self._handles]
            self.ax.legend(self._handles, labels, title=note, fontsize=8, title_fontsize=7)
        self.ax.grid(alpha=0.3)
        return self.ax

    def _set_scale(self, axis: str) -> None:
        values = np.concatenate([[], *self._values])
        values = values[np.isfinite(values)]
        sizes = np.abs(values[values != 0])
        if not sizes.size or sizes.max() < 20 * sizes.min():
            return
        set_scale = getattr(self.ax, f"set_{axis}scale")
        if values.min() > 0:
            set_scale("log")
            return
        # Logarithmic on both sides of a linear strip around zero.
        strip = 10 ** np.floor(np.log10(max(sizes.min(), 1e-18 * sizes.max())))
        decades = np.log10(sizes.max() / strip)
        set_scale("symlog", linthresh=strip, linscale=max(1.0, decades / 6))
        locator = ticker.SymmetricalLogLocator(base=10, linthresh=strip)
        locator.set_params(numticks=9)
        getattr(self.ax, f"{axis}axis").set_major_locator(locator)
        self.ax.autoscale_view()


def series_names(
    table: pd.DataFrame, data: xr.Dataset, parameter: str, varied: list[str]
) -> list[str]:
    """Names a summary's rows, so that those which differ only in one parameter share a name."""
    along = "policy" if "policy" in data[parameter].dims else "instance"
    others = [x for x in varied if x not in (parameter, "c") and along in data[x].dims]
    # One that merely follows the parameter, as σ can follow d, tells no series apart.
    others = [x for x in others if table.groupby(parameter)[x].nunique().max() > 1]
    record = json.loads(data.attrs.get("experiment", "{}")).get(along, {})

    def kind(name: str) -> str:
        """The name without its values, or the family if there is no more to it than those."""
        bare = re.sub(r"\(.*\)|\w+=\S+|#\d+|^\d+$", "", name).strip()
        return bare or record.get(name, {}).get("family", "")

    across = "instance" if along == "policy" else "policy"
    kinds = {name: kind(name) for name in table[along].unique()}
    if (
        along == "instance"
        and table.groupby(table[along].map(kinds))[parameter].nunique().max() == 1
    ):
        kinds = dict.fromkeys(kinds, "")  # Each has a name of its own, as in "small" and "large".
    names = []
    for row in table.to_dict("records"):
        parts = [row[across]] * (across == "policy" or table[across].nunique() > 1)
        parts += [kinds[row[along]]] * (along == "policy" or len(set(kinds.values())) > 1)
        parts += [f"{x}={row[x]}" for x in others if not pd.isna(row[x]) and row[x] != ""]
        names.append(" · ".join(for_figure(part) for part in parts if part))
    return names
