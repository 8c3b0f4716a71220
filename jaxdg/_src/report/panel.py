"""One pair of axes in a figure: its lines, and a scale that shows them all."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

WIDE = 20  # Values that span this factor get a logarithmic axis.
_MARKERS_A_LINE, _MARKERS_A_DISTRIBUTION = 4, 2  # Where not every point has one.
_MOST_MARKED = 24  # A line with up to so many points has a marker on each.
_MARKER_SIZE = 5.5
_MARKER_SIZES = (8.0, 3.5)  # Where every point has one, they shrink so that none hides the last.
_SMALLEST_SHARE = 1e-18  # Of the largest value: a smaller one is rounding.
_FLAT = 1e-6  # Heights that differ by a smaller share could not be told apart.
_MOST_FULL_MARKS = 12  # More upright lines would hide the data, so they keep to the top margin.
_CLOSEST_TICKS = 0.7  # Of the room that matplotlib gives a label, which is twice its height.
_MARGIN = 0.04  # Of an axis, at each end.


class _SpacedTicks(ticker.SymmetricalLogLocator):
    """Ticks on both sides of zero, less those whose labels would print over one nearer to it."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ticks, scale = np.asarray(super().__call__(), float), axis.get_transform()
        low, high = scale.transform(axis.get_view_interval())
        # `get_tick_space` is how many labels fit along the axis, with room to spare.
        least = _CLOSEST_TICKS * abs(high - low) / max(axis.get_tick_space(), 1)
        kept: list[float] = []
        for tick in sorted({0.0, *ticks}, key=abs):
            if np.all(np.abs(scale.transform([tick]) - scale.transform(kept)) >= least):
                kept.append(tick)
        return np.sort(kept)


class Panel:
    """Draws series on axes.

    Attributes:
        lines: The lines drawn, by their labels, for the legend.
        series: How many series the panel will hold.
    """

    def __init__(self, ax: Axes, name: str) -> None:
        self.ax, self.name, self.series = ax, name, 0
        self.lines: dict[str, Any] = {}
        self._was_blank = not ax.has_data()
        self._marked: set[int] = set()
        self._points: list[tuple[Any, Any]] = []

    def _markers(self, is_sparse: bool) -> dict[str, Any]:
        """Spaces and sizes the next line's markers, so that lines which coincide all show."""
        turn = len(self.lines) / max(self.series, len(self.lines) + 1)
        if is_sparse:
            every = 1 / _MARKERS_A_LINE
            return {"markevery": (every * turn + _MARGIN, every), "markersize": _MARKER_SIZE}
        return {"markersize": np.interp(turn, (0, 1), _MARKER_SIZES)}

    def line(
        self, x: Any, mean: Any, low: Any, high: Any, *, is_curve: bool = False, **style: Any
    ) -> Any:
        """Draws a mean with its band, and returns the line. A curve has only a few markers."""
        most = _MARKERS_A_LINE if is_curve else _MOST_MARKED
        markers = self._markers(is_sparse=np.isfinite(mean).sum() > most)
        line = self.reference(x, mean, **markers | style)
        if len(x) == 1:
            self.ax.vlines(x, low, high, color=style["color"])
        self.ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
        self._points += [(x, low), (x, high)]
        return line

    def hollow(self, line: Any, is_hollow: np.ndarray) -> None:
        """Draws some of a line's markers hollow."""
        look = {"marker": line.get_marker(), "markersize": line.get_markersize()}
        look |= {"color": line.get_color(), "markerfacecolor": "white", "linestyle": ""}
        self.ax.plot(*line.get_xydata()[is_hollow].T, **look)

    def distribution(self, x: Any, y: Any, **style: Any) -> None:
        """Draws a distribution function. Its markers lie at other heights than the other lines'."""
        turn = (len(self.lines) + 0.5) / max(self.series, len(self.lines) + 1)
        heights = (np.arange(_MARKERS_A_DISTRIBUTION) + turn) / _MARKERS_A_DISTRIBUTION
        marked = np.searchsorted(y, heights)
        # A marker stands on a step's riser, which for equal runs is the whole line.
        x, y = np.insert(x, marked, x[marked]), np.insert(y, marked, heights)
        every = list(marked + np.arange(len(marked)))
        self.reference(
            x, y, drawstyle="steps-post", markevery=every, markersize=_MARKER_SIZE, **style
        )

    def reference(self, x: Any, y: Any, label: str, **style: Any) -> Any:
        """Draws a bare line, and returns it."""
        style.setdefault("linewidth", 1.3)
        (line,) = self.ax.plot(x, y, label=label, **style)
        while label in self.lines:  # Long names may be the same once they are shortened.
            label += " "
        self.lines[label] = line
        self._points.append((x, y))
        return line

    def level(self, x: Any, heights: Any, **style: Any) -> None:
        """Draws a line that stays in view, and out of the legend. A flat one spans the axes."""
        if np.allclose(heights, heights[0], rtol=_FLAT, atol=0):
            self.ax.axhline(heights[0], **style)
        else:
            self.ax.plot(x, heights, **style)
        self._points.append((x, heights))

    def mark(self, places: list[int]) -> None:
        """Draws a faint upright line at each place that has none yet."""
        bottom = 0 if len(places) <= _MOST_FULL_MARKS else 1 - _MARGIN
        for x in set(places) - self._marked:
            self.ax.axvline(x, bottom, color="0.45", linestyle=":", linewidth=0.9, zorder=1.7)
        self._marked |= set(places)

    def _finite(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the x and y of every point drawn so far whose y is finite."""
        places = [np.asarray(self.ax.xaxis.convert_units(x), float) for x, _ in self._points]
        x, y = np.concatenate([[], *places]), np.concatenate([[], *(y for _, y in self._points)])
        return x[np.isfinite(y)], y[np.isfinite(y)]

    @property
    def is_empty(self) -> bool:
        """Whether the panel has no point to show, as when no run has finished."""
        x, _ = self._finite()
        return not x.size

    def set_scale(self, axis: str, x_from: float = -np.inf) -> None:
        """Picks for "x" or "y" the scale that shows every value, from some x on."""
        x, y = self._finite()
        values = (x if axis == "x" else y)[x >= x_from]
        sizes = np.abs(values[values != 0])
        if not sizes.size or sizes.max() < WIDE * sizes.min():
            return
        set_scale = getattr(self.ax, f"set_{axis}scale")
        if values.min() > 0:
            set_scale("log")
            return
        # Logarithmic on both sides of a linear strip around zero, which is a sixth of either.
        strip = 10 ** np.floor(np.log10(max(sizes.min(), _SMALLEST_SHARE * sizes.max())))
        decades = np.log10(sizes.max() / strip)
        set_scale("symlog", linthresh=strip, linscale=max(1.0, decades / 6))
        # It rounds its threshold's logarithm down, and at exactly 1,000 would tick in the strip.
        locator = _SpacedTicks(base=10, linthresh=2 * strip)
        locator.set_params(numticks=9)
        getattr(self.ax, f"{axis}axis").set_major_locator(locator)
        self.ax.autoscale_view()

    def start_at(self, x_from: float) -> None:
        """Leaves what comes before some x out of view."""
        x, y = self._finite()
        if not (x > x_from).any() or not self._was_blank:  # The user's own lines stay in view.
            return
        self.ax.ignore_existing_data_limits = True
        self.ax.update_datalim(np.column_stack([x, y])[x >= x_from])
        self.ax.autoscale_view()
        self.ax.set_xlim(left=x_from)
