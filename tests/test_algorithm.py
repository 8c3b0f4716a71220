"""Holds the `step` engine to Algorithm 2 as the paper prints it."""

import numpy as np
import pytest
from support import assert_mean, assert_same_law, cell, columns, optimise

import jaxdg as dg

ARCS = [[0, 1.0, 0.1], [0.8, 0, 0.3], [0.0, 0.1, 0]]


@pytest.mark.parametrize(
    ("problem", "horizon", "seeds"),
    [
        # Every item runs to the cap, so each p is noisy and the prefix is random.
        (dg.Problem(dg.Cut(ARCS, True), dg.Gaussian(0.5), order=[1, 2, 0]), 20_000, 512),
        # The horizon falls inside a block of the second item.
        (dg.Problem(dg.Cut(ARCS, True), dg.Bernoulli()), 303, 2048),
        # UpdExp stops the first item early, at a τ that varies, and the second runs to the cap.
        pytest.param(
            dg.Problem(dg.Table([0, 1, 0.1, 0.9]), dg.Gaussian(0.5)),
            100_000,
            512,
            marks=pytest.mark.long,
        ),
    ],
    ids=["cap", "cut off", "early stop"],
)
def test_step_has_the_law_of_the_printed_algorithm(problem, horizon, seeds):
    optimise(horizon > 1000)
    printed = dg.dg_etc_as_printed(problem, horizon, seeds, delta=0.5)
    runs = cell(problem, dg.DGETC(delta=0.5), horizon, seeds, "step")
    assert runs["stopped_early"].any() == (horizon == 100_000)
    assert runs["committed"].all() == (horizon > 1000)
    ours, theirs = columns(runs), columns(printed)
    assert_same_law(ours, theirs)
    assert_mean(ours, theirs.mean(axis=0), theirs.std(axis=0), seeds)


def test_without_noise_the_two_are_equal():
    problem = dg.Problem(dg.Table([0, 1, 0.1, 0.9]), dg.Gaussian(0))
    for horizon in (1, 6, 50_001):
        printed = dg.dg_etc_as_printed(problem, horizon)
        runs = cell(problem, dg.DGETC(), horizon, 1, "step")
        np.testing.assert_allclose(columns(runs), columns(printed), rtol=1e-9)
    assert runs["stopped_early"].tolist() == [[True, False]]
