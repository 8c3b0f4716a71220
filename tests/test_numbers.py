"""Rounding that T would multiply, gradients, and statements that must not claim too much."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import FAMILIES, LEVEL, all_masks, cell

import jaxdg as dg
from jaxdg._src.base.statistics import rests_on_few
from jaxdg._src.cli.sweep_report import _growth
from jaxdg._src.problems.problem import best_of

ARC = dg.Problem(dg.Cut([[0, 0.1], [0, 0]], directed=True), dg.Gaussian(1.0))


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


def assert_slope(objective, at):
    both = jax.jit(jax.value_and_grad(objective))
    slope, rise = float(both(at)[1]), float(both(at + 1e-5)[0] - both(at - 1e-5)[0])
    assert slope != 0 and slope == pytest.approx(rise / 2e-5, rel=1e-3)


@pytest.mark.long
def test_the_gradient_past_24_items_counts_the_optimum():
    def regret(k):
        f = dg.Coverage(np.eye(25), k * np.ones(25), np.resize([1.7, 0.4], 25))
        return dg.predict(dg.Problem(f, dg.Gaussian(0.1)), dg.DGETC(), 1e14).regret

    assert_slope(regret, 1.0)


class Margin(dg.DoubleGreedyPolicy):
    def __init__(self, z):
        self.z = z

    def margin(self, alpha, beta, tau, setting, *, var_alpha):
        variance = jnp.where(tau > 1, var_alpha, 1e6)  # One block shows none.
        return self.z * jnp.sqrt(variance) - jnp.abs(alpha - beta) * jnp.sqrt(tau)


class Stop(Margin):
    def stop(self, alpha, beta, tau, setting):
        return jnp.abs(alpha - beta) * jnp.sqrt(tau) > self.z


def test_a_margin_has_a_gradient():
    # The cap is a whole number, so τ must be large for a finite difference to see a slope.
    def objective(k):
        run = dg.predict(
            dg.Problem(dg.Table(jnp.array([0, k])), dg.Gaussian(k**3)), Margin(5000 * k), 1e15
        )
        return jnp.log(run.regret) + jnp.log(run.stops_from[0]) / 10

    assert_slope(objective, 1.3)


def test_what_has_no_gradient_raises():
    def problem(k):
        return dg.Problem(dg.Table(jnp.array([0, k])))

    with pytest.raises(ValueError, match="define margin in place of stop"):
        jax.grad(lambda k: dg.predict(problem(k), Stop(50.0), 1e9).regret)(1.0)

    def regret(k):
        return dg.simulate(jax.random.key(0), problem(k), dg.RGL(), 100, "step").regret

    with pytest.raises(ValueError, match="simulate has no gradient"):
        jax.jvp(regret, (1.0,), (1.0,))
    with pytest.raises(ValueError, match="simulate has no gradient"):
        jax.grad(regret)(1.0)


def test_a_mean_that_rests_on_a_few_runs_is_told_from_one_that_does_not():
    rng = np.random.default_rng(0)
    for n in (24, 1024):
        samples = rng.normal(size=(1000, n))
        assert np.mean([rests_on_few(x) for x in samples]) < 0.01
        samples[:, :2] += 1e4
        assert all(map(rests_on_few, samples))


@pytest.mark.filterwarnings("error")
def test_predict_warns_when_wrong_commits_matter():
    problem = dg.Problem(dg.Modular([1.0]))
    with pytest.warns(UserWarning, match=r"may add about \de\+0[78] .*expected_regret"):
        dg.predict(problem, dg.DGETC(scale=0.15), 1e15)  # The expectation is 7.9e7.
    with pytest.warns(UserWarning, match=r"may add about \de\+09"):
        dg.predict(ARC, dg.RGL(), 1e15)  # It leaves out 3.3e9.
    dg.predict(problem, dg.DGETC(), 1e15)


def test_growth_is_judged_only_over_a_wide_span():
    def growth(horizons, law):
        horizons = np.array(horizons)
        return _growth(
            pd.DataFrame({"horizon": horizons, "regret_mean": law(horizons), "regret_flag": ""})
        )

    close = [1e9, 1.03e9, 1.06e9]
    assert growth(close, lambda t: t ** (2 / 3)) is None
    assert growth([1e6, *close], lambda t: t ** (2 / 3)).endswith("T^0.67")
    assert "as log T" in growth([1e13, 1e14, 1e15], np.log)
    assert growth([1e13, 1e14, 1e15], np.ones_like).endswith("T^0.00")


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


class Larger(dg.DGETC):
    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


@pytest.mark.filterwarnings("error")
def test_a_tie_is_no_risk():
    # One edge is cut whichever side its first end takes.
    assert dg.predict(dg.Problem(dg.Table([0, 1, 1, 0])), Larger(), 1e15).regret < 1e11


@pytest.mark.long
@pytest.mark.parametrize("policy", [dg.DGETC(), dg.RGL()], ids=str)
def test_a_tie_that_costs_nothing_is_no_wrong_commit(policy):
    # Double greedy loses 0.1 a round on the first two items, and the third changes nothing.
    problem = dg.Problem(dg.Table([0, 1, 1.2, 1.1] * 2), dg.Gaussian(0.1))
    found = dg.expected_regret(problem, policy, 1e9, seeds=64)
    assert found.wrong_commits < 1e-6 * found.mean


@pytest.mark.long
def test_wrong_commits_are_what_errors_add_to_the_loss_that_is_there_without_them():
    lossy, weak = np.array([0, 1, 1.2, 1.1]), 0.02
    problem = dg.Problem(dg.Table([*lossy, *(lossy + weak)]), dg.Gaussian(0.1))

    class Hasty(Larger):
        def max_blocks(self, setting):
            return 100.0

        def loss_width(self, setting):
            return 1e3

    # The last item's α - β is 2 · 0.02 on average, with a standard deviation of 2 · 0.1 / √100.
    chance, runs = scipy.stats.norm.sf(2), 16 * 1024
    found = dg.expected_regret(problem, Hasty(), 1e9, seeds=1024)
    error = scipy.stats.norm.isf(LEVEL / 2) * (chance / runs) ** 0.5  # Tilting only lessens it.
    assert found.wrong_commits / (1e9 * weak) == pytest.approx(chance, abs=error)
