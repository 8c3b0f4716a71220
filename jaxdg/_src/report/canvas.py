"""What the figures share: choosing cells, reading them in blocks, scales and legends."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxdg._src.base.text import for_figure, short_count
from jaxdg._src.report.runs import read, seed_blocks, with_cell_dims

BAND = "mean, and 5–95% of runs"
_MAX_SERIES = 12
_BAND_NUMBERS = 1 << 19  # A band's quantiles come from the first runs, up to this many numbers.

Cell = tuple[int, int, int]


class Canvas:
    """One set of axes, being drawn from a sweep at one of its horizons."""

    def __init__(self, data: xr.Dataset, ax: Axes | None, horizon: float | None) -> None:
        self.data = with_cell_dims(data)
        horizons = self.data["horizon"].values.tolist()
        self.horizon = max(horizons) if horizon is None else horizon
        if self.horizon not in horizons:
            held = ", ".join(map(short_count, horizons))
            raise ValueError(f"the sweep has no horizon {horizon}, only {held}")
        self._k = horizons.index(self.horizon)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        self.ax = ax
        self._handles: list[Any] = []
        self._values: list[np.ndarray] = []

    def series(self) -> Iterator[tuple[Cell, dict[str, Any]]]:
        """Yields each instance and policy's cell, with a label and a style."""
        instances, policies = self.data["instance"].values, self.data["policy"].values
        pairs = itertools.islice(np.ndindex(len(instances), len(policies)), _MAX_SERIES)
        for n, (i, j) in enumerate(pairs):
            names = [instances[i]] * (len(instances) > 1) + [policies[j]]
            label = " · ".join(for_figure(name) for name in names)
            style = {"label": label, "color": f"C{n % 10}", "linestyle": "-" if n < 10 else ":"}
            yield (i, j, self._k), style

    def _finished(self, name: str, cell: Cell) -> Iterator[np.ndarray]:
        i, j, k = cell
        for seeds in seed_blocks(self.data):
            done, values = (read(self.data, x, [i], j, k, seeds)[0] for x in ("done", name))
            yield values[done]

    def finals(self, name: str, cell: Cell) -> np.ndarray:
        """Returns one number for each finished run."""
        return np.concatenate(list(self._finished(name, cell)))

    def spread(self, name: str, cell: Cell) -> tuple[np.ndarray, ...]:
        """Returns the mean and the band of a per-item or per-checkpoint variable."""
        total, count = 0.0, 0
        kept: list[np.ndarray] = []
        for block in self._finished(name, cell):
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

    def finish(self, detail: str, note: str, axis: str = "y") -> Axes:
        """Picks the scale that shows every value, and adds the title and the legend."""
        self._set_scale(axis)
        instances = self.data["instance"].values
        title = [for_figure(instances[0])] * (len(instances) == 1) + [detail]
        title += ["UNFINISHED SWEEP"] * (self.data.attrs.get("status") == "unfinished")
        self.ax.set_title(", ".join(filter(None, title)))
        if (series := len(instances) * self.data.sizes["policy"]) > _MAX_SERIES:
            note = "; ".join(filter(None, [f"first {_MAX_SERIES} of {series:,} series", note]))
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
