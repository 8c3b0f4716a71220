"""Names the points of a grid, and keeps their values for the results."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.policies.base import Policy


class Name(str):
    """A name that knows the grid values that it stands for."""

    values: dict[str, Any]

    @classmethod
    def of(cls, text: str, values: dict[str, Any]) -> "Name":
        """Returns the name for these values."""
        name = cls(text)
        name.values = values
        return name


class Grid(dict[str, Any]):
    """A grid's points by name. Joining two never drops a point, as joining dicts would.

    Attributes:
        builders: The function that built each point, by name.
    """

    def __init__(self, points: Any = (), builders: dict[str, Any] | None = None) -> None:
        super().__init__(points)
        self.builders = builders or {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Grid, (dict(self),)  # A builder may be a lambda, which has no pickle.

    def __or__(self, other: Any) -> "Grid":  # type: ignore[override]
        return _joined(self, other) if isinstance(other, dict) else NotImplemented

    def __ror__(self, other: Any) -> "Grid":  # type: ignore[override]
        return _joined(other, self) if isinstance(other, dict) else NotImplemented

    def __ior__(self, other: Any) -> "Grid":  # type: ignore[override]
        both = _joined(self, other if isinstance(other, dict) else dict(other))
        self.clear()
        self.update(both)
        self.builders = both.builders
        return self


def _joined(first: dict[str, Any], second: dict[str, Any]) -> Grid:
    """Returns the points of both. If two clash, each policy's name gets its class's in front."""
    ours, theirs = (getattr(each, "builders", {}) for each in (first, second))

    def clashes() -> list[str]:
        shared = (name for name in first if name in second)
        others = (x for x in shared if x not in ours or ours[x] is not theirs.get(x))
        return [name for name in others if not _are_equal(first[name], second[name])]

    if clashes():
        (first, ours), (second, theirs) = _with_classes(first, ours), _with_classes(second, theirs)
    for name in clashes():
        raise ValueError(
            f"both grids have a point named {name!r}, and one would be lost: give each grid "
            'another axis that tells them apart, as in grid(build, kind=["a"], ...)'
        )
    return Grid({**first, **second}, ours | theirs)


def _are_equal(a: Any, b: Any) -> bool:
    """Tells whether two points have the same classes and data."""
    (ours, our_layout), (theirs, their_layout) = jax.tree.flatten(a), jax.tree.flatten(b)
    return (our_layout, fingerprint(ours)) == (their_layout, fingerprint(theirs))


def _with_classes(points: dict[str, Any], builders: dict[str, Any]) -> tuple[Any, Any]:
    """Returns a grid's points and builders, with each policy's class in front of its name."""

    def renamed(name: str) -> str:
        prefix = f"{type(point := points.get(name)).__name__} "
        if not (isinstance(name, Name) and isinstance(point, Policy)) or name.startswith(prefix):
            return name
        return Name.of(prefix + name, name.values)

    new_points = {renamed(name): point for name, point in points.items()}
    return new_points, {renamed(name): build for name, build in builders.items()}


def grid(build: Callable[..., Any], /, **axes: Any) -> dict[str, Any]:
    """Builds a problem or a policy at each point of a grid, named and ready for `sweep`.

    Each axis becomes a coordinate of the results and a column of the summary. Several grids can be
    joined with `|`. If they then share a name, each policy's name starts with its class's. If that
    does not tell two points apart, it raises ValueError.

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
    named = {Name.of(" ".join(f"{k}={v}" for k, v in x.items()), x): x for x in points}
    if len(named) < math.prod(map(len, listed.values())):
        raise ValueError("two points of the grid would share a name, as 1 and '1' do")
    return Grid({name: build(**x) for name, x in named.items()}, dict.fromkeys(named, build))
