"""Stacks of pytrees, whose leaves have one more axis in front, with a row for each tree."""

import collections
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base.precision import is_key, is_traced
from jaxdg._src.base.pytree import Module, is_large

T = TypeVar("T")


def stack(trees: Sequence[T]) -> T:
    """Stacks functions or problems of one shape along a new first axis, ready for `jax.vmap`.

    Args:
        trees: n pytrees of the same family and shapes.

    Returns:
        One pytree whose every leaf has a leading axis of length n, in float64.

    Example:
        >>> both = dg.stack([dg.Modular([1.0, 2.0]), dg.Modular([3.0, 4.0])])
        >>> jax.vmap(lambda f: f([True, True]))(both).tolist()
        [3.0, 7.0]
    """
    for tree in trees:
        if isinstance(tree, Module):
            tree._check_data()  # A stack keeps no record to check it by.
    flat = list(map(jax.tree.flatten, trees))
    if len({(layout, *map(np.shape, leaves)) for leaves, layout in flat}) != 1:
        raise ValueError("stack needs one or more objects of the same family and the same shapes")
    return _joined(flat, shares=lambda leaves: False)


def unstack(tree: T) -> list[T]:
    """Splits a stacked pytree along its first axis."""
    leaves, layout = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(layout, row) for row in zip(*leaves, strict=True)]


class Common(NamedTuple):
    """Stands in a stack for a part that all the rows share. It is held once, with no such axis."""

    value: Any


def is_common(part: Any) -> bool:
    """Tells whether a part of a stack is one that all its rows share."""
    return isinstance(part, Common)


def is_one_large_array(leaves: Sequence[Any]) -> bool:
    """Tells whether several trees' leaves are all the same large object."""
    return is_large(leaves[0]) and all(leaf is leaves[0] for leaf in leaves)


def are_equal(leaves: Sequence[Any]) -> bool:
    """Tells whether several trees' leaves have the same bits."""

    def bits(leaf: Any) -> bytes:
        return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes()

    first = bits(leaves[0])
    return all(leaf is leaves[0] or bits(leaf) == first for leaf in leaves)


def stacks_of(
    trees: Sequence[T], shares: Callable[[Sequence[Any]], bool]
) -> list[tuple[np.ndarray, T]]:
    """Returns, for each structure, the positions of its trees and their stack.

    `shares` tells, from the trees' values of one leaf, whether to hold that leaf in common.
    """
    flat = list(map(jax.tree.flatten, trees))
    return [(x, _joined([flat[k] for k in x], shares)) for x in _by_structure(flat)]


def by_structure(trees: Sequence[Any]) -> list[np.ndarray]:
    """Returns the positions of the trees that `stacks_of` would put together."""
    return _by_structure(list(map(jax.tree.flatten, trees)))


def _by_structure(flat: list[tuple[list[Any], Any]]) -> list[np.ndarray]:
    """Groups flattened trees. Those that share a large array go apart, to have it in common."""
    large = ({id(x) for x in leaves if is_large(x)} for leaves, _ in flat)
    shared = {
        x for x, holders in collections.Counter(itertools.chain(*large)).items() if holders > 1
    }

    def form(leaf: Any) -> Any:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))
        kind = getattr(dtype, "kind", dtype)  # Floats of any width stack. A random key has no kind.
        return getattr(leaf, "shape", ()), kind, id(leaf) if id(leaf) in shared else None

    groups = collections.defaultdict(list)
    for position, (leaves, layout) in enumerate(flat):
        groups[layout, *map(form, leaves)].append(position)
    return list(map(np.array, groups.values()))


def _joined(flat: list[tuple[list[Any], Any]], shares: Callable[[Sequence[Any]], bool]) -> Any:
    """Returns the stack of some flattened trees that have one structure."""

    def column(leaves: Sequence[Any]) -> Any:
        if shares(leaves):
            return Common(leaves[0])
        return jnp.stack(leaves) if is_key(leaves[0]) else np.array(leaves)

    rows, (layout, *_) = zip(*flat, strict=True)
    return layout.unflatten(map(column, zip(*rows, strict=True)))


def joined(trees: Sequence[T]) -> T:
    """Returns the stack of some trees that have one structure, and whose leaves may be traced."""

    def column(*leaves: Any) -> Any:
        return jnp.stack(leaves) if is_key(leaves[0]) or is_traced(leaves) else np.array(leaves)

    return jax.tree.map(column, *trees)


def rows_of(stacked: T, index: Any) -> T:
    """Returns the stack of some rows of a stack."""
    return jax.tree.map(lambda x: x if is_common(x) else x[index], stacked, is_leaf=is_common)


def row_of(stacked: T, index: int) -> T:
    """Returns one tree of a stack."""
    return jax.tree.map(lambda x: x.value if is_common(x) else x[index], stacked, is_leaf=is_common)


def numbers_a_row(stacked: Any) -> int:
    """Counts the numbers in one row of a stack, without those that all have in common."""
    parts = jax.tree.leaves(stacked, is_leaf=is_common)
    return sum(x.size // len(x) for x in parts if not is_common(x))


def over_rows(function: Callable[[T], Any], stacked: T) -> Any:
    """Is `jax.vmap(function)(stacked)`, with no axis for what the rows have in common."""
    parts, layout = jax.tree.flatten(stacked, is_leaf=is_common)

    def on_parts(*parts: Any) -> Any:
        return function(jax.tree.unflatten(layout, [x.value if is_common(x) else x for x in parts]))

    return jax.vmap(on_parts, [None if is_common(x) else 0 for x in parts])(*parts)
