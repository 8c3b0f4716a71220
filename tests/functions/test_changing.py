import pickle

import jax
import numpy as np
import pytest
from examples.changes import FIRST, SECOND, switch

import jaxdg as dg
from jaxdg._src.functions.changing import schedule_of

BOTH = [FIRST, SECOND]


@pytest.mark.parametrize(
    ("functions", "schedule", "message"),
    [
        (BOTH, {}, "exactly one of"),
        (BOTH, {"every": 3, "at_rounds": [1]}, "exactly one of"),
        (BOTH, {"at_rounds": [5, 5]}, "must increase, but entry 1 is 5"),
        (BOTH, {"at_shares": [0.6, 0.2]}, "must increase, but entry 1 is 0.2"),
        (BOTH, {"at_shares": [50]}, "from 0 to 1, but entry 0 is 50"),
        (BOTH, {"at_shares": [np.nan]}, "at_shares"),
        (BOTH, {"at_rounds": [0.5]}, "whole numbers, but entry 0 is 0.5"),
        (BOTH, {"at_rounds": range(10**12)}, "number of changes"),
        (BOTH, {"every": 0}, "every"),
        ([], {"every": 1}, "number of functions"),
        (FIRST, {"every": 1}, "a list of set functions"),
        ([FIRST, [0, 1]], {"every": 1}, "function 1"),
        ([FIRST, dg.Table([0, 1])], {"every": 1}, "function 0 has 2 and function 1 has 1"),
        (
            [FIRST.with_labels(["a", "b"]), SECOND.with_labels(["a", "c"])],
            {"every": 1},
            "'b' where",
        ),
        ([FIRST, dg.Changing(BOTH, every=1)], {"every": 1}, "itself Changing"),
    ],
)
def test_bad_schedules_are_refused(functions, schedule, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.Changing(functions, **schedule)


def test_a_function_that_is_never_played_gets_a_warning():
    with pytest.warns(UserWarning, match="function 2 and any after it are never played"):
        dg.Changing([*BOTH, FIRST], at_shares=0.5)


def test_items_are_matched_by_name_and_move_together():
    f = dg.Changing([FIRST.with_labels(["a", "b"]), SECOND.with_labels(["b", "a"])], every=1)
    assert f.labels == ("a", "b") and dg.Problem(f).best_fixed(2).value == 1
    moved = dg.Problem(3 * f.reorder([1, 0])).best_fixed(2)
    assert moved.mask.tolist() == [False, True] and moved.value == 3


def test_a_reordered_function_goes_by_place_and_hides_no_other_names():
    assert dg.Changing([FIRST, FIRST.reorder([1, 0])], every=1).labels == ("0", "1")
    named = FIRST.with_labels(["a", "b"])
    with pytest.warns(UserWarning, match="by its items' places"):
        swapped = dg.Changing([named.reorder([1, 0]), named], every=1)
    assert swapped.labels == ("a", "b") and dg.Problem(swapped).best_fixed(2).value == 0.5
    with pytest.raises(ValueError, match="keeps its items"):
        dg.Changing([FIRST.reorder([1, 0]), named, FIRST.with_labels(["x", "y"])], every=1)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("at_rounds", [1, 2.5]), ("at_shares", [0.6, 0.2]), ("at_shares", [0.1, np.nan])],
)
def test_a_bad_traced_schedule_raises_when_it_runs(name, changes):
    def rounds(changes):
        return schedule_of(dg.Changing(BOTH, **{name: changes}), 10.0).rounds_of_each(0, 10)

    with pytest.raises(Exception, match=f"{name} must be from 0"):
        jax.jit(rounds)(np.array(changes)).block_until_ready()


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: dg.bounds(problem, 1e6),
        lambda problem: dg.predict(problem, dg.DGETC(), 1e6),
        lambda problem: dg.expected_regret(problem, dg.DGETC(), 1e6),
        lambda problem: dg.dg_etc_as_printed(problem, 100),
        lambda problem: dg.hardness(problem.f),
        lambda problem: dg.solve(problem.f, key=jax.random.key(0)),
        lambda problem: dg.find_violation(problem.f),
        lambda problem: dg.Problem(problem.f + FIRST),
        lambda problem: dg.Problem(problem.f, optimum=1),
        lambda problem: dg.check_noise(problem.noise, problem.f),
    ],
)
def test_what_needs_one_function_refuses_with_the_reason(call):
    with pytest.raises(ValueError, match=r"[cC]hanging function|takes one function"):
        call(switch(every=5))


def test_a_pickled_problem_keeps_its_schedule():
    problem = pickle.loads(pickle.dumps(switch(at_rounds=[3])))
    assert problem.best_fixed(10).value == pytest.approx(0.7)
    with pytest.raises(AttributeError, match="depends on the horizon"):
        _ = problem.optimum


def test_an_edit_of_the_noise_is_not_lost():
    edited, replaced = switch(every=5), switch(every=5)
    edited.noise.sigma, replaced.noise = 2.0, dg.Uniform(0.1)
    for problem in (edited, replaced):
        with pytest.raises(ValueError, match="noise has changed"):
            dg.trace(problem, dg.RGL(), 8)
