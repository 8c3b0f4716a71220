"""Names the points of a grid, and keeps their values for the results."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any


class Name(str):
    """A name that knows the grid values that it stands for."""

    values: dict[str, Any]

    @classmethod
    def of(cls, text: str, values: dict[str, Any]) -> "Name":
        """Returns the name for these values."""
        name = cls(text)
        name.values = values
        return name


def grid(build: Callable[..., Any], /, **axes: Any) -> dict[str, Any]:
    """Builds a problem or a policy at each point of a grid, named and ready for `sweep`.

    Each axis becomes a coordinate of the results and a column of the summary. Several grids can be
    joined with `|`.

    Args:
        build: Takes one value of each axis, by name.
        **axes: For each axis, its numbers or strings.

    Returns:
        A dict from names such as "nu=0.5 sigma=1" to what `build` gave.

    Example:
        >>> problems = dg.grid(lambda gap: dg.Problem(dg.Table([0, gap])), gap=[0.5, 1.0])
        >>> dg.sweep(problems, "rgl", 1e6, seeds=1).sel(gap=0.5)["regret"].item()
        22100.0
    """
    if not axes:
        raise ValueError("grid needs at least one axis, as in grid(build, sigma=[0.1, 1])")
    listed = {}
    for axis, values in axes.items():
        is_many = isinstance(values, Iterable) and not isinstance(values, str)
        listed[axis] = [
            x.item() if getattr(x, "ndim", 1) == 0 else x for x in (values if is_many else [values])
        ]
        if not listed[axis] or not all(isinstance(x, str | int | float) for x in listed[axis]):
            raise ValueError(f"the axis {axis} must list one or more numbers or strings")
        if len(set(listed[axis])) < len(listed[axis]):
            raise ValueError(f"the axis {axis} repeats a value")
    points = (dict(zip(listed, x, strict=True)) for x in itertools.product(*listed.values()))
    return {Name.of(" ".join(f"{k}={v}" for k, v in x.items()), x): build(**x) for x in points}
