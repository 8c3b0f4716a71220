import numpy as np
import pytest
from support import (
    assert_mean,
    cell,
    golden_problem,
)

import jaxdg as dg
from jaxdg._src.kernels.constants import etcg_repeats


def test_uniform_random_earns_the_mean_value():
    problem = golden_problem("example-4")
    runs = cell(problem, dg.UniformRandom(), 500, 512, "step")
    assert_mean(runs["regret"], 500 * (problem.optimum - problem.f.values.mean()))


def test_retcg_is_greedy_with_the_published_repeats():
    assert (etcg_repeats(20, 5, 500_000), etcg_repeats(30, 6, 500_000)) == (182, 124)
    problem = dg.Problem(dg.Table([0.3, 0, 0.5, 0.9]), dg.Gaussian(0))
    for horizon in (1000, 1e15):
        runs, m = (
            cell(problem, dg.RETCG(), horizon, 3000, "step"),
            etcg_repeats(2, np.arange(3), horizon),
        )
        k = runs["p"].sum(axis=1).astype(int)
        right = np.array([0.6 * horizon, 1.3 * m[1] + 0.4 * (horizon - 2 * m[1]), 1.3 * m[2]])
        np.testing.assert_allclose(runs["regret"], right[k])
        assert_mean(k[:, None] == np.arange(3)[None], [1 / 3] * 3)
    with pytest.raises(ValueError, match="k = 3 of d = 2"):
        dg.sweep(problem, dg.RETCG(3), 100)


def test_a_subclass_of_the_uniform_policy_keeps_its_own_chances():
    class Leaning(dg.UniformRandom):
        def ask(self, key, state):
            return super().ask(key, state * np.array([0.0, 0.4, 2.0]))

    masks = dg.trace(dg.Problem(dg.Modular(np.ones(3))), Leaning(), 2000)["mask"].values
    assert_mean(masks, [0, 0.2, 1])
