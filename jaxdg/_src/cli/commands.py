"""One function for each command."""

import contextlib
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdg
from jaxdg._src.base import checks
from jaxdg._src.cli import output
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.submodularity import warn_if_not_submodular
from jaxdg._src.readers.experiments import Spec, read_experiment, sweep_arguments
from jaxdg._src.readers.load import read_instance
from jaxdg._src.readers.source import Source

DEMONSTRATION = {
    "instances": [
        {"name": "paper's example", "xi": [0.9, -0.7, 0.5, -0.8, 0.3, -0.4, 0.6, -0.2], "nu": 0.8}
    ],
    "sigma": 0.5,
    "policies": ["dg-etc", "rgl"],
    "horizons": [10**k for k in range(4, 16)],
}
_INSTANCE_FLAGS = ("format", "directed", "header", "c", "optimum", "order", "noise", "sigma")
_READING_FLAGS = _INSTANCE_FLAGS[:3]
_ZONES = "Zones: 1 α ≤ 0 < β;  2 α < β/3;  3 between;  4 β < α/3;  5 β ≤ 0 < α."


def run(args: Namespace) -> None:
    """Sweeps a file, an experiment or the demonstration."""
    arguments = sweep_arguments(*_experiment(args))
    read = dict.fromkeys(problem.f.origin for problem in arguments["problems"].values())
    for origin in filter(None, read):
        output.say(f"Read {origin}", aside=args.json)
    started = time.perf_counter()
    with _cluster(args.scheduler) as executor:
        places = {key: getattr(args, key) for key in ("out", "device", "shard_size")}
        data = jaxdg.sweep(**arguments, **places, executor=executor, progress=True)
    _present(data, args.out, args.json, time.perf_counter() - started)


def report(args: Namespace) -> None:
    """Redraws a stored sweep's summary and figures."""
    data, folder = jaxdg.open_results(args.folder), Path(args.folder)
    _present(data, folder.parent if (folder / "zarr.json").exists() else folder, args.json, None)


def _present(data: Any, out: Any, as_json: bool, seconds: float | None) -> None:
    from jaxdg._src.cli import sweep_report

    summary = jaxdg.summarize(data)
    if as_json:
        sweep_report.print_json(data, summary)
    else:
        sweep_report.print_tables(data, summary, seconds)
    if out is not None:
        names = sweep_report.write_files(data, summary, Path(out))
        output.say(f"In {out}: results.zarr, {', '.join(names)}", aside=as_json)


def _experiment(args: Namespace) -> tuple[Spec, Path]:
    """Returns the experiment with the flags laid over it, and where its paths start."""
    flags = {key: value for key, value in vars(args).items() if value is not None}
    spec: Spec
    folder = Path()
    if args.file is None:
        spec = dict(DEMONSTRATION)
        if misplaced := [flag for flag in _READING_FLAGS if flag in flags]:
            raise ValueError(f"--{misplaced[0]} needs a FILE")
    elif args.file.lower().endswith(".toml"):
        spec, folder = read_experiment(args.file), Path(args.file).parent
        if misplaced := [flag for flag in (*_INSTANCE_FLAGS, "delta", "scale") if flag in flags]:
            raise ValueError(f"with an experiment file, set {misplaced[0]} in the file")
    else:
        spec = {"instances": [{"file": args.file}], "horizons": [10**9]}
    spec |= {key: flags[key] for key in ("seeds", "seed", "engine") if key in flags}
    if args.horizon:
        spec["horizons"] = args.horizon
    if overrides := {key: flags[key] for key in _INSTANCE_FLAGS if key in flags}:
        if overrides.get("noise") == ["bernoulli"]:
            overrides["noise"] = "bernoulli"
        spec["instances"] = [spec["instances"][0] | overrides]
    tuning = {key: flags[key] for key in ("delta", "scale") if key in flags}
    if args.policy or tuning:
        names = args.policy or spec.get("policies", ["dg-etc"])
        if tuning and not any("dg-etc" in name for name in names):
            raise ValueError(f"--{next(iter(tuning))} applies only to dg-etc and anytime-dg-etc")
        spec["policies"] = [{"policy": n} | (tuning if "dg-etc" in n else {}) for n in names]
    return spec, folder


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise RuntimeError("--scheduler needs Dask: install jaxdg's 'dask' extra") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RuntimeError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            output.say("The cluster has no workers yet: waiting for one.", aside=True)
        try:
            yield client
        except (KilledWorker, CancelledError) as error:
            raise RuntimeError(
                f"the cluster gave up on a shard ({type(error).__name__}): check that its workers "
                "have jaxdg and enough memory. With --out, finished shards are kept."
            ) from None


def _instance(args: Namespace) -> tuple[SetFunction, Source]:
    f, source = read_instance(args.file, bool(args.directed), args.format, args.header)
    output.say(f"Read {f.origin}", aside=args.json)
    warn_if_not_submodular(f)
    return f, source


def _read_report(source: Source) -> dict[str, Any]:
    return {"format": source.format, **source.facts, "notes": source.notes}


def hardness(args: Namespace) -> None:
    """Prints a file's hardness, item by item."""
    f, source = _instance(args)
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
    """Prints the best set that repeated Double Greedy finds."""
    f, source = _instance(args)
    best = jax.device_get(jaxdg.solve(f, jax.random.key(checks.seed(args.seed)), args.repeats))
    labels = np.array(f.labels, object)[best.mask]
    result = {"value": best.value, "set": labels, "repeats": args.repeats}
    if source.cost_offset is not None:
        result["cost"] = source.cost_offset - best.value
    if args.json:
        output.print_json({"read": _read_report(source), **result, "guarantee": best.guarantee})
        return
    cost = f" (cost {result['cost']:.12g})" if "cost" in result else ""
    output.say(f"Best of {args.repeats:,} runs of Double Greedy: value {best.value:.12g}{cost}")
    quoted = [repr(label) if "," in label else label for label in labels]
    output.say(f"Set of {len(labels):,} of {f.d:,} items: {', '.join(quoted)}")
    output.say(
        f"If f is submodular, this is at least {best.guarantee:.1%} of the optimum, with "
        "probability 99%."
    )
