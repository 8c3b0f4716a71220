"""Compares what two headers say of their cells, and joins them."""

import math
from typing import Any

import numpy as np

from jaxdg._src.identity.behaviour import is_same
from jaxdg._src.store.layout import CELL, Header

_SHARED = ("seed", "engine", "checkpoints", "paired", "keep")
_CODE = "has changed, or a global, closure or helper that it reads"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:40]}…{text[-16:]}"


def _contrast(what: str, stored: Any, asked: Any) -> str:
    return f"{what} is {_brief(stored)} there, but {_brief(asked)} here"


def _same_code(stored: dict[str, Any], asked: dict[str, Any]) -> bool:
    """Compares the behaviour at each number of items that both have tried."""
    return bool(stored) == bool(asked) and all(
        is_same(stored[d], asked[d]) for d in stored.keys() & asked
    )


def _instance_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    if a["d"] != b["d"]:
        return _contrast("d", a["d"], b["d"])
    if a["fingerprint"] != b["fingerprint"]:
        return "fingerprint differs: it is another function"
    if not _same_code(a.get("code", {}), b.get("code", {})):
        return f"fingerprint differs: the function's code {_CODE}"
    if a["noise_fingerprint"] != b["noise_fingerprint"] and a["noise"] != b["noise"]:
        return _contrast("noise", a["noise"], b["noise"])
    is_same_noise = _same_code(a.get("noise_code", {}), b.get("noise_code", {}))
    if a["noise_fingerprint"] != b["noise_fingerprint"] or not is_same_noise:
        return f"noise fingerprint differs: its data or its code {_CODE}"
    for key in ("c", "optimum"):  # Another machine may round an enumerated maximum differently.
        if not math.isclose(a[key], b[key], rel_tol=2e-6 if a.get("code") else 1e-9):
            return _contrast(key, a[key], b[key])
    return None if a["order"] == b["order"] else _contrast("order", a["order"], b["order"])


def _policy_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    if a["fingerprint"] != b["fingerprint"] and a["policy"] != b["policy"]:
        return _contrast("", a["policy"], b["policy"]).strip()
    if a["fingerprint"] != b["fingerprint"] or not _same_code(a.get("code", {}), b.get("code", {})):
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
                return (
                    f"{kind} {_brief(name)} is in format 1 on one side: run that sweep again first"
                )
            if found := differ(a, b):
                return f"{kind} {_brief(name)} {found}"
    return None


def joined(first: Header, second: Header) -> Header:
    """Returns a header with the cells and seeds of both. Those of the first keep their places."""
    a, b = first.record, second.record
    record = a | {
        "instance": a["instance"]
        | {k: v for k, v in b["instance"].items() if k not in a["instance"]},
        "policy": a["policy"]
        | {k: _with_code(a["policy"].get(k, v), v) for k, v in b["policy"].items()},
        "horizons": list(dict.fromkeys(a["horizons"] + b["horizons"])),
        "seeds": [min(a["seeds"][0], b["seeds"][0]), max(a["seeds"][1], b["seeds"][1])],
    }
    made_by = {
        key: "; ".join(dict.fromkeys(filter(None, f"{text}; {second.made_by[key]}".split("; "))))
        for key, text in first.made_by.items()
    }
    both = Header(record, {}, made_by)
    sizes = both.sizes
    for header in (second, first):
        index = places(header, both) | {
            k: np.arange(header.sizes[k]) for k in ("item", "checkpoint")
        }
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


def _with_code(stored: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    return stored | {"code": asked["code"] | stored["code"]} if "code" in asked else stored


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
