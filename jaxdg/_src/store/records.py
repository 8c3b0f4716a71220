"""Compares what two headers say of their cells, and joins them."""

import itertools
import math
import warnings
from typing import Any

import numpy as np

from jaxdg._src.identity import sameness
from jaxdg._src.store.array_names import check_quantity_names
from jaxdg._src.store.layout import CELL, Coordinates, Header, Place, with_optimum_by_horizon

_SHARED = ("seed", "engine", "checkpoints", "paired", "keep")
_CODE_OF = {"fingerprint": "code", "noise_fingerprint": "noise_code"}
_CODE_OF |= {"constraint_fingerprint": "constraint_code"}
_CODE_KEYS = tuple(_CODE_OF.values())
_ARGUMENTS = ("arguments", "noise_arguments", "constraint_arguments")
ABSENT = -1  # The place of a name that a header lacks.
_CODE = "has changed, or a global, closure or helper that it reads"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:40]}…{text[-16:]}"


def _contrast(what: str, stored: Any, asked: Any) -> str:
    return f"{what} is {_brief(stored)} there, but {_brief(asked)} here"


def _code(a: dict[str, Any], b: dict[str, Any], key: str = "code") -> sameness.Verdict:
    """Compares the users' code that two entries record under a key."""
    return sameness.compare_by_size(a.get(key, {}), b.get(key, {}))


def _argument(a: dict[str, Any], b: dict[str, Any], key: str = "arguments") -> str | None:
    """Names the first argument in which two entries differ, if both record theirs."""
    stored, asked = a.get(key, {}), b.get(key, {})
    for name in (name for name in stored if name in asked and stored[name] != asked[name]):
        if isinstance(stored[name], str) and isinstance(asked[name], str):
            return f"its {name} is {stored[name][:60]} there, but {asked[name][:60]} here"
        return f"it differs in its {name}"
    return None


def _instance_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    if a["d"] != b["d"]:
        return _contrast("d", a["d"], b["d"])
    if a.get("max_size") != b.get("max_size"):
        return _contrast("max_size", a.get("max_size"), b.get("max_size"))
    if found := _constraint_difference(a, b):
        return found
    if a["fingerprint"] != b["fingerprint"]:
        is_same_family = a["family"] == b["family"]
        cause = _argument(a, b) if is_same_family else _contrast("it", a["family"], b["family"])
        return f"has another function: {cause or 'its data, and so its fingerprint, differs'}"
    if _code(a, b).has_changed:
        return f"has another fingerprint: the function's code {_CODE}"
    if a["noise_fingerprint"] != b["noise_fingerprint"] and a["noise"] != b["noise"]:
        return _contrast("noise", a["noise"], b["noise"])
    if a["noise_fingerprint"] != b["noise_fingerprint"] and _argument(a, b, "noise_arguments"):
        return f"has another noise: {_argument(a, b, 'noise_arguments')}"
    if a["noise_fingerprint"] != b["noise_fingerprint"] or _code(a, b, "noise_code").has_changed:
        return f"has another noise fingerprint: the noise's data or code {_CODE}"
    if "horizons" in a and (found := _best_set_difference(a, b)):
        return found
    for key in ("c",) if "horizons" in a else ("c", "optimum"):
        # Another machine may round an enumerated maximum differently.
        if not math.isclose(a[key], b[key], rel_tol=2e-6 if a.get("code") else 1e-9):
            return _contrast(key, a[key], b[key])
    return None if a["order"] == b["order"] else _contrast("order", a["order"], b["order"])


def _constraint_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    """Says how the constraints of two instances differ, if they do."""
    if a.get("constraint_fingerprint") == b.get("constraint_fingerprint"):
        has_changed = _code(a, b, "constraint_code").has_changed
        return f"has another constraint: its code {_CODE}" if has_changed else None
    if a.get("constraint") != b.get("constraint"):
        return _contrast("constraint", a.get("constraint"), b.get("constraint"))
    return (
        f"has another constraint: {_argument(a, b, 'constraint_arguments') or 'its data differs'}"
    )


def _best_set_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    """Says how two entries of one changing function differ in what regret is measured against."""
    if a["optimum"] != b["optimum"]:
        return _contrast("optimum", a["optimum"], b["optimum"])
    for horizon in (horizon for horizon in a["horizons"] if horizon in b["horizons"]):
        stored, asked = (entry["horizons"][horizon]["best_set"] for entry in (a, b))
        if stored != asked:
            return _contrast(f"best fixed set at T = {horizon}", stored, asked)
    return None


