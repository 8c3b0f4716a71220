"""Policies that learn in every round, against plain Numba loops: `python bench/learners.py`.

The loops are what a researcher would write: one run a thread, Numba's own generator, and f worked
out in full in each round. Their mean regrets are printed beside jaxdg's, as a check on both.
"""

import math

import networkx
import numba
import numpy as np
import scipy.sparse
from harness import main, race, result, sparse_graph

import jaxdg as dg

SIGMA = 0.1


@numba.njit(parallel=True)
def gradient_on_cut(d, tails, heads, optimum, horizon, runs):
    regrets, rate = np.zeros(runs), math.sqrt(d / horizon)
    for run in numba.prange(runs):
        z, p, played = np.zeros(d), np.zeros(d), np.zeros(d, np.bool_)
        baseline = variance = regret = 0.0
        for t in range(1, horizon + 1):
            for i in range(d):
                p[i] = 1 / (1 + math.exp(-z[i]))
                played[i] = np.random.random() < p[i]
            value = 0.0
            for edge in range(len(tails)):
                value += played[tails[edge]] != played[heads[edge]]
            regret += optimum - value
            reward, weight = value + SIGMA * np.random.standard_normal(), max(1 / t, 0.01)
            advantage = reward - baseline if t > 1 else 0.0
            baseline += weight * (reward - baseline)
            variance += weight * (advantage**2 - variance)
            if variance > 0:
                step = rate * advantage / math.sqrt(variance)
                for i in range(d):
                    z[i] += step * (played[i] - p[i])
        regrets[run] = regret
    return regrets


@numba.njit(parallel=True)
def mse3_on_coverage(covers, k, c, optimum, horizon, runs):
    elements, d = covers.shape
    regrets, rate = np.zeros(runs), math.sqrt(math.log(d) / (2 * k * (d + k - 1) * horizon))
    for run in numba.prange(runs):
        logs, weights, sums, drawn = np.zeros(d), np.zeros(d), np.zeros(d), np.zeros(k, np.int64)
        regret = 0.0
        for _ in range(horizon):
            top, total = logs.max(), 0.0
            for i in range(d):
                weights[i] = math.exp(logs[i] - top)
                sums[i] = total = total + weights[i]
            for j in range(k):
                drawn[j] = np.searchsorted(sums, np.random.random() * total, side="right")
            value = 0.0
            for element in range(elements):
                is_covered = False
                for i in drawn:
                    is_covered |= covers[element, i]
                value += is_covered
            regret += optimum - value
            reward = value + SIGMA * np.random.standard_normal()
            for i in drawn:
                logs[i] += rate * (reward / c - 1) * total / weights[i]
        regrets[run] = regret
    return regrets


def against_the_loop(name, problem, policy, horizon, runs, loop):
    regrets = {}

    def ours():
        regrets["jaxdg"] = dg.sweep(problem, policy, horizon, runs)["regret"].values

    def theirs():
        regrets["the loop"] = loop(problem.optimum, horizon, runs)

    step, plain = race({name: (ours, runs), "the Numba loop": (theirs, runs)}, turns=3)
    means = (f"{k} {x.mean():.5g} ± {x.std() / x.size**0.5:.2g}" for k, x in regrets.items())
    print(f"  regret: {', '.join(means)}")
    result("times the loop's cost", step / plain)


def gradient():
    """GradientBandit on the cuts of the karate graph, and of a sparse one with 800 nodes"""
    karate = networkx.to_scipy_sparse_array(networkx.karate_club_graph(), weight=None)
    for graph, horizon, runs in ((karate, 10_000, 512), (sparse_graph(800) > 0, 2000, 128)):
        d, edges = graph.shape[0], scipy.sparse.triu(graph).nonzero()
        problem = dg.Problem(dg.Cut(graph), dg.Gaussian(SIGMA))

        def loop(*arguments, d=d, edges=edges):
            return gradient_on_cut(d, *edges, *arguments)

        against_the_loop(f"d = {d}", problem, dg.GradientBandit(), horizon, runs, loop)


def mse3():
    """MSE3 with k = 4, where each item covers one of d/5 elements"""
    for d, horizon, runs in ((20, 10_000, 1024), (200, 5000, 256)):
        covers = np.arange(d)[None] // 5 == np.arange(d // 5)[:, None]
        problem = dg.Problem(dg.Coverage(covers), dg.Gaussian(SIGMA), c=4, max_size=4)

        def loop(*arguments, covers=covers):
            return mse3_on_coverage(covers, 4, 4.0, *arguments)

        against_the_loop(f"d = {d}", problem, dg.MSE3(), horizon, runs, loop)


if __name__ == "__main__":
    main(__doc__, gradient, mse3)
