"""Measures the error of `leap` against `batch`, and of `predict` against `leap`.

Run it as `python bench/accuracy.py [--runs N] [CASE ...]`. It prints Markdown tables.
"""

import argparse
import json
import unittest.mock
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.stats

import jaxdg as dg
from jaxdg._src.engines import passage

LAWS = json.loads((Path(__file__).parents[1] / "tests/golden/laws.json").read_text())


def table(name):
    return dg.Table(LAWS[name]["values"])


def drawn(family):
    return dg.random_functions(family, 11, 1)[0]


class Separated(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return abs(alpha - beta) * tau**0.5 > 30 * setting.c


# Each is (function, noise, policy, horizon). The horizons keep `batch` to a minute or two.
CASES = {
    "fixed prefix, σ = 0.02": (table("noisy-linear"), dg.Gaussian(0.02), dg.DGETC(), 3e5),
    "fixed prefix, σ = 0.5": (table("example-4"), dg.Gaussian(0.5), dg.DGETC(), 1e6),
    "fixed prefix, σ = 3": (table("noisy-linear"), dg.Gaussian(3), dg.DGETC(0.05), 1e6),
    "random prefix, σ = 0.05": (table("directed-cut-5"), dg.Gaussian(0.05), dg.DGETC(), 4e5),
    "random prefix, σ = 2": (table("directed-cut-5"), dg.Gaussian(2), dg.DGETC(1, 0.5), 4e5),
    "averaged tie, σ = 0.1": (table("averaged-tie"), dg.Gaussian(0.1), dg.DGETC(1, 0.5), 2e5),
    "Bernoulli rewards": (table("directed-cut-5"), dg.Bernoulli(), dg.DGETC(1, 0.3), 1e5),
    "estimated covariance": (drawn("coverage"), dg.Gaussian(0.5), dg.DGETC(1, 0.03), 3e5),
    "a user's rule": (table("directed-cut-5"), dg.Gaussian(0.5), Separated(), 1e5),
}


def columns(problem, policy, horizon, runs, engine, seed):
    data = dg.sweep(problem, policy, horizon, runs, seed, engine).squeeze()
    return np.column_stack([data["tau"], data["p"], data["regret"]])


def leap_against_batch(cases, runs):
    print(
        "| Case | T | Means differ by | Spreads differ by | Least p-value |\n" + "| --- " * 5 + "|"
    )
    for name in cases:
        f, noise, policy, horizon = CASES[name]
        leap = columns(dg.Problem(f, noise), policy, horizon, 4 * runs, "leap", 1)
        batch = columns(dg.Problem(f, noise), policy, horizon, runs, "batch", 2)
        both = np.vstack([leap, batch])
        varies = both.std(axis=0) > 1e-9 * np.abs(both).max(axis=0)
        leap, batch, sd = leap[:, varies], batch[:, varies], both.std(axis=0)[varies]
        shift = np.abs(leap.mean(axis=0) - batch.mean(axis=0)) / sd
        # The spread of a column that is nearly always one value is too noisy to compare.
        steady = scipy.stats.kurtosis(both[:, varies]) < 10
        stretch = np.abs(leap.std(axis=0) / batch.std(axis=0) - 1)[steady]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "ks_2samp")
            values = scipy.stats.ks_2samp(np.float32(leap), np.float32(batch)).pvalue
        least = min(1, values.min() * len(values))
        print(
            f"| {name} | {horizon:.0e} | {shift.max():.3f} sd | {stretch.max():.1%} | {least:.2g} |"
        )


def last_stretch(runs=1 << 21):
    """Compares τ with and without the shortcut, on one item whose gains are (1, -1)."""

    def draw(sigma, scale, seed):
        problem = dg.Problem(dg.Table([0, 1]), dg.Gaussian(sigma))
        data = dg.sweep(problem, dg.DGETC(scale=scale), 1e12, runs, seed, checkpoints=1)
        return data["tau"].values.ravel()

    cases = [(0.2, 3), (0.5, 2), (1.5, 2)]
    short = [draw(*case, 1) for case in cases]
    jax.clear_caches()
    with unittest.mock.patch.object(passage, "_SMOOTH_BLOCKS", np.inf):
        exact = [draw(*case, 2) for case in cases]
    jax.clear_caches()
    print(
        "\n| τ | Its standard deviation | Mean differs by | Spread differs by |\n"
        + "| --- " * 4
        + "|"
    )
    for a, b in zip(short, exact, strict=True):
        shift, stretch = (a.mean() - b.mean()) / b.std(), a.std() / b.std() - 1
        print(f"| {b.mean():,.0f} | {b.std():.0f} | {shift:+.4f} sd | {stretch:+.2%} |")


def predict_against_leap():
    print("\n| Family | Policy | Within 2% in every τ | Within 2% in regret | Worst regret error |")
    print("| --- " * 5 + "|")
    for family in ("signed-power", "directed-cut", "cut", "coverage", "facility-location"):
        problems = [dg.Problem(f, dg.Gaussian(0.5)) for f in dg.random_functions(family, 8, 100)]
        for policy in (dg.DGETC(), dg.RGL()):
            means = dg.sweep(problems, policy, 1e10, 8192)[["tau", "regret"]].mean("seed").squeeze()
            runs = [dg.predict(problem, policy, 1e10) for problem in problems]
            tau = np.abs([run.tau for run in runs] / means["tau"].values - 1).max(axis=1)
            regret = np.abs([run.regret for run in runs] / means["regret"].values - 1)
            shares = " | ".join(f"{np.mean(x < 0.02):.0%}" for x in (tau, regret))
            print(f"| {family} | {policy.name} | {shares} | {regret.max():.1%} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="names of cases, 'stretch' or 'predict'")
    parser.add_argument("--runs", type=int, default=50_000, help="of batch; leap gets 4 times more")
    args = parser.parse_args()
    chosen = args.cases or [*CASES, "stretch", "predict"]
    leap_against_batch([name for name in chosen if name in CASES], args.runs)
    if "stretch" in chosen:
        last_stretch()
    if "predict" in chosen:
        predict_against_leap()
