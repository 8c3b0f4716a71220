"""The flags. Nothing here imports JAX."""

import argparse
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

import jaxdg
from jaxdg._src.base.names import ENGINES, FORMATS, GREEDY_RATIO, NOISE_NAMES, POLICY_NAMES


def _whole(text: str) -> int:
    """Reads 1000, 1_000 or 1e3 exactly."""
    try:
        number = Decimal(text)
        if number.is_finite() and number.adjusted() > 40:
            raise argparse.ArgumentTypeError(f"{text} is past the limit")
        if number == int(number):
            return int(number)
    except (InvalidOperation, ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number such as 1000 or 1e13, not {text!r}")


def _seeds(text: str) -> int | range:
    return range(*map(_whole, text.split(":", 1))) if ":" in text else _whole(text)


def _checkpoints(text: str) -> int | list[int]:
    return [_whole(x) for x in text.split(",") if x] if "," in text else _whole(text)


def _names(text: str) -> list[str]:
    return [] if text == "none" else text.split(",")


def _number_or(word: str, meaning: float | str) -> Callable[[str], float | str]:
    """Returns a reader of a number, or of one word."""

    def read(text: str) -> float | str:
        try:
            return meaning if text == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a number or {word}, not {text!r}") from None

    return read


def _order(text: str) -> str | list[int]:
    return text if text == "random" else [_whole(item) for item in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    """Returns the parser of every command."""
    parser = argparse.ArgumentParser(
        prog="jaxdg", description="Monte-Carlo experiments on submodular bandits, in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxdg {jaxdg.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print JSON in place of a table")
        return sub

    run = command("run", "sweep policies over seeds; with no FILE, on the paper's example")
    run.add_argument("file", nargs="?", metavar="FILE", help="an instance, or an experiment .toml")
    _add_run_flags(run)
    hardness = command("hardness", "print each item's DG-hardness")
    solve = command("solve", "find a good set offline, by repeated Double Greedy")
    for sub in (hardness, solve):
        sub.add_argument("file", metavar="FILE", help="an instance file")
    add = solve.add_argument
    add("--repeats", type=_whole, default=1024, metavar="N", help="how many runs (default: 1024)")
    add("--seed", type=_whole, default=0, metavar="N", help="the random seed (default: 0)")
    for sub in (run, hardness, solve):
        add = sub.add_argument_group("reading FILE").add_argument
        add("--format", choices=FORMATS, help="override the format told from the contents")
        add("--directed", action=argparse.BooleanOptionalAction, help="whether edges are arcs")
        add("--header", action=argparse.BooleanOptionalAction, help="whether an edge list has one")
        add("--columns", metavar="A,B[,W]", help="the ends and weight, by name or position from 0")
        add("--comments", action=argparse.BooleanOptionalAction, help="whether # and %% start one")
    report = command(
        "report", "redraw the summary and figures of a stored sweep, even a partial one"
    )
    report.add_argument("folder", metavar="DIR", help="the sweep's --out folder")
    merge = command("merge", "merge stored sweeps of disjoint seeds or cells, and report on them")
    merge.add_argument("folders", nargs="+", metavar="DIR", help="the sweeps' --out folders")
    merge.add_argument("--out", required=True, metavar="DIR", help="a new folder")
    for sub in (run, report, merge):
        kinds, text = ("png", "pdf", "svg"), "the figures' format; may be repeated (png)"
        sub.add_argument("--figures", choices=kinds, action="append", help=text)
        text = "also report the regret against this share of the optimum: a number, or 1-1/e"
        sub.add_argument("--ratio", type=_number_or(*GREEDY_RATIO), help=text)
    check = command("check", "test this machine against reference laws, and time it")
    check.add_argument("--device", help="cpu, gpu, or one as in gpu:1 (all of the default kind)")
    return parser


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    add = run.add_argument_group(
        "what to run (flags marked + may be repeated, for a grid)"
    ).add_argument
    add("--horizon", type=_whole, action="append", metavar="T", help="+ rounds, up to 1e15 (1e9)")
    add(
        "--policy",
        choices=POLICY_NAMES,
        action="append",
        help="+ (dg-etc, or etcg with --max-size)",
    )
    add("--delta", type=float, action="append", help="+ DG-ETC's confidence level in (0, 1] (1)")
    add(
        "--scale",
        type=float,
        action="append",
        help="+ a factor on DG-ETC's g, outside the theorem, or on a learning rate (1)",
    )
    add(
        "--k",
        type=_whole,
        action="append",
        help="+ the size of r-etcg's set (drawn in each run). Without --max-size, regret is still "
        "measured against the best set of any size",
    )
    add(
        "--max-size",
        type=_whole,
        action="append",
        metavar="K",
        help="+ the most items in a set, for the policies and the optimum (no limit)",
    )
    add(
        "--noise",
        choices=NOISE_NAMES,
        action="append",
        help="+ (gaussian, or cascade with --chance)",
    )
    add("--sigma", type=float, action="append", help="+ the noise's standard deviation (1)")
    add("--c", type=float, help="the bound on f that policies are told (worked out)")
    add(
        "--optimum",
        type=_number_or("greedy", "greedy"),
        help="the value that regret is measured from, or greedy with --max-size (worked out)",
    )
    add("--order", type=_order, help="item positions from 0, as in 2,0,1, or 'random' for each run")
    add(
        "--seeds",
        type=_seeds,
        metavar="N",
        help="runs in each cell (1024), or A:B for seeds A to B-1",
    )
    add(
        "--paired",
        action="store_true",
        default=None,
        help="share random numbers, and compare policies",
    )
    add(
        "--checkpoints",
        type=_checkpoints,
        metavar="N",
        help="points on a curve (32), or rounds as in 10,1e3",
    )
    add("--keep", type=_names, metavar="NAMES", help="of tau,p,stopped_early,curve, or none (all)")
    add("--seed", type=_whole, metavar="N", help="the root seed (0)")
    add("--engine", choices=ENGINES, help="(auto: leap where it is accurate, else batch)")
    add = run.add_argument_group("influence on FILE's graph, in place of its cut").add_argument
    add(
        "--chance",
        type=_number_or("weights", "weights"),
        action="append",
        metavar="P",
        help="+ each arc's chance of being live, or weights to read those as the chances",
    )
    add("--costs", type=float, action="append", help="+ the cost of choosing a node (0)")
    add(
        "--worlds",
        type=_whole,
        metavar="N",
        help="how many draws of the live arcs f averages (1024)",
    )
    add("--worlds-seed", type=_whole, metavar="N", help="the seed of those draws (0)")
    add = run.add_argument_group("where to run it").add_argument
    add("--out", metavar="DIR", help="store results, summary and figures; run again to resume")
    add("--device", help="cpu, gpu, or some of them as in gpu:0,1 (all of the default kind)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--shard-size", type=_whole, metavar="N", help="runs in a unit of work (from the memory)")
