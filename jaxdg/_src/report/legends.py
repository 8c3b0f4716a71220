"""Places legends where they cover no data: under their axes, or under all of a figure's."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

_LOOK: dict[str, Any] = {"fontsize": 8, "title_fontsize": 7, "frameon": False, "handlelength": 4}
# For a legend that would take over a quarter of its axes. Journals print nothing under 6 points.
_SMALL = _LOOK | {"fontsize": 6, "title_fontsize": 6, "labelspacing": 0.2, "columnspacing": 0.8}
_SMALL |= {"handlelength": 3, "handletextpad": 0, "borderpad": 0.1, "markerscale": 0.7}
_MOST_COLUMNS = 5
# Axes give up at most this share of their height, so that the legend ends as far under their old
# place as tick labels would.
_MOST_GIVEN_UP, _OVERHANG_INCHES = 0.75, 0.1
_EARLIER = "jaxdg_earlier"  # The attribute under which a legend keeps its `_Earlier`.


class _Earlier(NamedTuple):
    """What a legend shows, and where its axes were before and after they made room for it."""

    lines: dict[str, Any]
    box_found: tuple[float, ...]
    box_left: tuple[float, ...]


def _fitted(
    make: Callable[..., Legend], lines: Mapping[str, Any], note: str, width: float, look: Any
) -> Legend:
    """Makes a legend with the fewest rows that fit in a width of so many pixels."""
    # The space keeps a label that starts with an underscore, which legends would hide.
    entries = list(lines.values()), [f" {label}" for label in lines]
    for rows in range(-(-len(lines) // _MOST_COLUMNS), len(lines) + 1):
        legend = make(*entries, ncols=-(-len(lines) // rows), **look)
        if rows == len(lines) or legend.get_window_extent().width <= width:
            break
        legend.remove()
    _add_note(legend, note, width)
    return legend


def _add_note(legend: Legend, note: str, width: float) -> None:
    """Gives a legend its title, broken between clauses where it would be wider than some pixels."""
    lines: list[str] = []
    for clause in note.split("; "):
        legend.set_title(longer := "; ".join([*lines[-1:], clause]))
        if lines and legend.get_title().get_window_extent().width > width:
            lines[-1:] = [f"{lines[-1]};", clause]
        else:
            lines[-1:] = [longer]
    legend.set_title("\n".join(lines))
    legend.get_title().set_multialignment("center")


def under_axes(ax: Axes, lines: Mapping[str, Any], note: str) -> None:
    """Adds a legend below the horizontal axis and its label, with what earlier calls drew there."""
    figure: Any = ax.figure
    if (earlier := getattr(ax.get_legend(), _EARLIER, None)) is not None:
        lines = earlier.lines | dict(lines)
        if np.allclose(ax.get_position(original=True).bounds, earlier.box_left):
            _move(ax, earlier.box_found)
    below: Any = ax.xaxis.get_tightbbox() or ax.bbox
    drop = ScaledTranslation(0, (below.y0 - ax.bbox.y0) / figure.dpi, figure.dpi_scale_trans)
    anchor: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + drop}
    make = functools.partial(ax.legend, loc="upper center", **anchor)
    legend, room = _fitted(make, lines, note, ax.bbox.width, _LOOK), _width_of_column(ax)
    size = legend.get_window_extent()
    if size.height > ax.bbox.height / 4 or size.width > room:
        legend = _fitted(make, lines, note, ax.bbox.width, _SMALL)
    fits, found = legend.get_window_extent().width <= room, ax.get_position(original=True).bounds
    if figure.get_layout_engine() is None:  # Nothing else will make room for it.
        box, lowest = ax.get_position(), legend.get_window_extent().y0 / figure.bbox.height
        wanted = box.y0 - lowest - _OVERHANG_INCHES * figure.dpi / figure.bbox.height
        height = min(wanted, _MOST_GIVEN_UP * box.height)
        _move(ax, (box.x0, box.y0 + height, box.width, box.height - height))
        fits &= height == wanted
    setattr(legend, _EARLIER, _Earlier(dict(lines), found, ax.get_position(original=True).bounds))
    if not fits:
        warnings.warn(
            f"a legend of {len(lines)} series does not fit under these axes: draw fewer, give them "
            "shorter names, or make the figure larger",
            stacklevel=4,
        )


def _move(ax: Axes, bounds: Any) -> None:
    ax.set_position(bounds)
    ax.set_in_layout(True)  # Setting the position turns that off.


def _width_of_column(ax: Axes) -> float:
    """Returns the pixels that axes have to themselves, with their share of the gaps."""
    figure: Any = ax.figure
    if (cell := ax.get_subplotspec()) is None:
        return figure.bbox.width
    return figure.bbox.width * len(cell.colspan) / cell.get_gridspec().ncols


def under_figure(figure: Any, lines: Mapping[str, Any], note: str) -> None:
    """Adds one legend for all the panels of a figure with a constrained layout."""
    make = functools.partial(figure.legend, loc="outside lower center")
    _fitted(make, lines, note, figure.bbox.width, _LOOK)
