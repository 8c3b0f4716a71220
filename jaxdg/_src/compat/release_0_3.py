"""Marks the cells of a store that release 0.3 could get wrong."""

import dataclasses
from typing import Any

from jaxdg._src.compat.release_0_2 import marks_on_leap
from jaxdg._src.store.layout import Header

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
    marks = marks_on_leap(header, _may_pool_by_set, _POOLED)
    return dataclasses.replace(header, record=header.record | CHECKED).with_marks(marks)


def _may_pool_by_set(instance: dict[str, Any], policy: dict[str, Any]) -> bool:
    """Tells whether a cell may have coins, and a noise with `sample_mean` that may see the set."""
    pieces = (piece for record in instance.get("noise_code", {}).values() for piece in record)
    draws = (piece["draws"] for piece in pieces if "draws" in piece)
    has_sample_mean = (len(means) == _DRAWS_WITH_SAMPLE_MEAN for means, _errors in draws)
    has_coins = not policy["policy"].startswith(_FIXED_PREFIX)
    return has_coins and (instance["noise"].startswith("Cascade(") or any(has_sample_mean))
