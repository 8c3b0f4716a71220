"""Who keeps to a constraint, and how: ETCG, `uniform`, and a user's policy."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from examples.constraints import KINDS, Case, Monotone, NoConflicts, plain_greedy, random_case
from support import LEVEL

import jaxdg as dg

F, BUDGET = dg.Modular([3.0, 2.0, 2.0]), dg.Knapsack([2, 1, 1], 2)


class Plays(dg.Policy):
    """Plays one set, or if it is careful and may not, the empty set."""

    def __init__(self, mask, is_careful=False):
        self.mask, self.is_careful = np.array(mask, bool), is_careful

    def init(self, setting):
        return self.mask & setting.allows(self.mask) if self.is_careful else self.mask

    def ask(self, key, state):
        return state

    def tell(self, state, mask, reward):
        return state


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("max_size", "order"), [(None, None), (2, "random")])
def test_etcg_at_a_long_horizon_ends_on_greedys_set(kind, max_size, order):
    cases = [(Monotone(7, seed), random_case(kind, 7, seed, share=0.4)) for seed in range(20)]
    options = {"optimum": "greedy", "order": order, "max_size": max_size}
    problems = [
        dg.Problem(f, dg.Gaussian(0.01), constraint=x.constraint, **options) for f, x in cases
    ]
    data = dg.sweep(problems, "etcg", 1e15, 4).squeeze()
    greedy = np.array([plain_greedy(f, case, max_size or 7) for f, case in cases])
    np.testing.assert_array_equal([problem.best_set for problem in problems], greedy)
    assert (data["p"].values == greedy[:, None]).all() and data["committed"].all()


def test_etcg_plays_each_allowed_addition_as_often_as_the_largest_size_asks():
    root = np.sqrt(2 * np.log(1e6))
    repeats = np.ceil((1e6 * root / (3 + 2 * 3 * 2 * root)) ** (2 / 3))
    found = dg.trace(dg.Problem(F, dg.Gaussian(0), constraint=BUDGET), dg.ETCG(), 1e6, 9)
    played = ["".join(str(int(x)) for x in mask) for mask in found["mask"].values]
    assert played == ["000", "100", "010", "001", "011", "011"]
    assert found["round"].values.tolist() == [*repeats * np.arange(1, 6), 1e6]


@pytest.mark.parametrize(
    ("costs", "budget", "chosen"),
    [([10, 1, 1], 10, [1, 0, 0]), ([2, 2, 2], 1, [0, 0, 0]), ([0, 1, 0], 0, [1, 0, 1])],
)
def test_etcg_may_end_on_one_item_on_none_or_on_the_free_ones(costs, budget, chosen):
    problem = dg.Problem(dg.Modular([9.0, 2.0, 2.0]), constraint=dg.Knapsack(costs, budget))
    assert dg.sweep(problem, "etcg", 1e12, 1)["p"].values.ravel().tolist() == chosen


@pytest.mark.parametrize(
    "case",
    [
        random_case("knapsack", 5, 0, share=0.5),
        random_case("own", 5, 0, share=0.5),
        Case(dg.PartitionMatroid([0, 0, 0, 1, 1], 2), lambda x: x[:3].sum() <= 2),
    ],
)
def test_uniform_takes_each_item_that_is_allowed_in_a_random_order(case):
    eye, chances = np.eye(5, dtype=bool), []
    for order in itertools.permutations(range(5)):
        mask = np.zeros(5, bool)
        for item in order:
            mask = mask | eye[item] if case.allows(mask | eye[item]) and mask.sum() < 3 else mask
        chances.append(tuple(mask))
    law, problem = collections.Counter(chances), dg.Modular(np.ones(5))
    problem = dg.Problem(problem, order=[3, 0, 4, 1, 2], max_size=3, constraint=case.constraint)
    seen = collections.Counter(
        map(tuple, dg.trace(problem, dg.UniformRandom(), 12e3)["mask"].values)
    )
    assert seen.keys() == law.keys() and len(law) > 2
    expected = [100 * count for count in law.values()]
    assert scipy.stats.chisquare([seen[mask] for mask in law], expected).pvalue > LEVEL


def test_a_chance_that_is_not_known_is_not_shown():
    policies = ["uniform", "etcg", dg.Anytime(dg.UniformRandom())]
    assert dg.sweep(dg.Problem(F, constraint=BUDGET), policies, 2, 1)["p"].isnull().all()


@pytest.mark.parametrize("constraint", [BUDGET, NoConflicts([[0, 1], [0, 2]])])
def test_a_changing_function_in_another_order_keeps_its_constraint(constraint):
    f = dg.Changing([F, 2 * F], at_shares=[0.5])
    problem = dg.Problem(f, dg.Gaussian(0), order=[1, 2, 0], constraint=constraint)
    chosen = [0, 1, 1] if constraint is BUDGET else [1, 0, 0]
    assert dg.sweep(problem, "etcg", 1e9, 1)["p"].values.ravel().tolist() == chosen


def test_retcg_draws_its_size_up_to_the_largest():
    p = dg.sweep(dg.Problem(F, dg.Gaussian(0), constraint=BUDGET), "r-etcg", 1e6, 64)["p"]
    assert {tuple(x) for x in p.values[0, 0, 0]} == {(0, 0, 0), (1, 0, 0), (0, 1, 1)}


def test_a_set_that_is_not_allowed_is_an_error_that_names_the_policy():
    problem, rash = dg.Problem(F, constraint=BUDGET), Plays([1, 1, 0])
    assert dg.sweep(problem, Plays([1, 1, 0], is_careful=True), 10, 1)["regret"].item() == 40
    for run in (
        lambda: dg.sweep(problem, rash, 10, 1),
        lambda: dg.simulate(jax.random.key(0), problem, rash, 10),
        lambda: dg.trace(problem, rash, 10),
        lambda: dg.Live(rash, 3, 10, 1, 1, constraint=BUDGET).ask(),
        lambda: dg.check_policy(rash, problem),
    ):
        with pytest.raises((ValueError, AssertionError), match=r"Plays.* under a budget of 2"):
            run()


def test_a_policy_reads_the_costs_in_its_own_order():
    class Dearest(Plays):
        def init(self, setting):
            return jnp.arange(3) == setting.constraint.costs.argmax()

    problem = dg.Problem(F, order="random", constraint=BUDGET)
    assert (dg.sweep(problem, Dearest([]), 10, 8)["regret"] == 10).all()


@pytest.mark.parametrize(
    "policy", ["dg-etc", "rgl", "balancer", "bandit-balancer", "gradient", "mse3", "og-opaque"]
)
def test_policies_that_cannot_keep_to_it_are_refused_with_the_reason(policy):
    with pytest.raises(ValueError, match="cannot keep to a budget and max_size = 2, as"):
        dg.sweep(dg.Problem(F, max_size=2, constraint=BUDGET), policy, 100, 1)


def test_a_stack_of_budgets_runs_under_vmap():
    problems = [dg.Problem(F, dg.Gaussian(0), constraint=dg.Knapsack([2, 1, 1], x)) for x in (2, 4)]
    runs = jax.vmap(lambda x: dg.simulate(jax.random.key(0), x, dg.ETCG(), 1e9))(dg.stack(problems))
    assert runs.p.tolist() == [[0, 1, 1], [1, 1, 1]]
