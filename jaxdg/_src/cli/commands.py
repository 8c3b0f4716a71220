"""The commands that run sweeps, report on them and check the engines."""

import contextlib
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import jaxdg
from jaxdg._src.cli import output
from jaxdg._src.cli.constraint_keys import CONSTRAINT_KEYS
from jaxdg._src.cli.experiments import (
    FILE_FLAGS,
    SWEEP_KEYS,
    Spec,
    default_policy,
    read_experiment,
    read_ratio,
    sweep_arguments,
)
from jaxdg._src.functions.changing import SCHEDULE_KEYS, Changing
from jaxdg._src.policies.registry import all_options, policies_with, policy_options
from jaxdg._src.store import location

DEMONSTRATION = {
    "instances": [
        {"name": "paper's example", "xi": [0.9, -0.7, 0.5, -0.8, 0.3, -0.4, 0.6, -0.2], "nu": 0.8}
    ],
    "sigma": 0.5,
    "policies": ["dg-etc", "rgl"],
    "horizons": [10**k for k in range(4, 16)],
}
_CHANGE_FLAGS = ("then", *SCHEDULE_KEYS)
_INSTANCE_FLAGS = (
    *FILE_FLAGS,
    *_CHANGE_FLAGS,
    "c",
    "optimum",
    "order",
    *CONSTRAINT_KEYS,
    "noise",
    "sigma",
)


def run(args: Namespace) -> None:
    """Sweeps a file, an experiment or the demonstration."""
    spec, folder = _experiment(args)
    args.ratio = read_ratio(spec.get("ratio") if args.ratio is None else args.ratio)
    arguments = sweep_arguments(spec, folder, is_stored=args.out is not None)
    functions = (problem.f for problem in arguments["problems"].values())
    parts = (part for f in functions for part in (f.functions if isinstance(f, Changing) else [f]))
    read = dict.fromkeys(part.origin for part in parts)
    for origin in filter(None, read):
        output.say(f"Read {origin}", aside=args.json)
    started = time.perf_counter()
    with _cluster(args.scheduler) as executor:
        places = {key: getattr(args, key) for key in ("out", "device", "shard_size")}
        data = jaxdg.sweep(**arguments, **places, executor=executor, progress=True)
    _present(data, args.out, args, time.perf_counter() - started)


def report(args: Namespace) -> None:
    """Redraws a stored sweep's summary and figures."""
    data = jaxdg.open_results(args.folder).sortby("horizon")  # A store has them as they came.
    _present(data, args.folder, args, None)


def merge(args: Namespace) -> None:
    """Merges stored sweeps, and reports on the whole."""
    read_ratio(args.ratio)  # A wrong one is refused before any work.
    _present(jaxdg.merge(args.folders, args.out), args.out, args, None)


def check(args: Namespace) -> int:
    """Runs the reference laws and a short benchmark, and returns 1 if any law fails."""
    from jaxdg._src.cli import check_report

    return int(not check_report.check(args.device, args.json))


def _present(data: Any, out: Any, args: Namespace, seconds: float | None) -> None:
    """Prints a sweep's summary, and writes its tables and figures if it has a folder."""
    from jaxdg._src.cli import sweep_report

    summary, as_json = jaxdg.summarize(data, ratio=args.ratio), args.json
    if as_json:
        sweep_report.print_json(data, summary, args.ratio)
    else:
        sweep_report.print_tables(data, summary, seconds, args.ratio)
    if out is not None:
        folder, names = Path(out).expanduser(), [location.NAME]
        if location.is_store(folder.absolute()):  # The report goes beside it, and not inside.
            folder = folder if folder.name else folder.absolute()
            if folder.name == location.NAME:
                out = folder = folder.parent
            else:  # Its neighbours may have reports of their own.
                out = folder = folder.with_name(f"{folder.name}-report")
                folder.mkdir(exist_ok=True)
                names = []
        names += sweep_report.write_files(
            data, summary, folder, args.figures or ["png"], args.ratio
        )
        output.say(f"In {out}: {', '.join(names)}", aside=as_json)
        if others := sweep_report.other_reports(folder, names):
            warnings.warn(
                f"{', '.join(others)} in {out} came from an earlier report, and may show other "
                "runs: draw them again by giving jaxdg report the same --ratio and --figures, or "
                "delete them",
                stacklevel=1,
            )


def _experiment(args: Namespace) -> tuple[Spec, Path]:
    """Returns the experiment with the flags laid over it, and where its paths start."""
    flags = {key: value for key, value in vars(args).items() if value is not None}
    spec: Spec
    folder = Path()
    if args.file is None:
        spec = dict(DEMONSTRATION)
        if flags.keys() & CONSTRAINT_KEYS:
            del spec["policies"]  # They cannot keep to a limit.
        if misplaced := [flag for flag in (*FILE_FLAGS, *_CHANGE_FLAGS) if flag in flags]:
            raise ValueError(f"--{misplaced[0].replace('_', '-')} needs a FILE")
    elif args.file.lower().endswith(".toml"):
        spec, folder = read_experiment(args.file), Path(args.file).parent
        if misplaced := [flag for flag in (*_INSTANCE_FLAGS, *all_options()) if flag in flags]:
            key = "changing" if misplaced[0] == "then" else misplaced[0]
            raise ValueError(f"with an experiment file, set {key} in the file")
    else:
        spec = {"instances": [{"file": args.file}], "horizons": [10**9]}
    spec |= {key: flags[key] for key in SWEEP_KEYS if key in flags}
    if args.horizon:
        spec["horizons"] = args.horizon
    if overrides := {key: flags[key] for key in _INSTANCE_FLAGS if key in flags}:
        if len(limits := overrides.pop("limits", [])) > 1:
            raise ValueError("give --limits once: to compare limits, use an experiment file")
        overrides |= {"limits": limits[0]} if limits else {}
        if overrides.get("noise") in (["bernoulli"], ["cascade"]):
            (overrides["noise"],) = overrides["noise"]
        spec["instances"] = [_with_changes(spec["instances"][0] | overrides)]
    tuning = {key: flags[key] for key in all_options() if key in flags}
    if args.policy or tuning:
        names = args.policy or spec.get("policies", [default_policy(spec)])
        for key in tuning:
            if not set(names) & set(takers := policies_with(key)):
                raise ValueError(f"--{key.replace('_', '-')} applies only to {', '.join(takers)}")
        spec["policies"] = [
            {"policy": name} | {k: v for k, v in tuning.items() if k in policy_options()[name]}
            for name in names
        ]
    return spec, folder


def _with_changes(entry: Spec) -> Spec:
    """Returns the flags' instance as an experiment file states it, if its function changes."""
    if not entry.keys() & _CHANGE_FLAGS:
        return entry
    if "then" not in entry or len(entry.keys() & SCHEDULE_KEYS) != 1:
        raise ValueError(
            "a changing function needs --then FILE, and one of --at-shares, --at-rounds and --every"
        )
    reading = {key: entry.pop(key) for key in FILE_FLAGS if key in entry}
    for key in (key for key in ("chance", "costs") if len(reading.get(key, [])) > 1):
        raise ValueError(f"with --then, give --{key} once, or use an experiment file")
    files = [entry.pop("file"), *entry.pop("then")]
    return entry | {"changing": [{"file": file} | reading for file in files]}


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    """Yields a Dask client for a scheduler's address, or None if there is no address."""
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
