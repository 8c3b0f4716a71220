"""The optimum and greedy's set under a constraint."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from examples.constraints import KINDS, Monotone, Rule, plain_greedy, random_case
from support import all_masks

import jaxdg as dg
from jaxdg._src.constraints import subsets_allowed


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_enumeration(kind):
    for seed, f in enumerate(dg.random_functions("coverage", 7, 12, seed=1)):
        case, max_size = random_case(kind, 7, seed, share=0.5), [None, 2][seed % 2]
        problem = dg.Problem(f, max_size=max_size, constraint=case.constraint)
        masks = all_masks(7)[all_masks(7).sum(axis=1) <= (max_size or 7)]
        most = float(f(masks[case.allows(masks)]).max())
        assert problem.optimum == pytest.approx(most, rel=1e-12)
        assert problem.optimum_source == "exact" and case.allows(problem.best_set)
        assert float(f(problem.best_set)) == pytest.approx(problem.optimum, rel=1e-12)
        assert problem.c == pytest.approx(float(f.table().max()), rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_few_allowed_sets_are_enumerated_past_24_items(kind):
    d, eye = 26, np.eye(26, dtype=bool)
    sets = (x for size in range(6) for x in itertools.combinations(range(d), size))
    masks = np.array([eye[list(x)].any(axis=0) for x in sets])
    for seed, f in enumerate(dg.random_functions("coverage", d, 3, seed=2)):
        case = random_case(kind, d, seed, share=0.04 if kind == "own" else 0.08)
        max_size = None if kind == "partition" else 5
        problem = dg.Problem(f, max_size=max_size, constraint=case.constraint)
        most = float(f(masks[case.allows(masks)]).max())
        assert problem.optimum == pytest.approx(most, rel=1e-12)
        assert problem.optimum_source == "exact" and case.allows(problem.best_set)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_many_allowed_sets_get_the_best_found_which_is_no_worse_than_greedy(kind):
    f, case = Monotone(60, 0), random_case(kind, 60, 0)
    problem, greedy = (
        dg.Problem(f, optimum=x, constraint=case.constraint) for x in (None, "greedy")
    )
    assert problem.optimum_source == "best found" and case.allows(problem.best_set)
    assert greedy.best_set.tolist() == plain_greedy(f, case, 60).tolist()
    assert problem.optimum >= greedy.optimum


@pytest.mark.long
def test_a_search_beats_greedy_on_a_plain_knapsack_and_never_passes_its_optimum():
    rng, beats = np.random.default_rng(0), 0
    for _ in range(8):
        weights, costs = rng.uniform(1, 2, (2, 60))
        f, budget = dg.Modular(weights), dg.Knapsack(costs, 20)
        found, greedy = (dg.Problem(f, optimum=x, constraint=budget) for x in (None, "greedy"))
        within = scipy.optimize.LinearConstraint(costs, ub=20)
        options = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
        most = -scipy.optimize.milp(-weights, constraints=within, **options).fun
        assert greedy.optimum <= found.optimum <= most * (1 + 1e-9)
        beats += found.optimum > greedy.optimum
    assert beats


@pytest.mark.long
def test_the_search_looks_at_sets_far_larger_than_greedys():
    weights, costs = np.r_[10.0, np.ones(59)], np.r_[12, np.ones(59)]
    budget = Rule(lambda mask: costs @ mask <= 12)
    assert dg.Problem(dg.Modular(weights), optimum="greedy", constraint=budget).optimum == 10
    assert dg.Problem(dg.Modular(weights), constraint=budget).optimum == 12


@pytest.mark.long
def test_the_search_tries_a_dear_item_with_cheap_ones():
    # The cheap ones gain more for their cost, but leave a part of the budget unspent.
    f, budget = dg.Modular(np.r_[np.ones(99), 5.8]), dg.Knapsack(np.r_[np.ones(99), 5.9], 12.95)
    assert dg.Problem(f, optimum="greedy", constraint=budget).optimum == 12
    assert dg.Problem(f, constraint=budget).optimum == pytest.approx(12.8)


@pytest.mark.long
def test_the_search_finds_the_costs_behind_a_users_budget():
    rng = np.random.default_rng(0)
    f, costs = dg.Modular(rng.random(100)), rng.uniform(1, 10, 100)
    ways = dg.Knapsack(costs, 25), Rule(lambda mask: costs @ mask <= 25)
    built_in, own = (dg.Problem(f, constraint=x).optimum for x in ways)
    assert own > 0.9 * built_in  # A search that is blind to costs gets about 60%.


@pytest.mark.long
def test_a_set_that_is_allowed_in_one_program_and_not_in_another_gets_a_warning(monkeypatch):
    monkeypatch.setattr(subsets_allowed, "_sample", lambda _, d, n: (np.eye(d) > 0, np.eye(d) == 0))
    with pytest.warns(UserWarning, match=r"allows the set \{0\} in one .* add a margin"):
        dg.Live(dg.ETCG(), 20, 10, 1, 1, constraint=Rule(lambda mask: mask.sum() < 2))


def test_greedy_under_a_budget_takes_the_gain_for_the_cost_or_the_best_single_item():
    def greedy(weights, costs, budget):
        budget = dg.Knapsack(costs, budget)
        return dg.Problem(
            dg.Modular(weights), optimum="greedy", constraint=budget
        ).best_set.tolist()

    assert greedy([3.0, 2.0, 2.0], [2, 1, 1], 2) == [False, True, True]
    assert greedy([9.0, 2.0, 2.0], [10, 1, 1], 10) == [True, False, False]
    assert greedy([1.0, 2.0, -1.0], [0, 1, 0], 0) == [True, False, False]
    assert greedy([1.0, 2.0, 3.0], [2, 2, 2], 1) == [False] * 3


@pytest.mark.parametrize("d", [4, pytest.param(30, marks=pytest.mark.long)])
def test_budgets_may_be_traced_and_the_optimum_has_a_gradient(d):
    weights, costs = jnp.arange(1.0, d + 1), np.r_[np.ones(d - 1), 9]

    def optimum(weights, budget):
        return dg.Problem(dg.Modular(weights), constraint=dg.Knapsack(costs, budget)).optimum

    found = jax.jit(jax.vmap(optimum, (None, 0)))(weights, jnp.arange(3.0))
    assert found.tolist() == [0, d - 1, 2 * d - 3]
    slope = jax.jit(jax.grad(lambda weights: optimum(weights, 2)))(weights)
    assert slope[-4:].tolist() == [0, 1, 1, 0]


def test_a_given_optimum_answers_to_the_allowed_sets():
    f, budget = dg.Modular([1.0, 2.0, 3.0]), dg.Knapsack([1, 1, 3], 2)
    with pytest.warns(UserWarning, match="above the most for a budget of 2, 3"):
        dg.Problem(f, optimum=6, constraint=budget)
    with pytest.raises(ValueError, match="below the most for a budget of 2"):
        dg.Problem(f, optimum=2, constraint=budget)


@pytest.mark.parametrize("d", [4, pytest.param(40, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda x: x.sum() == 2, "refuses the empty set"),
        (lambda x: (x.sum() == 0) | (x.sum() == 3), "must allow every subset"),
        (lambda x: (x.sum() <= 3) & (x[1] | ~x[3]), r"1, .*3.*refuses it without item 1:"),
        (lambda x: ~x.sum(), "not a count"),
        (lambda x: x[:2], r"Rule.allows must return bool\[\]"),
        (lambda x: 2.0 - x.sum(), r"Rule.allows must return bool\[\], not float"),
    ],
)
def test_a_constraint_that_breaks_its_promises_is_refused(d, rule, message):
    with pytest.raises(ValueError, match=message):
        dg.Problem(dg.Modular(np.ones(d)), constraint=Rule(rule))
    with pytest.raises(ValueError, match=message):
        dg.Live(dg.ETCG(), d, 10, 1, 1, constraint=Rule(rule))


def test_the_best_set_is_public_and_is_not_the_problems_own_array():
    problem = dg.Problem(dg.Modular([1.0, -1.0, 2.0]))
    problem.best_set[:] = False
    assert problem.best_set.tolist() == [True, False, True]


def test_a_changing_function_has_a_best_fixed_set_among_the_allowed():
    f = dg.Changing([dg.Modular([9.0, 2.0, 0.0]), dg.Modular([9.0, 0.0, 3.0])], at_shares=[0.5])
    problem = dg.Problem(f, constraint=dg.Knapsack([2, 1, 1], 1))
    assert problem.best_fixed(10).mask.tolist() == [False, False, True]
    with pytest.raises(AttributeError, match="best_fixed"):
        _ = problem.best_set


def test_a_problem_whose_constraint_was_edited_is_refused():
    f, most = dg.Modular([1.0, 2.0]), [1]
    by_data = dg.Problem(f, constraint=dg.Knapsack([1, 1], 1))
    by_code = dg.Problem(f, constraint=Rule(lambda mask: mask.sum() <= most[0]))
    by_data.constraint.budget, most[0] = 2.0, 2
    for problem in (by_data, by_code):
        with pytest.raises(ValueError, match=r"constraint's .* has changed"):
            dg.sweep(problem, "etcg", 100, 1)
