"""What stores and `Live` files keep of a constraint."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from examples.constraints import KINDS, NoConflicts, Rule, random_case

import jaxdg as dg

F = dg.Modular([3.0, 2.0, 2.0])


class Own(dg.UniformRandom):
    """A user's policy, whose code a store records for each kind of constraint."""


def budgets(*amounts):
    return dg.grid(lambda b: dg.Problem(F, constraint=dg.Knapsack([2, 1, 1], b)), b=amounts)


@pytest.mark.filterwarnings("error")
def test_a_store_grows_and_merges_under_every_kind(tmp_path):
    others = {"own": dg.Problem(F, constraint=NoConflicts([[0, 1]])), "none": dg.Problem(F)}
    dg.sweep(budgets(2) | others, Own(), 10, 2, out=tmp_path / "a")
    dg.sweep(budgets(3), Own(), 10, 2, out=tmp_path / "a")
    everything = budgets(2) | others | budgets(3)
    dg.sweep(everything, Own(), 10, range(2, 4), out=tmp_path / "b")
    merged = dg.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "both")
    xr.testing.assert_equal(merged["regret"], dg.sweep(everything, Own(), 10, 4)["regret"])
    np.testing.assert_array_equal(dg.summarize(merged)["budget"], [2, np.nan, np.nan, 3])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (None, "constraint is 'a budget of 4' there, but None here"),
        (dg.Knapsack([2, 1, 1], 5), "'a budget of 4' there, but 'a budget of 5' here"),
        (dg.Knapsack([1, 2, 1], 4), "another constraint: it differs in its costs"),
    ],
)
def test_a_store_refuses_another_constraint_with_the_same_optimum(other, message, tmp_path):
    dg.sweep(dg.Problem(F, constraint=dg.Knapsack([2, 1, 1], 4)), "uniform", 10, 2, out=tmp_path)
    with pytest.raises(ValueError, match=message):
        dg.sweep(dg.Problem(F, constraint=other), "uniform", 10, 2, out=tmp_path)


def test_an_edit_of_a_constraints_code_is_seen(tmp_path):
    def sweep(**options):
        return dg.sweep(dg.Problem(F, constraint=rule), "uniform", 10, 2, **options)["regret"]

    left_out = [1]
    rule = Rule(lambda mask: ~mask[left_out[0]])
    assert (sweep(out=tmp_path) == 0).all()
    live = dg.Live(dg.UniformRandom(), 3, 10, 1, 1, constraint=rule)
    left_out[0] = 2
    assert (sweep() == 0).all()  # The old compiled code would play a forbidden set.
    with pytest.raises(ValueError, match="another constraint: its code has changed"):
        sweep(out=tmp_path)
    live.tell(0.0)
    assert live.ask().tolist() == [True, False, True]
    live.save(tmp_path / "live")
    with pytest.raises(ValueError, match="the constraint, and its code has changed"):
        dg.Live.restore(tmp_path / "live", dg.UniformRandom(), constraint=rule)


def test_instances_that_differ_only_in_their_constraint_are_independent():
    problems = [dg.Problem(F, constraint=dg.Knapsack(1, x)) for x in (1.1, 1.2)]
    first, second = dg.sweep(problems, "uniform", 10, 16)["regret"].values.reshape(2, -1)
    assert (first != second).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_live_plays_on_from_a_file_a_pickle_and_a_copy(kind, tmp_path):
    def play(live, rounds):
        for _ in range(rounds):
            mask = live.ask()
            assert case.allows(mask)
            live.tell(float(f(mask)))
        return live.ask().tolist()

    f, case = dg.Modular([1.0, 5.0, 3.0, 2.0, 4.0]), random_case(kind, 5, 1, share=0.6)
    live = dg.Live(dg.ETCG(), 5, 300, 15, 0, max_size=3, constraint=case.constraint)
    play(live, 10)
    live.save(path := tmp_path / "live")
    again = {"constraint": case.constraint} if kind == "own" else {}
    twins = [dg.Live.restore(path, dg.ETCG(), **again), pickle.loads(pickle.dumps(live))]
    greedy = dg.Problem(f, optimum="greedy", max_size=3, constraint=case.constraint).best_set
    for game in (*twins, copy.deepcopy(live), live):
        assert play(game, 150) == greedy.tolist() and game.progress.committed
    with pytest.raises(ValueError, match="was saved under"):
        dg.Live.restore(path, dg.ETCG(), constraint=None if again else dg.Knapsack(1, 1))
