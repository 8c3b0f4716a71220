"""Measures the error of `leap`, `predict` and `expected_regret`: `python bench/accuracy.py`."""

import json
import unittest.mock
import warnings

import jax
import numpy as np
from harness import ROOT, main, seconds

import jaxdg as dg
from jaxdg._src.conformance.check_policy import difference
from jaxdg._src.engines.leap import tolerances

# For each d, how many of the random cases, and the runs of each engine.
EFFORT = {5: (18, 4096), 60: (9, 256)}
RANDOM_RULES = 21
RANDOM_SCHEDULES, SCHEDULE_RUNS = {3: 21, 12: 5}, 1000  # The cases for each d.
RANDOM_NOISES, NOISE_RUNS = 20, 256


def print_row(label, runs, differences):
    """Prints the largest shift of a mean, and the least p-value times the number of cases."""
    count, shift = len(differences), max(x.shift for x in differences)
    error, least = np.sqrt(np.sum(1 / np.array(runs))), min(x.p_value for x in differences)
    figures = f"{shift:.3f} sd | {error:.3f} sd | {min(1, least * count):.2g}"
    print(f"| {label} | {count} | {min(runs):,} | {figures} |")


def against_batch(d):
    import random_cases

    (count, runs), found = EFFORT[d], []
    for k in range(count):
        case = random_cases.case(k, d)
        auto, engine = random_cases.columns(case, "auto", runs, 1)
        found.append(last := difference(auto, random_cases.columns(case, "batch", runs, 2)[0]))
        print(f"  {case.name} ({engine}): {last.shift:.3f} sd, p = {last.p_value:.2g}", flush=True)
    print_row(f"d = {d}", (runs, runs), found)


def rules():
    """the same with random rules: looks, windows, floors, variances, memory and any cap"""
    import random_rules

    found = []
    for k in range(RANDOM_RULES):
        name, result = random_rules.compare(k)
        found.append(last := result.difference)
        facts = f"{result.engine}{', marked' * bool(result.approximate)}"
        print(f"  {name} ({facts}): {last.shift:.3f} sd, p = {last.p_value:.2g}", flush=True)
    print_row("random rules", (1024, 2048), found)


def noises():
    """leap against batch at T from 1e5 to 1e7, with influence and noises that see the set"""
    import random_noises

    found = []
    for k in range(RANDOM_NOISES):
        case = random_noises.case(k)
        leap, mark = random_noises.columns(case, "leap", NOISE_RUNS, 1)
        exact, _ = random_noises.columns(case, "batch", NOISE_RUNS, 2)
        found.append(last := difference(leap, exact))
        facts = f"{last.shift:.3f} sd, p = {last.p_value:.2g}{', marked' if mark else ''}"
        print(f"  {case.name}: {facts}", flush=True)
    print_row("noises that see the set", (NOISE_RUNS, NOISE_RUNS), found)


def schedules():
    """leap and batch against step, on random changing functions"""
    import random_schedules

    found = []
    for d, k in ((d, k) for d, count in RANDOM_SCHEDULES.items() for k in range(count)):
        name, each = random_schedules.compare(k, runs=SCHEDULE_RUNS, d=d)
        found += each.values()
        facts = (f"{engine} {x.shift:.3f} sd, p = {x.p_value:.2g}" for engine, x in each.items())
        print(f"  d = {d}, {name}: {'; '.join(facts)}", flush=True)
    print_row("changing functions", (SCHEDULE_RUNS, SCHEDULE_RUNS), found)


def small():
    """auto at T = 1e12 against batch on random cases with d = 5: every τ and p, and the regret"""
    against_batch(5)


def large():
    """the same with 60 items"""
    against_batch(60)


def compare_blocks(a, b):
    shift, stretch = (a.mean() - b.mean()) / b.std(), a.std() / b.std() - 1
    return f"{b.mean():,.0f} | {b.std():.0f} | {shift:+.4f} sd | {stretch:+.2%} |"


def blocks(policy, sigma, seed):
    problem = dg.Problem(dg.Table([0, 1]), dg.Gaussian(sigma))
    return dg.sweep(problem, policy, 1e12, 1 << 21, seed, keep=["tau"])["tau"].values.ravel()


class AsMargin(dg.DGETC):
    def margin(self, alpha, beta, tau, setting):
        return super().margin(alpha, beta, tau, setting)


def shortcuts():
    """τ with each shortcut, against walls alone: 2e6 runs each"""

    cases = [(0.2, 3), (0.5, 2), (1.5, 2)]

    def taus(kind, seed, *switched_off):
        jax.clear_caches()
        with unittest.mock.patch.dict(vars(tolerances), dict.fromkeys(switched_off, np.inf)):
            found = [blocks(kind(scale=scale), sigma, seed) for sigma, scale in cases]
        jax.clear_caches()
        return found

    exact = taus(dg.DGETC, 2, "FEWEST_BLOCKS_OF_SPREAD", "LAST_STRETCH_BLOCKS")
    each = {
        "one draw": taus(dg.DGETC, 1, "LAST_STRETCH_BLOCKS"),
        "last stretch": taus(dg.DGETC, 3, "FEWEST_BLOCKS_OF_SPREAD"),
        "halving": taus(AsMargin, 4),
    }
    for name, found in each.items():
        for ours, right in zip(found, exact, strict=True):
            print(f"| {name} | {compare_blocks(ours, right)}", flush=True)


def predict():
    """predict against 8,192 runs on each of 100 random instances: d = 8, σ = 0.5, T = 1e10"""
    warnings.filterwarnings("ignore", "predict leaves out")
    for family in ("signed-power", "directed-cut", "coverage"):
        problems = [dg.Problem(f, dg.Gaussian(0.5)) for f in dg.random_functions(family, 8, 100)]
        for policy in (dg.DGETC(), dg.SettledDGETC(), dg.RGL()):
            means = dg.sweep(problems, policy, 1e10, 8192, keep=["tau"]).mean("seed").squeeze()
            runs = [dg.predict(problem, policy, 1e10) for problem in problems]
            tau = np.abs([run.tau for run in runs] / means["tau"].values - 1).max(axis=1)
            regret = np.abs([run.regret for run in runs] / means["regret"].values - 1)
            shares = " | ".join(f"{np.mean(x < 0.02):.0%}" for x in (tau, regret))
            print(f"| {family} | {policy.name} | {shares} | {regret.max():.1%} |", flush=True)


def rare():
    """expected_regret against values from a grid, with its time once compiled"""
    for case in json.loads((ROOT / "tests/golden/rare.json").read_text()):
        problem, found = dg.Problem(dg.Modular(case["weights"]), dg.Gaussian(case["sigma"])), []
        arguments = problem, dg.DGETC(scale=case["scale"]), case["horizon"]
        took = [
            seconds(lambda a=arguments, f=found: f.append(dg.expected_regret(*a))) for _ in range(2)
        ][1]
        mean, se = found[0][:2]
        figures = f"{case['expected_regret']:.3g} | {mean:.3g} ± {se / mean:.1%} | {took:.1f} s"
        print(
            f"| {case['weights']} | {case['horizon']:.0e} | {case['scale']} | {figures} |",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, small, large, rules, noises, schedules, shortcuts, predict, rare)
