"""Reads a file that gives each item a cost or a group, by the item's name."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxdg._src.readers.dialect import Row, Rows
from jaxdg._src.readers.nodes import canonical_name, warn_of_twins
from jaxdg._src.readers.numbers import read_numbers
from jaxdg._src.readers.source import Source

_FOR_NO_VALUE = ("na", "nan", "#n/a", "null")  # What R, pandas, spreadsheets and databases write.


def read_costs(path: str | os.PathLike[str], labels: Sequence[str]) -> list[float]:
    """Returns each item's cost, in the order of the labels."""
    text, rows = _row_of_each(path, labels, "cost")
    source, fields = text.source, [row.fields[1] for row in rows]
    costs = read_numbers(source, fields, lambda k: rows[k].number, "cost", text.delimiter)
    for row in (row for row, cost in zip(rows, costs, strict=True) if cost < 0):
        raise source.error(row.number, f"the cost {row.fields[1]} is negative")
    _give_warnings(source)
    return costs.tolist()


def read_groups(path: str | os.PathLike[str], labels: Sequence[str]) -> list[str]:
    """Returns the name of each item's group, in the order of the labels."""
    text, rows = _row_of_each(path, labels, "group")
    for row in (row for row in rows if row.fields[1].lower() in _FOR_NO_VALUE):
        cause = f"{row.fields[1]!r} may stand for no group: give each item one, under another name"
        raise text.source.error(row.number, cause)
    groups = [canonical_name(row.fields[1]) for row in rows]
    warn_of_twins(text.source, groups, "groups")
    _give_warnings(text.source)
    return groups


def _give_warnings(source: Source) -> None:
    for note in source.warnings:
        warnings.warn(f"{source.path}: {note}", stacklevel=3)


def _row_of_each(
    path: str | os.PathLike[str], labels: Sequence[str], what: str
) -> tuple[Rows, list[Row]]:
    """Returns a file's text, and for each item its row of two fields: its name and its value.

    The rows above the first that names an item are titles or a header.
    """
    source, names = Source(Path(path).expanduser()), set(labels)
    source.decode(source.read_bytes())
    found: dict[str, Row] = {}
    text, titles, unknown = Rows(source, source.text), list[int](), list[int]()
    for row in (Row(x.number, x.fields[text.skipped :] or [""]) for x in text):
        name = row.fields[0] if row.fields[0] in names else canonical_name(row.fields[0])
        if name not in names:
            (unknown if found else titles).append(row.number)
        elif len(row.fields) != 2:
            raise source.expected(row.number, f"an item's name and its {what}")
        elif (first := found.setdefault(name, row)) is not row:
            raise source.error(row.number, f"item {name!r} is on line {first.number} too")

    if missing := [label for label in labels if label not in found]:
        more = f" and {len(missing) - 1:,} more" if missing[1:] else ""
        cause = f"there is no line for item {missing[0]!r}{more}"
        for line in unknown[:1] or titles[-1:]:
            cause += f", and line {line}, {source.quoted(line)}, starts with no item's name"
        raise source.error(None, f"{cause}: each line must be a name and then its {what}")
    if unknown:
        more = f", as are {len(unknown) - 1:,} more" if unknown[1:] else ""
        source.warn(f"line {unknown[0]} names no item, and is left out{more}")
    return text, [found[label] for label in labels]
