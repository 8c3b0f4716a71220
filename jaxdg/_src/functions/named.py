"""Reads data that names its entries, as a dict, a Series or a DataFrame does, by those names."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.base import checks

Labels = tuple[str, ...]
_BY_POSITION = "To give values by position, pass an array."


class MovedLabels(Labels):
    """The labels of a function that `reorder` has made, whose items are meant by their places."""


class CountedLabels(Labels):
    """The labels from an index that counts from 0, which may name the items or only list them."""


def numbered(size: int) -> Labels:
    """Returns the labels of items that have no names."""
    return tuple(map(str, range(size)))


def _labels(names: Any) -> Labels:
    return tuple(map(str, names.tolist() if hasattr(names, "tolist") else names))


def _entries(data: Any) -> tuple[Labels, Any] | None:
    """Returns the names and the values of a dict or a Series, and None for any other data."""
    if isinstance(data, Mapping):
        return _labels(data), list(data.values())
    if hasattr(data, "to_pandas") and getattr(data, "ndim", 0) == 1:  # It is xarray's.
        data = data.to_pandas()
    if hasattr(data, "to_numpy") and hasattr(data, "index") and data.ndim == 1:
        return _labels(data.index), data.to_numpy()
    return None


def _places(names: Iterable[str], labels: Sequence[str]) -> list[int]:
    place = {name: k for k, name in enumerate(names)}
    return [place[label] for label in labels]


def is_reordering(names: Sequence[str], labels: Sequence[str]) -> bool:
    """Tells whether two lists hold the same names, each once."""
    return len(names) == len(labels) == len(set(labels)) and set(names) == set(labels)


def order_of(names: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """Returns each label's place among the names, which must hold them all."""
    return np.array(_places(names, labels), np.int32)


def items_of(data: Any) -> tuple[Any, Labels | None]:
    """Returns the values of data that defines a function's items, and the items' labels.

    If the names are the numbers from 0, the values are put in that order.
    """
    if (entries := _entries(data)) is None:
        return data, None
    names, values = entries
    if is_reordering(names, places := numbered(len(names))):
        is_list = names == places and not isinstance(data, Mapping)
        labels = CountedLabels(places) if is_list else places
        return [values[k] for k in _places(names, places)], labels
    return values, names


def axes_of(matrix: Any) -> tuple[Labels | None, Labels | None]:
    """Returns the names of a DataFrame's rows and columns. Each is None if it has none.

    Columns that count from 0 may name the items. Rows that do are only a list.
    """
    if not (hasattr(matrix, "columns") and hasattr(matrix, "index")):
        return None, None
    rows, columns = _labels(matrix.index), _labels(matrix.columns)
    return (
        None if rows == numbered(len(rows)) else rows,
        CountedLabels(columns) if columns == numbered(len(columns)) else columns,
    )


def vector(name: str, values: Any, size: int, labels: Labels | None = None) -> Any:
    """Returns non-negative float[size], from an array, one number for all, or named values."""
    if (entries := _entries(values)) is not None:
        values = _by_name(
            name, *entries, labels or CountedLabels(numbered(size)), isinstance(values, Mapping)
        )
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        return np.ones(size) * checks.real(name, values, 0)
    values = checks.real_array(name, values, 1, non_negative=True)
    if values.shape != (size,):
        raise ValueError(f"{name} must have {size} entries, not {values.shape[0]}")
    return values


class Index(NamedTuple):
    """The names that some values came with, for a function that is yet to be met."""

    names: Labels
    is_dict: bool  # Whether they must name its items. A Series' index may only list the values.


def with_index(data: Any) -> tuple[Any, Index | None]:
    """Splits data into its values and any names. Numbers from 0 are put in their order."""
    if (entries := _entries(data)) is None:
        return data, None
    names, values = entries
    if names != (places := numbered(len(names))) and is_reordering(names, places):
        return [values[k] for k in _places(names, places)], Index(places, is_dict=True)
    return values, Index(names, isinstance(data, Mapping))


def for_items(name: str, values: Any, index: Index, labels: Labels) -> tuple[Any, Index]:
    """Returns an array that `with_index` gave in these items' order, and its `Index` in that."""
    if np.shape(values) != (len(index.names),):
        raise ValueError(f"{name} had {len(index.names)} named entries, and was changed since")
    places = _by_name(name, index.names, range(len(values)), labels, index.is_dict)
    return values[np.array(places, int)], index._replace(names=labels)


def _by_name(name: str, names: Labels, values: Any, labels: Labels, is_dict: bool) -> Any:
    """Returns named values in the labels' order.

    A dict always goes by name. A Series keeps its own order if its index is pandas' default and the
    items have other names, or, with a warning, if its index cannot be meant to name the items.
    """
    if names == labels:
        return values
    if set(names).isdisjoint(labels):
        names = tuple(x.removesuffix(".0") for x in names)  # A gap makes a table's numbers floats.
    is_numbered = not is_dict and names == numbered(len(labels))
    if is_numbered and not is_reordering(names, labels):  # pandas gives that index to any list.
        return values
    are_unnamed = isinstance(labels, CountedLabels) and not is_reordering(names, labels)
    is_unrelated = are_unnamed or set(names).isdisjoint(labels)
    if not is_dict and len(names) == len(labels) and is_unrelated:
        _warn(f"{name} is read by position, as its index does not name the items")
        return values
    for each, whose in ((names, name), (labels, "the function")):
        if len(set(each)) < len(each):
            raise ValueError(f"{name} cannot go by name, as {whose} has a name twice")
    if missing := _lacking(names, labels):
        others = _lacking(labels, names)
        instead = f", and has one for {others[0]!r}, which is no name here" if others else ""
        raise ValueError(f"{name} has no entry for {_some(missing)}{instead}. {_BY_POSITION}")
    if unused := _lacking(labels, names):
        _warn(f"{name} has an entry for {_some(unused)}, which the function lacks")
    elif is_numbered:
        _warn(f"{name} is read by its index and not by position, as the items are {labels[0]}, ...")
    return [values[k] for k in _places(names, labels)]


def _lacking(names: Labels, wanted: Labels) -> list[str]:
    """Returns the wanted labels that are not among the names."""
    known = set(names)
    return [label for label in wanted if label not in known]


def _some(names: list[str]) -> str:
    """Returns the first name and a count of the rest, for a message."""
    first, *others = names
    return f"{first!r} and {len(others):,} more" if others else repr(first)


def _warn(message: str) -> None:
    warnings.warn(f"{message}. {_BY_POSITION}", stacklevel=5)
