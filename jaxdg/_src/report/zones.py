"""Draws items' gains over the five zones of the paper's table of exploration thresholds."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Wedge

from jaxdg._src.base.precision import as_arrays, in_x64
from jaxdg._src.base.text import for_figure
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.changing import Changing
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.report import legends
from jaxdg._src.theory.hardness import hardness
from jaxdg._src.theory.objectives import RegretObjective, path_gains
from jaxdg._src.xla.jit import cached_jit

# The zones' borders, as directions (α, β) from the origin. Zone k lies between two in turn.
_BORDERS = [(-1, 1), (0, 1), (1, 3), (3, 1), (1, 0), (1, -1)]
_SHADES = ["1.0", "0.94", "0.87", "0.94", "1.0"]
_ROOM = 1.25  # The axes pass the largest gain by this factor, which keeps the zones' numbers clear.
_MOST_NAMED_ITEMS, _NAME_LETTERS = 24, 10
_BEFORE: dict[str, Any] = {"color": "#444444", "marker": "o", "markerfacecolor": "white"}
_AFTER: dict[str, Any] = {"color": "#D55E00", "marker": "s"}


@in_x64
def gains_of(
    functions: Sequence[SetFunction], at: str, regret: RegretObjective | None
) -> tuple[list[np.ndarray], str]:
    """Returns each function's α and β as [2, d], and the words that say where they were taken.

    The path is that of the policy in `regret`, or DG-ETC's if there is none.
    """
    if any(isinstance(f, Changing) for f in functions):
        raise ValueError("a changing function has no one set of gains: draw one of its .functions")
    if at == "hardest":
        each = [np.array([x.alpha, x.beta]) for x in map(hardness, functions)]
        return each, "at the hardest prefixes"
    functions = [with_code_digest(f) for f in functions]
    if regret is not None:
        gains_met = cached_jit(lambda f: regret.gains_met(as_arrays(f)))
        met = [*map(gains_met, functions)]
        if all(x is not None and np.isfinite(x).all() for x in met):
            return [*map(np.array, met)], f"on the path of {for_figure(regret.policy.name, 32)}"
        warnings.warn(
            f"{regret.policy.name} reports no p for some items, so it has no path to draw: this is "
            "DG-ETC's, with no constraint",
            stacklevel=4,
        )
    return [np.array(cached_jit(path_gains)(f)) for f in functions], "on DG-ETC's path"


def draw(ax: Axes, after: np.ndarray, before: np.ndarray | None, labels: Sequence[str]) -> None:
    """Draws one function's gains, and joins each item to where it was before."""
    every = after if before is None else np.hstack([after, before])
    reach = _ROOM * (np.abs(every).max() or 1)
    lines = {"tie: α = β": _draw_zones(ax, reach)}
    size = 5 if len(labels) <= _MOST_NAMED_ITEMS else 2.5
    if before is not None:
        ax.plot(*np.stack([before, after], axis=1), color="0.55", linewidth=size / 8)
        (lines["before"],) = ax.plot(
            *before, linestyle="", markersize=size, label="before", **_BEFORE
        )
    name = "items" if before is None else "after"
    (lines[name],) = ax.plot(*after, linestyle="", markersize=size, label=name, **_AFTER)
    if len(labels) <= _MOST_NAMED_ITEMS:
        _name_items(ax, after, labels, reach)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="α, the gain of adding", ylabel="β, the gain of removing")
    legends.under_axes(ax, lines, "")


def _draw_zones(ax: Axes, reach: float) -> Any:
    """Shades, borders and numbers the zones, and returns the line of ties."""
    angles = [np.degrees(np.arctan2(beta, alpha)) for alpha, beta in _BORDERS]
    for zone, (high, low) in enumerate(itertools.pairwise(angles), start=1):
        ax.add_patch(Wedge((0, 0), 2 * reach, low, high, color=_SHADES[zone - 1], zorder=0))
        middle = np.radians((low + high) / 2 if zone != 3 else (low + 3 * high) / 4)  # Off the tie.
        direction = np.array([np.cos(middle), np.sin(middle)])
        x, y = 0.92 * reach * direction / np.abs(direction).max()
        ax.text(x, y, str(zone), ha="center", va="center", fontweight="bold", color="0.3")
    for border in np.array(_BORDERS):
        ax.plot(*np.outer(border, [0, reach]), color="0.3", linewidth=0.7, zorder=1)
    corner = {"transform": ax.transAxes, "va": "bottom", "color": "0.5", "fontsize": 7}
    ax.text(0.03, 0.03, "α + β < 0:\nnot submodular", **corner)  # type: ignore[arg-type]
    (tie,) = ax.plot([0, reach], [0, reach], color="black", linestyle=":", linewidth=1)
    return tie


def _name_items(ax: Axes, gains: np.ndarray, labels: Sequence[str], reach: float) -> None:
    """Names the items. Those that nearly coincide share one text, so that none hides another."""
    groups: list[list[int]] = []
    for item, point in enumerate(gains.T):
        near = (x for x in groups if np.abs(gains[:, x[0]] - point).max() < reach / 12)
        if group := next(near, None):
            group.append(item)
        else:
            groups.append([item])
    for group in groups:
        text = ", ".join(for_figure(labels[item], _NAME_LETTERS) for item in group)
        ax.annotate(
            text, tuple(gains[:, group[0]]), (6, -7), textcoords="offset points", fontsize=7
        )
