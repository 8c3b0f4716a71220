import jax
import numpy as np
import pytest
from support import FAMILIES, all_masks, cell

import jaxdg as dg
from jaxdg._src.problems.problem import best_of


def test_a_given_optimum_gets_only_a_quick_check():
    evaluated = []

    class Dear(dg.SetFunction):
        d = 40

        def value(self, mask):
            jax.debug.callback(lambda: evaluated.append(None))
            return 1.0 * mask.sum()

        def numbers_touched(self):
            return 10**5

    dg.Problem(Dear())
    searched, _ = len(evaluated), evaluated.clear()
    assert dg.Problem(Dear(), optimum=41).optimum == 41 and len(evaluated) < searched * 0.7
    with pytest.raises(ValueError, match="below a value that was found"):
        dg.Problem(Dear(), optimum=39)


def ill_conditioned(extra=0):
    x, s = np.array([0, 1, 1 + 1e-4, 2.5]), np.array([3.0, 4, 1.5, 5])
    kernel = 3 * np.eye(4 + extra)
    kernel[:4, :4] = np.outer(s, s) * np.exp(-((x[:, None] - x) ** 2) / 2)
    return dg.LogDet(kernel)


def commit_cost(problem, policy=None):
    """Returns the committed sets, and their regret over the last 1e14 rounds."""
    runs = cell(problem, policy or dg.RGL(), 1e15, 32, "leap", checkpoints=[9e14])
    return runs["p"] > 0.5, runs["curve"][:, 1] - runs["curve"][:, 0]


@pytest.mark.parametrize("extra", [0, 8], ids=["tabulated", "not"])
def test_a_reordered_log_det_commits_at_no_cost(extra):
    f = ill_conditioned(extra)
    problem = dg.Problem(f, dg.Gaussian(0.1), order=[2, 0, 1, *range(3, f.d)])
    sets, cost = commit_cost(problem)
    is_best = np.asarray(f(sets)) > problem.optimum - 1e-4
    assert is_best.any() and np.all(cost[is_best] == 0)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_the_best_set_costs_nothing_in_any_order_or_wrapper(family):
    weights = np.resize([31.7, -29.3], 12)  # These decide every item, so the best set is found.
    f = (0.37 * dg.random_functions(family, 12, 1)[0] + dg.Modular(weights)).reorder(
        np.arange(12)[::-1]
    )
    sets, cost = commit_cost(dg.Problem(f, dg.Gaussian(0.1), order="random"))
    assert np.all(sets == (weights[::-1] > 0)) and np.all(cost == 0)


def test_an_optimum_typed_to_twelve_digits_means_the_maximum():
    f = dg.Table([1 / 7, 1 / 3 + 1 / 7, 0, 1 / 3])
    for typed in (0.476190476190, 0.476190476191):
        problem = dg.Problem(f, dg.Gaussian(0.1), optimum=typed)
        assert problem.optimum_source == "given" and np.all(commit_cost(problem)[1] == 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["coverage", "facility-location", "log-det"])
def test_a_functions_own_value_in_32_bits_is_its_optimum(family):
    for f in dg.random_functions(family, 6, 4, seed=3):
        exact = dg.Problem(f)
        with jax.enable_x64(False):
            value = f(all_masks(6)[np.argmax(f.table())])
            given = [dg.Problem(f, c=x, optimum=x) for x in (value, float(value))]
        assert all(problem.c >= problem.optimum == exact.optimum for problem in given)


def test_the_value_in_32_bits_counts_however_far_off_it_is():
    factors = np.random.default_rng(0).normal(size=(8, 4))
    f = dg.LogDet(factors @ factors.T + 0.001 * np.eye(8))
    exact = dg.Problem(f)
    with jax.enable_x64(False):
        value = float(f(best_of(exact).mask))
    assert abs(value / exact.optimum - 1) > 1e-6
    assert dg.Problem(f, optimum=value).optimum == exact.optimum


def test_a_float32_is_held_to_its_own_rounding():
    f = dg.Table([0, 1 / 3])
    step = np.spacing(np.float32(1 / 3))
    problem = dg.Problem(f, c=np.float32(1 / 3) - 2 * step, optimum=np.float32(1 / 3) + 2 * step)
    assert problem.c == problem.optimum == 1 / 3
    with pytest.raises(ValueError, match="below the function's maximum"):
        dg.Problem(f, c=np.float32(1), optimum=float(np.float32(1 / 3) - 2 * step))


def test_a_number_that_32_bits_did_not_round_is_held_to_64():
    for most, given in ((1 / 3, 1 / 3 - 1e-8), (10_000_000, 9_999_999)):
        with pytest.raises(ValueError, match="below the function's maximum"):
            dg.Problem(dg.Table([0, most]), optimum=given)


def test_a_float32_optimum_means_the_same_under_jit():
    f = dg.Modular([0.7])
    for problem in (
        jax.jit(lambda sigma: dg.Problem(f, dg.Gaussian(sigma), optimum=np.float32(0.7)))(1.0),
        jax.jit(lambda optimum: dg.Problem(f, optimum=optimum))(np.float32(0.7)),
    ):
        assert problem.optimum == 0.7
