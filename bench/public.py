"""Every policy on public instances: `python bench/public.py [SECTION ...]`.

The files are not distributed with jaxdg. Put them in the folder that JAXDG_DATA names.
"""

import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from harness import main, process, seconds

import jaxdg as dg

# The best known values. For the last two, `Problem` works one out.
OPTIMA = {"G14.txt": 3064, "g05_60.0": 536, "karate.mtx": 61, "myciel4.col": 55}
OPTIMA |= {"email-Eu-core.txt": None, "cap71.txt": None}
HORIZONS = [1e6, 1e9, 1e13]


def load(name, directed=False):
    if "JAXDG_DATA" not in os.environ:
        sys.exit(__doc__)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The e-mail graph has its arcs merged.
        return dg.load(Path(os.environ["JAXDG_DATA"]) / name, directed or None)


def shares(problem, policy, horizons, seeds):
    """Returns each horizon's mean reward as a percentage of the optimum, and its standard error."""
    regret = dg.sweep(problem, policy, horizons, seeds, keep=[])["regret"].values[0, 0]
    share = 100 - 100 * regret / problem.optimum / np.array(horizons)[:, None]
    errors = share.std(axis=1, ddof=1) / seeds**0.5
    return [
        f"{x:.1f}" + f" ± {e:.1f}" * bool(e >= 0.05)
        for x, e in zip(share.mean(axis=1), errors, strict=True)
    ]


def policies():
    """the mean reward of a round, as a percentage of the best known value, with σ = 1"""
    names = ["dg-etc", "settled-dg-etc", "anytime-dg-etc", "rgl", "r-etcg", "balancer"]
    names += ["gradient", "uniform"]
    print("| Instance | T | " + " | ".join(names) + " |\n" + "| --- " * (2 + len(names)) + "|")
    for name, optimum in OPTIMA.items():
        problem = dg.Problem(f := load(name), optimum=optimum)
        columns = [shares(problem, policy, HORIZONS, 64) for policy in names[:4]]
        seeds = 256 if f.d < 100 else 8  # R-ETCG evaluates f about d²/3 times in a run.
        columns.append(shares(problem, "r-etcg", HORIZONS, seeds) if f.d < 1000 else ["-"] * 3)
        # The next two play every round. The uniform policy's mean is known exactly.
        columns.append(
            [*shares(problem, "balancer", [1e6], 2), "-", "-"] if f.d < 100 else ["-"] * 3
        )
        columns.append([*shares(problem, "gradient", [1e6], 64 if f.d < 100 else 8), "-", "-"])
        with jax.enable_x64(True):
            columns.append([f"{100 * f.mean(np.full(f.d, 0.5)) / problem.optimum:.1f}"] * 3)
        for horizon, row in zip(HORIZONS, zip(*columns, strict=True), strict=True):
            print(f"| {name} | 1e{np.log10(horizon):.0f} | " + " | ".join(row) + " |", flush=True)


def offline():
    """the best of 1,024 runs of Double Greedy, and the search inside Problem"""
    print("| Instance | `solve` | `Problem` | Best known |\n" + "| --- " * 4 + "|")
    for name, optimum in OPTIMA.items():
        problem = dg.Problem(f := load(name))
        found = f"{problem.optimum:,.10g} ({problem.optimum_source})"
        print(
            f"| {name} | {dg.solve(f, jax.random.key(0)).value:,.10g} | {found} | "
            f"{optimum or '-'} |"
        )


def probing():
    """probe(f, "easier") on graphs read as arcs; exploration at T = 1e14 and σ = 0.1, with c = 1"""
    for name in ("karate.mtx", "g05_60.0", "email-Eu-core.txt"):
        f, found = load(name, directed=True), []
        took = seconds(lambda f=f, found=found: found.append(dg.probe(f, "easier").best))
        problems = [
            dg.Problem(g * (1 / float(g.upper_bound())), dg.Gaussian(0.1)) for g in (f, *found)
        ]
        before, after = dg.summarize(dg.sweep(problems, "dg-etc", 1e14, 64))["exploration_mean"]
        print(
            f"  {name}: {took:.0f} s with compiling; exploration falls {before / after:,.1f}-fold",
            flush=True,
        )


def budget(f):
    """Returns a budget of 10, for nodes that cost from 1 to 3."""
    return dg.Knapsack(np.random.default_rng(0).uniform(1, 3, f.d), 10)


def influence():
    """fresh processes at T = 1e12 unless said: ETCG with k = 4 or a budget, and DG-ETC"""
    facebook, karate = "'facebook-534.txt', directed=True", "'karate.mtx'"
    for graph, costs, problem, sweep in (
        (facebook, 0, "dg.Cascade(), max_size=4", "'etcg', 1e5, 100"),
        (facebook, 0, "dg.Cascade(), max_size=4", "'etcg', 1e12, 100"),
        (facebook, 0, "dg.Cascade(), constraint=budget(f)", "'etcg', 1e12, 100"),
        (karate, 2, "dg.Cascade()", "'dg-etc', 1e12, 100"),
        (facebook, 2, "dg.Gaussian(1)", "'dg-etc', 1e12, 10"),
    ):
        code = f"f = dg.Influence(load({graph}), costs={costs}); "
        code += f"dg.sweep(dg.Problem(f, {problem}), {sweep})"
        took, memory, _ = process(f"from public import budget, dg, load; {code}")
        print(f"  {code}: {took:.0f} s, {memory:.0f} MB", flush=True)


if __name__ == "__main__":
    main(__doc__, policies, offline, probing, influence)
