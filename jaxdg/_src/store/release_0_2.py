"""Brings up to date the header of a store that release 0.2, or an earlier one, wrote."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxdg._src.identity.contents import with_data_moved
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store import records
from jaxdg._src.store.layout import CELL, TAKEN, Header, Mark

_UNCHECKED = "release 0.2 made these runs of your code, and did not check what leap assumed of it"
_SHORTCUTS = "release 0.2 could misuse a subclass's shortcuts after * or reorder"
_NEVER_COMMITTING = ("UniformRandom(", "Balancer(", "Anytime(")
# Where a parameter's value stands in a name that `grid` made, and in a policy's repr.
_IN_A_NAME, _IN_A_REPR = r"(?:^| ){}=(.*?)(?= \w+=|$)", r"[( ]{}='?([^,()']*)'?[,)]"


def completed(header: Header) -> Header:
    """Adds what those releases did not record."""
    for entry in header.record["policy"].values():
        entry.setdefault("commits", not entry["policy"].startswith(_NEVER_COMMITTING))
    if "marks" in header.record:
        return header
    header = dataclasses.replace(header, record=header.record | {"marks": []})
    return header.with_marks(_unchecked_cells(header))


def _unchecked_cells(header: Header) -> set[Mark]:
    """Marks the runs of users' rules and noises that `leap` made before it checked them."""
    record, marks = header.record, set()
    _, engines = header.coordinates.get("engine", (CELL, np.full((0, 0, 0), "")))
    axes = list(header.axes.values())
    for index in np.argwhere(engines == "leap"):
        instance, policy, horizon = (names[k] for names, k in zip(axes, index, strict=True))
        if "code" in record["policy"][policy] or "noise_code" in record["instance"][instance]:
            marks.add(Mark(instance, policy, horizon, _UNCHECKED))
    return marks


def unmix_parameters(header: Header) -> list[str]:
    """Mends the coordinates that a grid's axis and a policy's parameter were both written into.

    The record still has their values: a grid's in the names, and a policy's in its repr. Returns
    the names of those that it mended.
    """
    mended, coordinates = [], header.coordinates
    for key in [name for name in coordinates if name not in TAKEN]:
        (dim,), values = coordinates[key]
        right = {"instance": _of_instances(header, key), "policy": _of_policies(header, key)}
        if right["instance"] is None or right["policy"] is None:
            continue
        _, prefixed = coordinates.get(f"policy_{key}", ((), None))
        if dim == "policy":
            is_sound = prefixed is None and _agree(values, right["policy"])
        else:
            is_sound = _agree(values, right["instance"]) and _agree(prefixed, right["policy"])
        if not is_sound:
            coordinates[key] = ("instance",), right["instance"]
            coordinates[f"policy_{key}"] = ("policy",), right["policy"]
            mended.append(key)
    return mended


def _of_instances(header: Header, key: str) -> np.ndarray | None:
    return _column([re.search(_IN_A_NAME.format(key), name) for name in header.record["instance"]])


def _of_policies(header: Header, key: str) -> np.ndarray | None:
    return _column(
        [
            re.search(_IN_A_NAME.format(key), name if re.match(r"\w+=", name) else "")
            or re.search(_IN_A_REPR.format(key), entry["policy"])
            for name, entry in header.record["policy"].items()
        ]
    )


def _column(matches: list[Any]) -> np.ndarray | None:
    """Returns the values that were found, as numbers if all are. It is None if none was."""
    texts = ["" if match is None or match[1] == "None" else match[1] for match in matches]
    if not any(texts):
        return None
    try:
        return np.array([float({"": "nan", "True": "1", "False": "0"}.get(x, x)) for x in texts])
    except ValueError:
        return np.array(texts, object)


def _agree(stored: np.ndarray | None, right: np.ndarray) -> bool:
    return stored is not None and np.array_equal(records.as_text(stored), records.as_text(right))


def renew(stored: Header, asked: Header, problems: dict[str, Problem]) -> dict[str, str]:
    """Does for 0.2's fingerprints what `format_1.renew` does."""
    doubts = {}
    for name, problem in problems.items():
        entry, new = stored.record["instance"].get(name), asked.record["instance"][name]
        if entry and entry["fingerprint"] != new["fingerprint"]:
            records.renew(entry, new, "fingerprint", fingerprint(with_data_moved(problem.f, "0.2")))
            doubts[f"instance {name!r}"] = _SHORTCUTS
    return doubts
