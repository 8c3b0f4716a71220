"""Names the points of a grid, and keeps their values for the results."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_GRID_POINTS
from jaxdg._src.base.users_code import digests_of
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem


class Name(str):
    """A name that knows the grid values that it stands for."""

    values: dict[str, Any]

    @classmethod
    def of(cls, text: str, values: dict[str, Any]) -> "Name":
        """Returns the name for these values."""
        name = cls(text)
        name.values = values
        return name


@jax.tree_util.register_pytree_with_keys_class
class Grid(dict[str, Any]):
    """A grid's points by name. Joining two never drops a point, as joining dicts would."""

    def __or__(self, other: Any) -> "Grid":  # type: ignore[override]
        return _joined(self, other) if isinstance(other, dict) else NotImplemented

    def __ror__(self, other: Any) -> "Grid":  # type: ignore[override]
        return _joined(other, self) if isinstance(other, dict) else NotImplemented

    def __ior__(self, other: Any) -> "Grid":  # type: ignore[override]
        both = _joined(self, dict(other))
        self.clear()
        self.update(both)
        return self

    def copy(self) -> "Grid":
        return Grid(self)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self))  # As JAX flattens a dict.
        return [(jax.tree_util.DictKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], points: Iterable[Any]) -> "Grid":
        return cls(zip(names, points, strict=True))


def _joined(first: dict[str, Any], second: dict[str, Any]) -> Grid:
    """Returns the points of both. If two clash, each policy's name gets its class's in front."""
    if _clashes(first, second):
        first, second = _with_classes(first), _with_classes(second)
    for name in _clashes(first, second):
        raise ValueError(
            f"both grids have a point named {name!r}, and one would be lost: give each grid "
            'another axis that tells them apart, as in grid(build, kind=["a"], ...)'
        )
    return Grid({**first, **second})


def _clashes(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Returns the names that two grids give to different points. They may also just overlap."""
    shared = (name for name in first if name in second and first[name] is not second[name])
    return [name for name in shared if _identity(first[name]) != _identity(second[name])]


def _identity(point: Any) -> Any:
    """Returns a point's classes and data. A problem's function counts by what it computes."""
    if isinstance(point, Problem):
        point = point._replace(f=(fingerprint(point.f), *digests_of(with_code_digest(point.f))))
    leaves, layout = jax.tree.flatten(point)
    return layout, fingerprint(leaves)


def _with_classes(points: dict[str, Any]) -> dict[str, Any]:
    """Returns a grid's points, with each policy's class in front of its name."""

    def renamed(name: str, point: Any) -> str:
        prefix = f"{type(point).__name__} "
        if not (isinstance(name, Name) and isinstance(point, Policy)) or name.startswith(prefix):
            return name
        return Name.of(prefix + name, name.values)

    return {renamed(name, point): point for name, point in points.items()}


def grid(build: Callable[..., Any], /, **axes: Any) -> dict[str, Any]:
    """Builds a problem or a policy at each point of a grid, named and ready for `sweep`.

    Each axis becomes a coordinate of the results and a column of the summary. Several grids can be
    joined with `|`. If they then share a name, each policy's name starts with its class's. If that
    does not tell two points apart, it raises ValueError.

    Do not join them by `{**a, **b}` or `update`, which keep only the later point of a shared name.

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
    checks.count(
        "the number of points in a grid", math.prod(map(len, listed.values())), 1, MAX_GRID_POINTS
    )
    points = (dict(zip(listed, x, strict=True)) for x in itertools.product(*listed.values()))
    named = {Name.of(" ".join(f"{k}={v}" for k, v in x.items()), x): x for x in points}
    if len(named) < math.prod(map(len, listed.values())):
        raise ValueError("two points of the grid would share a name, as 1 and '1' do")
    return Grid({name: build(**x) for name, x in named.items()})
