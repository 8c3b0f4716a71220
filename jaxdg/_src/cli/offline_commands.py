"""The commands that look at one instance file, and play no bandit."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdg
from jaxdg._src.base import checks
from jaxdg._src.cli import output
from jaxdg._src.cli.constraint_keys import CONSTRAINT_KEYS
from jaxdg._src.cli.experiments import FILE_FLAGS, Spec, functions_in, problem_on
from jaxdg._src.constraints.best_set import greedy_set
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.problems.problem import Problem, constraint_of
from jaxdg._src.problems.submodularity import warn_if_not_submodular
from jaxdg._src.readers.source import Source

_ZONES = "Zones: 1 α ≤ 0 < β;  2 α < β/3;  3 between;  4 β < α/3;  5 β ≤ 0 < α."
_REPEATS = 1024  # As in `jaxdg.solve`.
_ROUNDING = 1e-12  # Relatively. A set that is worth no more than this beyond another is no better.


def _given(args: Namespace, keys: tuple[str, ...]) -> Spec:
    """Returns those of some flags that the command has and that were given, as an entry's keys."""
    given = {key: value for key in keys if (value := getattr(args, key, None)) is not None}
    for key in (key for key, value in given.items() if isinstance(value, list)):
        if len(given[key]) > 1:
            raise ValueError(f"jaxdg {args.command} takes --{key.replace('_', '-')} only once")
        (given[key],) = given[key]
    return given


def _instance(args: Namespace) -> tuple[SetFunction, Source]:
    """Reads the command's FILE, and says what was read."""
    ((_, f, source),) = functions_in({"file": args.file} | _given(args, FILE_FLAGS), Path())
    assert source is not None
    output.say(f"Read {f.origin}", aside=args.json)
    return f, source


def _read_report(source: Source) -> dict[str, Any]:
    return {"format": source.format, **source.facts, "notes": source.notes}


def hardness(args: Namespace) -> None:
    """Prints a file's hardness, item by item."""
    f, source = _instance(args)
    warn_if_not_submodular(f)
    h, labels = jax.device_get(jaxdg.hardness(f)), np.array(f.labels, object)
    is_exact = h.method != "searched lower bound"
    if args.json:
        columns = {"hardness": h.local, "gap": h.local_gap, "zone": h.zone}
        columns |= {"alpha": h.alpha, "beta": h.beta}
        items = [
            {"label": label, **{k: v[i] for k, v in columns.items()}, "prefix": labels[h.prefix[i]]}
            for i, label in enumerate(labels)
        ]
        overall = {"method": h.method, "exact": is_exact, "total": h.total, "gap": h.gap}
        output.print_json({"read": _read_report(source), **overall, "items": items})
        return
    shown = np.arange(f.d) if f.d <= 40 else np.sort(np.argsort(-h.local, kind="stable")[:20])
    rows = [
        [
            output.shorten(labels[i], 24),
            *(f"{x[i]:.4g}" for x in (h.local, h.local_gap, h.zone, h.alpha, h.beta)),
            "{" + output.shorten(", ".join(labels[h.prefix[i]]), 28) + "}",
        ]
        for i in shown
    ]
    output.print_table(
        ["item", "hardness", "gap", "zone", "α", "β", "hardest prefix"], rows, {0, 6}
    )
    if len(shown) < f.d:
        output.say(f"These are 20 of the hardest of {f.d:,} items; --json lists them all.")
    signs = "==" if is_exact else "≥≤"
    output.say(f"Hardness H {signs[0]} {h.total:.6g}, gap {signs[1]} {h.gap:.6g} ({h.method}).")
    if ties := int(np.isinf(h.local).sum()):
        output.say(
            f"{ties:,} of {f.d:,} items tie (α₊ = β₊) at some prefix, which makes H infinite."
        )
    output.say(_ZONES)


def solve(args: Namespace) -> None:
    """Prints the set that a greedy algorithm finds, and the best one known."""
    limits = _given(args, CONSTRAINT_KEYS)
    if limits and (unused := _given(args, ("repeats", "seed"))):
        raise ValueError(f"--{min(unused)} is for Double Greedy, which cannot keep to a constraint")
    f, source = _instance(args)
    problem = problem_on(f, limits, source, Path())
    mask, facts = _by_greedy(problem) if limits else _by_double_greedy(f, args)

    def described(mask: np.ndarray, value: float) -> dict[str, Any]:
        cost = {} if source.cost_offset is None else {"cost": source.cost_offset - value}
        return {"value": value, "set": np.array(f.labels, object)[mask], **cost}

    found = described(mask, float(f(mask)))
    is_better = problem.optimum > found["value"] * (1 + _ROUNDING)
    best = described(problem.best_set, problem.optimum) if is_better else found
    is_exact = problem.optimum_source == "exact"
    if args.json:
        facts["best"] = best | {"exact": is_exact}
        output.print_json({"read": _read_report(source), **found, **facts})
        return
    if limits:
        _say_set(f"Greedy, under {facts['constraint']}", found, f.d)
    else:
        _say_set(f"Best of {facts['repeats']:,} runs of Double Greedy", found, f.d)
        output.say(
            f"If f is submodular, this is at least {facts['guarantee']:.1%} of the optimum, with "
            "probability 99%."
        )
    title = (
        "The optimum" if is_exact else f"Best known, after {'a search' if limits else 'annealing'}"
    )
    if is_better:
        _say_set(title, best, f.d)
    else:
        output.say(f"{title}: the same.")
    if source.cost_offset is not None:
        output.say(f"Values are f = {source.cost_offset:.12g} - cost, and --optimum takes a value.")
        if not (len(found["set"]) and len(best["set"])):
            output.say(
                "No site is open. Each customer is then taken to pay its dearest site's cost."
            )


def _by_double_greedy(f: SetFunction, args: Namespace) -> tuple[np.ndarray, dict[str, Any]]:
    """Returns the best set of repeated Double Greedy, and what the report says of the method."""
    repeats = _REPEATS if args.repeats is None else args.repeats
    key = jax.random.key(checks.seed(args.seed or 0))
    found = jax.device_get(jaxdg.solve(f, key, repeats))
    return found.mask, {"repeats": repeats, "guarantee": found.guarantee}


def _by_greedy(problem: Problem) -> tuple[np.ndarray, dict[str, Any]]:
    """Returns offline greedy's set under a problem's constraint, and that constraint in words."""
    allowed = constraint_of(problem)
    return np.asarray(greedy_set(problem.f, allowed)), {"constraint": str(allowed)}


def _say_set(title: str, found: dict[str, Any], d: int) -> None:
    cost = f" (cost {found['cost']:.12g})" if "cost" in found else ""
    output.say(f"{title}: value {found['value']:.12g}{cost}")
    quoted = [f'"{label}"' if "," in label else label for label in found["set"]]
    output.say(f"Set of {len(quoted):,} of {d:,} items: {', '.join(quoted) or 'none'}")
