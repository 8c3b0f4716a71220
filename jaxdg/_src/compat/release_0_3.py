"""Marks the cells of a store that release 0.3 could get wrong."""

import dataclasses
from typing import Any

import numpy as np

from jaxdg._src.store.layout import Header, Mark

# A record has this key if a later release wrote it, or has marked its cells.
CHECKED = {"revision": 4}
_POOLED = "release 0.3 could get leap wrong for a noise that sees the set and has sample_mean"
_FIXED_PREFIX = ("RGL(", "RETCG(")
# At each of 5 values, 0.3 recorded 2 statistics of a noise's `sample`, and 1 of any `sample_mean`.
_DRAWS_WITH_SAMPLE_MEAN = 15


def completed(header: Header) -> Header:
    """Returns the header, with a mark on each cell that `leap` may have pooled wrongly."""
    if CHECKED.keys() <= header.record.keys() or "engine" not in header.coordinates:
        return header  # A damaged store is marked once it is mended.
    record, axes, marks = header.record, list(header.axes.values()), set()
    _, engines = header.coordinates["engine"]
    for index in np.argwhere(engines == "leap"):
        instance, policy, horizon = (names[k] for names, k in zip(axes, index, strict=True))
        has_coins = not record["policy"][policy]["policy"].startswith(_FIXED_PREFIX)
        if has_coins and _may_pool_by_set(record["instance"][instance]):
            marks.add(Mark(instance, policy, horizon, _POOLED))
    return dataclasses.replace(header, record=record | CHECKED).with_marks(marks)


def _may_pool_by_set(instance: dict[str, Any]) -> bool:
    """Tells whether an instance's noise has `sample_mean`, and is not known to ignore the set."""
    pieces = (piece for record in instance.get("noise_code", {}).values() for piece in record)
    draws = (piece["draws"] for piece in pieces if "draws" in piece)
    has_sample_mean = (len(means) == _DRAWS_WITH_SAMPLE_MEAN for means, _errors in draws)
    return instance["noise"].startswith("Cascade(") or any(has_sample_mean)
