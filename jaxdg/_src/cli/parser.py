"""The flags. Nothing here imports JAX."""

import argparse
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any

import jaxdg
from jaxdg._src.base.declared import classes_in
from jaxdg._src.base.names import (
    ENGINES,
    FIGURE_KINDS,
    FORMATS,
    GREEDY_RATIO,
    WEIGHTED_CASCADE,
)
from jaxdg._src.policies.registry import all_options, policies_with, policy_options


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


def _wholes(text: str) -> list[int]:
    return [_whole(x) for x in text.removesuffix(",").split(",")]


def _shares(text: str) -> list[float]:
    try:
        return [float(x) for x in text.removesuffix(",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected shares such as 0.25,0.5, not {text!r}"
        ) from None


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


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _limits(text: str) -> int | dict[str, int]:
    """Reads 2, or red=1,blue=2."""
    if "=" not in text:
        return _whole(text)
    pairs = [pair.rpartition("=") for pair in text.removesuffix(",").split(",")]
    limits = {name.strip(): _whole(limit) for name, _, limit in pairs}
    if "" in limits or len(limits) < len(pairs):
        raise argparse.ArgumentTypeError(f"expected each group once, as in a=1,b=2, not {text!r}")
    return limits


def _order(text: str) -> str | list[int]:
    return text if text == "random" else [_whole(item) for item in text.split(",")]


# How to read and to explain a policy's option. One that is not listed is read as any number.
_POLICY_OPTIONS = {
    "delta": (float, "the confidence level in (0, 1] (default: 1, or 1e-9 for confident-dg)"),
    "epsilon": (float, "the value that confident-dg may lose, in f's units (default: 0.01)"),
    "first_epoch": (_whole, "the rounds in anytime-dg-etc's first epoch (default: 1000)"),
    "power": (
        float,
        "anytime-dg-etc follows an epoch of n rounds by one of max(2n, n^POWER) (default: 1)",
    ),
    "scale": (
        float,
        "a factor on DG-ETC's confidence width, or on the learning rate of gradient, mse3 and "
        "bandit-balancer (default: 1, which the paper's theorem needs)",
    ),
    "k": (
        _whole,
        "the size of r-etcg's set (default: random). Without --max-size, regret is still measured "
        "against the best set of any size",
    ),
}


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
    solve = command("solve", "find a good set offline, and name its items")
    for sub in (hardness, solve):
        sub.add_argument("file", metavar="FILE", help="an instance file")
    add = solve.add_argument
    add("--repeats", type=_whole, metavar="N", help="runs of Double Greedy (default: 1024)")
    add("--seed", type=_whole, metavar="N", help="their random seed (default: 0)")
    _add_constraint_flags(solve)
    _add_influence_flags(solve)
    for sub in (run, hardness, solve):
        add = sub.add_argument_group("reading FILE").add_argument
        yes_or_no = argparse.BooleanOptionalAction
        add("--format", choices=FORMATS, help="the file's format (default: detected)")
        add("--directed", action=yes_or_no, help="whether the graph is directed")
        add("--header", action=yes_or_no, help="whether an edge list's first line is a header")
        add("--columns", metavar="A,B[,W]", help="the ends and weight, by name or position from 0")
        add("--comments", action=yes_or_no, help="whether #, %% and // start comments")
    report = command(
        "report", "redraw the summary and figures of a stored sweep, even a partial one"
    )
    report.add_argument("folder", metavar="DIR", help="the sweep's --out folder")
    merge = command("merge", "merge stored sweeps of disjoint seeds or cells, and report on them")
    merge.add_argument("folders", nargs="+", metavar="DIR", help="the sweeps' --out folders")
    merge.add_argument("--out", required=True, metavar="DIR", help="a new folder")
    for sub in (run, report, merge):
        text = "the figures' format; may be repeated (default: png)"
        sub.add_argument("--figures", choices=FIGURE_KINDS, action="append", help=text)
        text = "also report the regret against this share of the optimum: a number, or 1-1/e"
        sub.add_argument("--ratio", type=_number_or(*GREEDY_RATIO), help=text)
    check = command("check", "compare this machine's results with reference distributions")
    check.add_argument(
        "--device", help="cpu, gpu, or one as in gpu:1 (default: all that JAX would use)"
    )
    return parser


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    add = run.add_argument_group(
        "what to run (flags marked + may be repeated, for a grid)"
    ).add_argument
    add(
        "--horizon",
        type=_whole,
        action="append",
        metavar="T",
        help="+ the number of rounds, up to 1e15 (default: 1e9)",
    )
    add(
        "--policy",
        choices=policy_options(),
        action="append",
        help="+ the policy (default: dg-etc, or etcg if only some sets are allowed)",
    )
    for option in all_options():
        takers = ", ".join(policies_with(option))
        kind, text = _POLICY_OPTIONS.get(option, (float, f"an option of {takers}"))
        add(f"--{option.replace('_', '-')}", type=kind, action="append", help=f"+ {text}")
    add(
        "--noise",
        choices=classes_in("noises"),
        action="append",
        help="+ the noise on each reward (default: gaussian, or cascade with --chance)",
    )
    add(
        "--sigma", type=float, action="append", help="+ the noise's standard deviation (default: 1)"
    )
    add("--c", type=float, help="the bound on f that policies are told (default: computed)")
    add(
        "--optimum",
        type=_number_or("greedy", "greedy"),
        help="the value that regret is measured from, or 'greedy' under a constraint (default: "
        "computed)",
    )
    add("--order", type=_order, help="item positions from 0, as in 2,0,1, or 'random' for each run")
    add(
        "--seeds",
        type=_seeds,
        metavar="N",
        help="runs in each cell, or A:B for seeds A to B-1 (default: 1024)",
    )
    add(
        "--paired",
        action="store_true",
        default=None,
        help="give all policies the same random numbers, and compare them",
    )
    add(
        "--checkpoints",
        type=_checkpoints,
        metavar="N",
        help="points on a regret curve, or their rounds as in 10,1e3 (default: 32)",
    )
    add(
        "--keep",
        type=_names,
        metavar="NAMES",
        help="the results to keep: any of tau,p,stopped_early,curve, or none (default: all)",
    )
    add("--seed", type=_whole, metavar="N", help="the root seed (default: 0)")
    add(
        "--engine",
        choices=ENGINES,
        help="step plays each round, batch plays many at once, and leap draws their sums (default: "
        "auto)",
    )
    add = run.add_argument_group("a function that changes, from FILE's to others'").add_argument
    add(
        "--then",
        action="append",
        metavar="FILE",
        help="the next function, read as FILE is; may be repeated. After the last comes the first",
    )
    listed: Any = {"action": "extend", "metavar": "A,B"}
    add("--at-shares", type=_shares, help="change after these shares of the horizon", **listed)
    add("--at-rounds", type=_wholes, help="change after these numbers of rounds", **listed)
    add("--every", type=_whole, action="append", metavar="N", help="+ change after every N rounds")
    _add_constraint_flags(run, grid="+ ")
    _add_influence_flags(run, grid="+ ")
    add = run.add_argument_group("where to run it").add_argument
    add("--out", metavar="DIR", help="store results, summary and figures; run again to resume")
    add(
        "--device", help="cpu, gpu, or some of them as in gpu:0,1 (default: all that JAX would use)"
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add(
        "--shard-size", type=_whole, metavar="N", help="runs in a unit of work (default: automatic)"
    )


def _add_constraint_flags(command: argparse.ArgumentParser, grid: str = "") -> None:
    """Adds the flags that limit the sets. `grid` marks those that may be repeated."""
    add = command.add_argument_group("which sets are allowed (default: all)").add_argument
    text = f"{grid}the most items in a set; may go with a budget or with groups"
    add("--max-size", type=_whole, action="append", metavar="K", help=text)
    text = f"{grid}the most that a set's items may cost together"
    add("--budget", type=float, action="append", metavar="B", help=text)
    add("--item-costs", metavar="FILE", help="for --budget: on each line, an item's name and cost")
    add("--groups", metavar="FILE", help="for --limits: on each line, an item's name and group")
    text = "the most items of each group: one number for all, or as in red=1,blue=2"
    add("--limits", type=_limits, action="append", metavar="N", help=text)


def _add_influence_flags(command: argparse.ArgumentParser, grid: str = "") -> None:
    """Adds the flags of an influence function. `grid` marks those that may be repeated."""
    add = command.add_argument_group("influence on FILE's graph, in place of its cut").add_argument
    add(
        "--chance",
        type=_number_or_name,
        action="append",
        metavar="P",
        help=f"{grid}the chance that an arc passes influence on: a number, 'weights' for the "
        f"file's weights, the name of a column or attribute, or '{WEIGHTED_CASCADE}' for "
        "1 / in-degree",
    )
    text = f"{grid}what choosing a node takes off f; no budget counts it (default: 0)"
    add("--costs", type=float, action="append", help=text)
    add(
        "--worlds",
        type=_whole,
        metavar="N",
        help="how many draws of the live arcs f averages (default: 1024)",
    )
    add("--worlds-seed", type=_whole, metavar="N", help="the seed of those draws (default: 0)")
