"""What `Knapsack` and `PartitionMatroid` take, and what they allow."""

import jax
import numpy as np
import pandas as pd
import pytest
from examples.constraints import Rule
from support import all_masks

import jaxdg as dg

F = dg.Modular({"c": 1.0, "a": 2.0, "b": 4.0})


def allowed(constraint, f=F):
    fitted = dg.Problem(f, constraint=constraint).constraint
    return np.flatnonzero(fitted.allows(all_masks(f.d))).tolist()


@pytest.mark.parametrize(
    "costs",
    [
        [1, 2, 3],
        {"a": 2, "b": 3, "c": 1},
        pd.Series({"b": 3, "c": 1, "a": 2}),
        pd.Series([1, 2, 3]),
    ],
)
def test_costs_go_by_place_or_by_name(costs):
    assert allowed(dg.Knapsack(costs, 3)) == [0, 1, 2, 3, 4]


def test_names_outlast_a_problem_and_numbers_are_names_too():
    fitted = dg.Problem(F, constraint=dg.Knapsack({"a": 2, "b": 3, "c": 1}, 3)).constraint
    assert dg.Problem(F.reorder([2, 0, 1]), constraint=fitted).constraint.costs.tolist() == [
        3,
        1,
        2,
    ]
    assert dg.Knapsack({1: 5, 0: 1}, 1).allows([True, False])


def test_rounding_does_not_break_a_budget_and_a_little_more_does():
    assert dg.Knapsack([0.1, 0.2], 0.3).allows([True, True])
    assert not dg.Knapsack([1e9, 1], 1e9).allows([True, True])
    problem = dg.Problem(dg.Modular(np.ones(3)), constraint=dg.Knapsack(0.1, 0.3))
    assert dg.sweep(problem, "etcg", 1e9, 1)["p"].sum() == problem.optimum == 3


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ([1, 0, 0], [1, 0]),
        (np.array([7.0, 2.0, 2.0]), {2: 1, 7: 0}),
        (["y", "x", "x"], pd.Series({"y": 0, "x": 1})),
        ({"a": "x", "b": "x", "c": "y"}, {"x": 1, "y": 0, "empty": 4}),
        (pd.Series({"a": 0, "c": 1, "b": 0}), np.array([1, 0])),
        ([{"a", "b"}, ["c"]], [1, 0]),
        ({"y": ["c"], "x": ["a", "b"]}, {"x": 1, "y": 0}),
    ],
)
def test_groups_go_by_item_or_by_their_members(groups, limits):
    assert allowed(dg.PartitionMatroid(groups, limits)) == [0, 2, 4]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dg.Knapsack([1, -1, 1], 1), "costs must not be negative"),
        (lambda: dg.Knapsack([1, np.nan, 1], 1), "NaN"),
        (lambda: dg.Knapsack([1, 1], 1), "must have 3 entries"),
        (lambda: dg.Knapsack([1, 1, 1], -1), "budget must be at least 0"),
        (lambda: dg.Knapsack({"a": 1, "b": 1, "d": 1}, 1), "no entry for 'c'"),
        (lambda: dg.PartitionMatroid([0, 1], 1), "must have 3 entries"),
        (
            lambda: dg.PartitionMatroid([1, 2, 2], [1, 1]),
            "group '2': a list is for groups numbered",
        ),
        (lambda: dg.PartitionMatroid(["x", "y", "y"], {"x": 1}), "no entry for the group 'y'"),
        (lambda: dg.PartitionMatroid([0, 1, np.nan], 1), "every item needs a group"),
        (lambda: dg.PartitionMatroid([0, 1, 1], 0.5), "whole number"),
        (lambda: dg.PartitionMatroid([["a", "b"], ["b", "c"]], 1), "'b' is in the groups 0 and 1"),
        (lambda: dg.PartitionMatroid([["a"], ["b"]], 1), "no entry for 'c'"),
        (lambda: dg.PartitionMatroid("abc", 1), "must be a list"),
    ],
)
def test_wrong_data_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        dg.Problem(F, constraint=build())


def test_a_subclass_is_held_to_its_own_allows():
    class WithoutTheLast(dg.Knapsack):
        def allows(self, mask):
            return super().allows(mask) & ~mask[-1]

    problem = dg.Problem(F, optimum="greedy", order=[2, 0, 1], constraint=WithoutTheLast(1, 2))
    assert problem.best_set.tolist() == [True, True, False]
    assert dg.sweep(problem, "etcg", 1e9, 1)["p"].values.ravel().tolist() == [1, 1, 0]


def test_numbers_in_32_bits_get_a_tolerance_to_match():
    ten = np.ones(10, bool)
    assert dg.Knapsack(np.full(10, 0.1, np.float32), 1).allows(ten)
    assert dg.Knapsack(0.07, np.float32(0.7)).allows(ten)
    assert not dg.Knapsack(0.07, np.float32(0.7), tolerance=0).allows(ten)


class Both(dg.Constraint):
    def __init__(self, *parts):
        self.parts = parts

    def allows(self, mask):
        return self.parts[0].allows(mask) & self.parts[1].allows(mask)


def test_names_are_matched_inside_a_users_constraint_and_never_read_by_place():
    budget = dg.Knapsack({"b": 3, "a": 2, "c": 1}, 3)
    groups = dg.PartitionMatroid({"b": 0, "a": 0, "c": 1}, [1, 0])
    for own in (Both(budget, groups), Both(Both(budget, groups), groups)):
        assert dg.Problem(F, constraint=own).best_set.tolist() == [False, False, True]
    for use in (
        lambda: budget.allows([True, False, False]),
        lambda: dg.Problem(F, constraint=Rule(lambda mask: groups.allows(mask))),
        lambda: jax.jit(lambda x: dg.Problem(F, constraint=x).optimum)(budget),
    ):
        with pytest.raises(ValueError, match="does not know their order"):
            use()
