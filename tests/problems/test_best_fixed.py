import numpy as np
import pytest
from examples.changes import plays, switch
from support import all_masks

import jaxdg as dg


def mixed(d):
    return [dg.random_functions(family, d, 1)[0] for family in ("directed-cut", "coverage")]


def test_the_best_fixed_set_depends_on_the_horizon():
    early, late = (switch(at_rounds=[60]).best_fixed(horizon) for horizon in (100, 300))
    assert (early.mask.tolist(), early.value) == ([True, False], pytest.approx(0.6))
    assert (late.mask.tolist(), late.value) == ([False, True], pytest.approx(0.8))


@pytest.mark.parametrize(
    ("d", "max_size"), [(5, None), (5, 1), pytest.param(17, None, marks=pytest.mark.long)]
)
def test_it_is_the_best_of_all_allowed_sets(d, max_size):
    functions, masks = mixed(d), all_masks(d)
    masks = masks[masks.sum(axis=1) <= (max_size or d)]
    values = np.array([f(masks) for f in functions])
    problem = dg.Problem(dg.Changing(functions, every=7), max_size=max_size)
    means = np.bincount(plays(2, 30, every=7)) @ values / 30
    best = problem.best_fixed(30)
    assert best.source == "exact" and best.value == pytest.approx(means.max())
    assert problem.c >= values.max() - 1e-12


@pytest.mark.long
def test_past_enumeration_it_is_labelled():
    assert dg.Problem(dg.Changing(mixed(30), every=7)).best_fixed(30).source == "best found"
    weights = np.random.default_rng(0).normal(size=(2, 30))
    best = dg.Problem(dg.Changing(map(dg.Modular, weights), at_shares=0.25)).best_fixed(100)
    assert best.source == "exact" and (best.mask == ([0.25, 0.75] @ weights > 0)).all()


def test_greedy_follows_the_average():
    f = dg.Changing([dg.Table([0, 3, 0, 3]), dg.Table([0, 0, 2, 2])], at_shares=0.25)
    best = dg.Problem(f, max_size=1, optimum="greedy").best_fixed(100)
    assert (best.mask.tolist(), best.value, best.source) == ([False, True], 1.5, "greedy")
