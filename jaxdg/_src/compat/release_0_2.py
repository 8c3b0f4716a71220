"""What is particular to the stores that release 0.2, or an earlier one, wrote."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxdg._src.base.inheritance import built_in_parent, is_built_in, overrides
from jaxdg._src.functions.base import Reordered, SetFunction, Sum
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store import records
from jaxdg._src.store.layout import CELL, DERIVED, TAKEN, Header, Mark

# The root attribute in which 0.2 kept its files' checksums, as a dict.
FILE_SUMS = "file_checksums"
_UNCHECKED = "release 0.2 made these runs, and did not check that leap is accurate for your code"
_SHORTCUTS = "release 0.2 could compute a subclass wrongly after * or reorder"
_NEVER_COMMITTING = ("UniformRandom(", "Balancer(", "Anytime(")
# Where a parameter's value stands in a name that `grid` made, and in a policy's repr.
_IN_A_NAME, _IN_A_REPR = r"(?:^| ){}=(.*?)(?= \w+=|$)", r"[( ]{}='?([^,()']*)'?[,)]"


def completed(header: Header) -> Header:
    """Returns a header with what releases 0.1 and 0.2 did not record: `commits`, and marks."""
    for entry in header.record["policy"].values():
        entry.setdefault("commits", not entry["policy"].startswith(_NEVER_COMMITTING))
    if "marks" in header.record:
        return header
    header = dataclasses.replace(header, record=header.record | {"marks": []})
    return header.with_marks(marks_on_leap(header, _has_users_code, _UNCHECKED))


def _has_users_code(instance: dict[str, Any], policy: dict[str, Any]) -> bool:
    """Tells whether a cell has a user's rule or noise, which 0.2's `leap` ran without a check."""
    return "code" in policy or "noise_code" in instance


def marks_on_leap(header: Header, is_doubted: Callable[..., bool], text: str) -> set[Mark]:
    """Marks the cells on `leap` for whose instance's and policy's entries a test holds."""
    _, engines = header.coordinates.get("engine", (CELL, np.full((0, 0, 0), "")))
    record, axes, marks = header.record, list(header.axes.values()), set()
    for index in np.argwhere(engines == "leap"):
        instance, policy, horizon = (names[k] for names, k in zip(axes, index, strict=True))
        if is_doubted(record["instance"][instance], record["policy"][policy]):
            marks.add(Mark(instance, policy, horizon, text))
    return marks


def holds_lock(lock: Path) -> bool:
    """Tells whether a fresh lock file is 0.2's marker, which it wrote where it could not lock."""
    return lock.stat().st_size > 0


def warn_of_mixed(folder: Any, names: list[str]) -> None:
    """Warns of the coordinates that `unmix_parameters` has mended, as their files are not."""
    for name in names:
        warnings.warn(
            f"in {folder}, release 0.2 mixed a grid's {name!r} with the policies'. They are "
            f"recovered from the cells' names, as {name!r} and 'policy_{name}'. To mend the files, "
            "run the sweep again.",
            stacklevel=3,
        )


def unmix_parameters(header: Header) -> list[str]:
    """Mends the coordinates that a grid's axis and a policy's parameter were both written into.

    Users may write names such as "scale=small" themselves, so names decide nothing alone. They
    and the policies' reprs are read only for a coordinate that shows the fault. Returns those.
    """
    mended, coordinates = [], header.coordinates
    for key in [name for name in coordinates if name not in TAKEN]:
        (dim,), values = coordinates[key]
        written = _written_values(header, key)
        if not all(any(along) for along in written.values()):
            continue
        is_twice = dim == "policy" and f"policy_{key}" in coordinates
        own, others = written[dim], written["policy" if dim == "instance" else "instance"]
        if is_twice or len(values) != len(own) or _has_others_value(values, own, others):
            coordinates[key] = ("instance",), _column(written["instance"])
            coordinates[f"policy_{key}"] = ("policy",), _column(written["policy"])
            mended.append(key)
    return mended


def _written_values(header: Header, key: str) -> dict[str, list[list[str]]]:
    """Returns the values that each instance's and policy's texts give a parameter, surest first."""

    def found(*searches: tuple[str, str]) -> list[str]:
        matches = (re.search(pattern.format(key), text) for pattern, text in searches)
        return [match[1] for match in matches if match and match[1] not in ("", "None")]

    instances, policies = header.record["instance"], header.record["policy"].items()
    return {
        "instance": [found((_IN_A_NAME, name)) for name in instances],
        "policy": [found((_IN_A_REPR, x["policy"]), (_IN_A_NAME, name)) for name, x in policies],
    }


def _has_others_value(values: np.ndarray, own: list[list[str]], others: list[list[str]]) -> bool:
    """Tells whether some place holds a value that is not its own, but one of the other axis."""

    def comparable(texts: Iterable[str]) -> set[str]:
        return {records.as_text(_column([[text]])).item() for text in texts} - {""}

    foreign = comparable(text for texts in others for text in texts)
    pairs = zip(records.as_text(values), own, strict=True)
    return any(comparable([value]) & foreign - comparable(texts) for value, texts in pairs)


def _column(written: list[list[str]]) -> np.ndarray:
    """Returns each place's surest value, as numbers if all are."""
    texts = [next(iter(texts), "") for texts in written]
    try:
        return np.array([float({"": "nan", "True": "1", "False": "0"}.get(x, x)) for x in texts])
    except ValueError:
        return np.array(texts, object)


def renew(stored: Header, asked: Header, problems: dict[str, Problem]) -> dict[str, str]:
    """Replaces 0.2's fingerprints of subclasses by today's, and returns its doubts of them."""
    doubts = {}
    for name, problem in problems.items():
        entry, new = stored.record["instance"].get(name), asked.record["instance"][name]
        if entry and entry["fingerprint"] != new["fingerprint"]:
            records.renew_fingerprint(
                entry, new, "fingerprint", fingerprint(with_data_moved(problem.f, "0.2"))
            )
            doubts[f"instance {name!r}"] = _SHORTCUTS
    return doubts


def with_data_moved(f: SetFunction, release: str) -> SetFunction:
    """Returns f as release "0.1" or "0.2" built it, and so fingerprinted it.

    Where `*` and `reorder` now wrap a subclass whole, 0.1 scaled and reordered its family's data.
    So did 0.2, unless the subclass had values of its own.
    """

    def was_moved(part: SetFunction) -> bool:
        has_own_values = overrides(part, built_in_parent(type(part)), "value", "__call__", "mean")
        return not is_built_in(type(part)) and (release == "0.1" or not has_own_values)

    if isinstance(f, Reordered):
        inner = with_data_moved(f.inner, release)
        order: Any = np.argsort(f.position)
        return inner._reordered(order) if was_moved(inner) else f._replace(inner=inner)
    if isinstance(f, Sum):
        parts = tuple(with_data_moved(part, release) for part in f.parts)
        if len(parts) == 1 and was_moved(parts[0]):
            return parts[0]._scaled(f.factors[0])
        return f._replace(parts=parts)
    return f


def free_name(name: str, dims: tuple[str, ...]) -> str:
    """Returns a stored coordinate's name today. A parameter may have one that is now taken."""
    return f"{dims[0]}_{name}" if name in DERIVED else name