def _policy_difference(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    is_same_class = a["policy"].partition("(")[0] == b["policy"].partition("(")[0]
    if a["fingerprint"] != b["fingerprint"] and is_same_class and _argument(a, b):
        return f"is another policy: {_argument(a, b)}"
    if a["fingerprint"] != b["fingerprint"] and a["policy"] != b["policy"]:
        return _contrast("", a["policy"], b["policy"]).strip()
    if a["fingerprint"] != b["fingerprint"] or _code(a, b).has_changed:
        return f"has another fingerprint: its data or its code {_CODE}"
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
                older, advice = a.get("format") or b.get("format"), "run that sweep again first"
                return f"{kind} {_brief(name)} is in format {older} in one folder: {advice}"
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
        more = f" and {len(others)} more" if others else ""
        warnings.warn(
            f"cannot show that the code of {first}{more} is "
            f"the same in all its runs, as {reason}. Make sure that neither it nor the globals and "
            "helpers that it reads have changed, or use another folder.",
            stacklevel=stacklevel,
        )


def renew_fingerprint(entry: dict[str, Any], new: dict[str, Any], key: str, then: str) -> None:
    """Gives an entry today's fingerprint and record of code, if it has the fingerprint of then."""
    if entry[key] == then:
        entry |= {each: new[each] for each in (key, _CODE_OF[key]) if each in new}


def have_same_layout(a: Header, b: Header) -> bool:
    """Tells whether two headers agree on all but their records of arguments and users' code."""

    def without_code(record: dict[str, Any]) -> dict[str, Any]:
        def strip(entry: dict[str, Any]) -> dict[str, Any]:
            return {
                k: value
                for k, value in entry.items()
                if k not in (*_CODE_KEYS, *_ARGUMENTS, "commits")
            }

        kinds = ("instance", "policy")
        return record | {k: {name: strip(x) for name, x in record[k].items()} for k in kinds}

    if without_code(a.record) != without_code(b.record):
        return False
    if a.coordinates.keys() != b.coordinates.keys():
        return False
    pairs = ((x, b.coordinates[name][1]) for name, (_, x) in a.coordinates.items())
    return all(np.array_equal(x, y, equal_nan=x.dtype == y.dtype == float) for x, y in pairs)


def with_names_apart(coordinates: Coordinates, others: Coordinates) -> Coordinates:
    """Renames each of the policies' parameters that has the name of one of the others' axes."""
    of_instances = {name for name, (dims, _) in others.items() if dims == ("instance",)}
    renamed = {
        f"policy_{name}" if dims == ("policy",) and name in of_instances else name: (dims, values)
        for name, (dims, values) in coordinates.items()
    }
    clashes = [k for k, (dims, _) in renamed.items() if dims == ("policy",) and k in of_instances]
    if clashes or len(renamed) < len(coordinates):
        raise ValueError("two parameters would share a name that starts with policy_: rename one")
    return renamed


def joined(first: Header, second: Header) -> Header:
    """Returns a header with both's cells and seeds. The first's keep their places and values."""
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
    for header, other in ((second, first), (first, second)):
        index = places(header, both)
        index |= {dim: np.arange(header.sizes[dim]) for dim in ("item", "checkpoint")}
        own = with_names_apart(header.coordinates, other.coordinates)
        if other.has_optimum_by_horizon and not header.has_optimum_by_horizon:
            own = with_optimum_by_horizon(own, header.sizes["horizon"])
        for name, (dims, values) in own.items():
            blank = np.full([sizes[dim] for dim in dims], _blank(values), values.dtype)
            _, target = both.coordinates.get(name, (dims, blank))
            if target.dtype != values.dtype:
                is_text = object in (target.dtype, values.dtype)
                convert: Any = as_text if is_text else np.float64
                target, values = convert(target), convert(values)
            where = np.ix_(*(index[dim] for dim in dims))
            is_blank = values == "" if values.dtype == object else np.isnan(values)
            target[where] = np.where(is_blank, target[where], values)
            both.coordinates[name] = (dims, target)
    check_quantity_names(both)
    return both


def _joined_entries(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    both = dict(first)
    for name, new in second.items():
        old = first.get(name, new)
        code = {key: sameness.union(old[key], new[key]) for key in _CODE_KEYS if key in new}
        both[name] = old | code | {key: new[key] for key in _ARGUMENTS if key in new}
        if "quantities" in new:
            both[name]["quantities"] = sorted({*old.get("quantities", ()), *new["quantities"]})
        if "horizons" in new:
            both[name]["horizons"] = new["horizons"] | old["horizons"]
    return both


def _blank(values: np.ndarray) -> Any:
    """Returns what a coordinate with these values holds where it has none."""
    return "" if values.dtype == object else np.nan if values.dtype.kind == "f" else 0


def as_text(values: np.ndarray) -> np.ndarray:
    """Returns a coordinate's values as strings, with "" for NaN."""
    texts = [
        x if isinstance(x, str) else "" if np.isnan(x) else f"{x:.15g}" for x in values.ravel()
    ]
    return np.array(texts, object).reshape(values.shape)


def places(part: Header, whole: Header) -> dict[str, np.ndarray]:
    """Returns where one header's instances, policies and horizons lie in another's."""
    index = {dim: {name: k for k, name in enumerate(names)} for dim, names in whole.axes.items()}
    return {dim: np.array([index[dim].get(x, ABSENT) for x in part.axes[dim]]) for dim in CELL}


def moved(place: Place, index: dict[str, np.ndarray]) -> Place:
    """Returns a place's runs in another header, given the index that `places` returns."""
    instances, policies, horizons = (index[dim] for dim in CELL)
    return Place(
        instances[place.instances], policies[place.policy], horizons[place.horizon], place.seeds
    )


def selected(header: Header, kept: dict[str, np.ndarray]) -> Header:
    """Returns a header with only some of its instances, policies and horizons, each a bool[]."""
    axes = {dim: list(itertools.compress(names, kept[dim])) for dim, names in header.axes.items()}
    record = header.record | {"horizons": axes["horizon"], "marks": []}
    for dim in ("instance", "policy"):
        record[dim] = {name: record[dim][name] for name in axes[dim]}
    smaller = Header(record, {}, header.made_by)
    index = kept | {dim: np.arange(smaller.sizes[dim]) for dim in ("item", "checkpoint")}
    for name, (dims, values) in header.coordinates.items():
        smaller.coordinates[name] = dims, values[np.ix_(*(index[dim] for dim in dims))]
    return smaller.with_marks(
        {mark for mark in header.marks if all(getattr(mark, dim) in axes[dim] for dim in CELL)}
    )
