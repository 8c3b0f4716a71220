"""Compares what two headers say of their cells, and joins them."""

import math
import warnings
from typing import Any

import numpy as np

from jaxdg._src.identity import sameness
from jaxdg._src.store.layout import CELL, Header

_SHARED = ("seed", "engine", "checkpoints", "paired", "keep")
_CODE_KEYS = ("code", "noise_code")
_CODE = "has changed, or a global, closure or helper that it reads"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:40]}…{text[-16:]}"


def _contrast(what: str, stored: Any, asked: Any) -> str:
    return f"{what} is {_brief(stored)} there, but {_brief(asked)} here"


def _code(a: dict[str, Any], b: dict[str, Any], key: str = "code") -> sameness.Verdict:
    return sameness.compare_by_size(a.get(key, {}), b.get(key, {}))


def _instance_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    if a["d"] != b["d"]:
        return _contrast("d", a["d"], b["d"])
    if a["fingerprint"] != b["fingerprint"]:
        return "fingerprint differs: it is another function"
    if _code(a, b).has_changed:
        return f"fingerprint differs: the function's code {_CODE}"
    if a["noise_fingerprint"] != b["noise_fingerprint"] and a["noise"] != b["noise"]:
        return _contrast("noise", a["noise"], b["noise"])
    if a["noise_fingerprint"] != b["noise_fingerprint"] or _code(a, b, "noise_code").has_changed:
        return f"noise fingerprint differs: its data or its code {_CODE}"
    for key in ("c", "optimum"):  # Another machine may round an enumerated maximum differently.
        if not math.isclose(a[key], b[key], rel_tol=2e-6 if a.get("code") else 1e-9):
            return _contrast(key, a[key], b[key])
    return None if a["order"] == b["order"] else _contrast("order", a["order"], b["order"])


def _policy_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    if a["fingerprint"] != b["fingerprint"] and a["policy"] != b["policy"]:
        return _contrast("", a["policy"], b["policy"]).strip()
    if a["fingerprint"] != b["fingerprint"] or _code(a, b).has_changed:
        return f"fingerprint differs: its data or its code {_CODE}"
    return None


def difference(stored: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """Says in a line why runs of these two records cannot lie side by side, if so."""
    for key in _SHARED:
        if stored[key] != asked[key]:
            return _contrast(key, stored[key], asked[key])
    for kind, differ in (("instance", _instance_difference), ("policy", _policy_difference)):
        for name in (name for name in asked[kind] if name in stored[kind]):
            a, b = stored[kind][name], asked[kind][name]
            if a.get("format") != b.get("format"):
                advice = "run that sweep again first"
                return f"{kind} {_brief(name)} is in format 1 on one side: {advice}"
            if found := differ(a, b):
                return f"{kind} {_brief(name)} {found}"
    return None


def doubts(stored: dict[str, Any], asked: dict[str, Any]) -> dict[str, str]:
    """Says, for each instance and policy, why its code cannot be shown to be the same, if so."""
    found = {}
    for kind in ("instance", "policy"):
        for name in (name for name in asked[kind] if name in stored[kind]):
            a, b = stored[kind][name], asked[kind][name]
            if doubt := sameness.worst([_code(a, b, key) for key in _CODE_KEYS]).doubt:
                found[f"{kind} {_brief(name)}"] = doubt
    return found


def warn_of(doubts: dict[str, str], stacklevel: int) -> None:
    """Warns once for each reason, of all the instances and policies that it concerns."""
    for reason in dict.fromkeys(doubts.values()):
        first, *others = (name for name, own in doubts.items() if own == reason)
        warnings.warn(
            f"cannot show that the code of {first}{f' and {len(others)} more' * bool(others)} is "
            f"the same in all its runs, as {reason}. Make sure that neither it nor the globals and "
            "helpers that it reads have changed, or use another folder.",
            stacklevel=stacklevel,
        )


def without_code(record: dict[str, Any]) -> dict[str, Any]:
    """Returns a record without what it says of users' code."""

    def strip(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entry.items() if key not in _CODE_KEYS}

    return record | {
        kind: {name: strip(entry) for name, entry in record[kind].items()}
        for kind in ("instance", "policy")
    }


def joined(first: Header, second: Header) -> Header:
    """Returns a header with the cells and seeds of both. Those of the first keep their places."""
    a, b = first.record, second.record
    record = a | {
        "instance": _joined_entries(a["instance"], b["instance"]),
        "policy": _joined_entries(a["policy"], b["policy"]),
        "horizons": list(dict.fromkeys(a["horizons"] + b["horizons"])),
        "seeds": [min(a["seeds"][0], b["seeds"][0]), max(a["seeds"][1], b["seeds"][1])],
    }
    made_by = {
        key: "; ".join(dict.fromkeys(filter(None, f"{text}; {second.made_by[key]}".split("; "))))
        for key, text in first.made_by.items()
    }
    both = Header(record, {}, made_by).with_marks(second.marks)
    sizes = both.sizes
    for header in (second, first):
        index = places(header, both)
        index |= {dim: np.arange(header.sizes[dim]) for dim in ("item", "checkpoint")}
        for name, (dims, values) in header.coordinates.items():
            blank = np.full([sizes[dim] for dim in dims], _blank(values), values.dtype)
            target = both.coordinates.get(name, (dims, blank))[1]
            if target.dtype != values.dtype:
                is_text = object in (target.dtype, values.dtype)
                target, values = (
                    _text(x) if is_text else x.astype(float) for x in (target, values)
                )
            where = np.ix_(*(index[dim] for dim in dims))
            is_blank = values == "" if values.dtype == object else np.isnan(values)
            target[where] = np.where(is_blank, target[where], values)
            both.coordinates[name] = (dims, target)
    return both


def _joined_entries(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    both = dict(first)
    for name, new in second.items():
        old = first.get(name, new)
        code = {key: sameness.union(old[key], new[key]) for key in _CODE_KEYS if key in new}
        both[name] = old | code
    return both


def _blank(values: np.ndarray) -> Any:
    return "" if values.dtype == object else np.nan if values.dtype.kind == "f" else 0


def _text(values: np.ndarray) -> np.ndarray:
    texts = [
        x if isinstance(x, str) else "" if np.isnan(x) else f"{x:.15g}" for x in values.ravel()
    ]
    return np.array(texts, object).reshape(values.shape)


def places(part: Header, whole: Header) -> dict[str, np.ndarray]:
    """Returns where one header's instances, policies and horizons lie in another's."""
    index = {dim: {name: k for k, name in enumerate(names)} for dim, names in whole.axes.items()}
    return {dim: np.array([index[dim][name] for name in part.axes[dim]]) for dim in CELL}
