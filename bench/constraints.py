"""The cost of constraints, and their search: `python bench/constraints.py [SECTION ...]`."""

import numpy as np
import scipy.optimize
from harness import main, race, result, sparse_graph

import jaxdg as dg


class MyBudget(dg.Constraint):
    """A knapsack as a user would write it."""

    def __init__(self, costs, budget):
        self.costs, self.budget = costs, budget

    def allows(self, mask):
        return self.costs @ mask <= self.budget + 1e-9


def own():
    """at most five items of a cut, as max_size, as a Knapsack and as a user's constraint"""
    for d in (20, 200):
        f, costs = dg.Cut(sparse_graph(d)), np.ones(d)
        limits = {"max_size": None, "Knapsack": dg.Knapsack(costs, 5), "own": MyBudget(costs, 5.0)}
        for policy, horizon in (("etcg", 1e12), ("uniform", 200)):
            problems = {
                name: dg.Problem(f, constraint=limit, max_size=None if limit else 5)
                for name, limit in limits.items()
            }
            jobs = {
                f"d = {d}, {policy}, {name}": (
                    lambda x=(x, policy, horizon): dg.sweep(*x, 512),
                    512,
                )
                for name, x in problems.items()
            }
            size, built_in, users = race(jobs, 3)
            result("cost of Knapsack / max_size", built_in / size)
            result("cost of the user's / Knapsack", users / built_in)


def search():
    """the best found and greedy's value on 50 plain knapsacks with 100 items, against HiGHS"""
    rng, shares = np.random.default_rng(0), []
    for _ in range(50):
        weights, costs = rng.uniform(1, 2, 100), rng.uniform(1, 10, 100)
        f, budget = dg.Modular(weights), dg.Knapsack(costs, 50)
        ways = (None, budget), ("greedy", budget), (None, MyBudget(costs, 50.0))
        found = [dg.Problem(f, optimum=x, constraint=limit).optimum for x, limit in ways]
        within = scipy.optimize.LinearConstraint(costs, ub=50)
        options = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
        most = -scipy.optimize.milp(-weights, constraints=within, **options).fun
        shares.append(100 * np.array(found) / most)
    for name, each in zip(("best found", "greedy", "a user's"), np.transpose(shares), strict=True):
        print(f"  {name}: {each.mean():.1f}% of the optimum on average, {each.min():.1f}% at worst")


if __name__ == "__main__":
    main(__doc__, own, search)
