"""Policies that learn in every round, against plain code: `python bench/learners.py`.

The plain versions' mean regrets are printed beside jaxdg's, as a check on all of them.
"""

import functools

import learner_baselines as plain
import learner_cases as cases
import scipy.sparse
from harness import main, race, result
from release import warm_against_the_release

import jaxdg as dg


def against_plain_code(case, in_numba, in_numpy):
    regrets, arguments = {}, (case.problem.optimum, case.horizon, case.runs)
    versions = {
        "jaxdg": lambda: dg.sweep(*case)["regret"].values,
        "Numba": lambda: in_numba(*arguments),
        "NumPy": lambda: in_numpy(*arguments),
    }

    def play(name):
        regrets[name] = versions[name]()

    print(f"  d = {case.problem.f.d}")
    step, *others = race({x: (functools.partial(play, x), case.runs) for x in versions}, turns=3)
    means = (f"{k} {x.mean():.5g} ± {x.std() / x.size**0.5:.2g}" for k, x in regrets.items())
    print(f"  regret: {', '.join(means)}")
    result("nanoseconds a round", step / case.horizon * 1e9)
    for name, seconds in zip(("Numba", "NumPy"), others, strict=True):
        result(f"times as fast as {name}", seconds / step)


def gradient():
    """GradientBandit on the cuts of the karate graph, and of a sparse one with 800 nodes"""
    for graph in (cases.karate(), cases.large_graph()):
        given = graph.shape[0], *scipy.sparse.triu(graph).nonzero()
        versions = plain.gradient_on_cut, plain.gradient_on_cut_in_numpy
        against_plain_code(cases.gradient(graph), *(functools.partial(x, *given) for x in versions))


def mse3():
    """MSE3 with k = 4, where each item covers one of d/5 elements"""
    for d in (20, 200):
        given = cases.covers(d), cases.K, float(cases.K)
        versions = plain.mse3_on_coverage, plain.mse3_on_coverage_in_numpy
        against_plain_code(cases.mse3(d), *(functools.partial(x, *given) for x in versions))


def release():
    """the same learners, a user's own, and ETCG on cascades, against the last release"""
    for call in (
        "gradient(karate())",
        "gradient(large_graph())",
        "mse3(20)",
        "mse3(200)",
        "users_policy(coverage())",
        "users_policy(facility_location())",
        "cascades()",
    ):
        setup = f"from learner_cases import *; case = {call}"
        warm_against_the_release(call, setup, "dg.sweep(*case)", turns=7)


if __name__ == "__main__":
    main(__doc__, gradient, mse3, release)
