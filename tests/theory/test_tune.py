import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from examples.hard_cases import CLICKS, ONE, TTest
from support import LEVEL, assert_mean, cell, optimise

import jaxdg as dg

long = pytest.mark.long


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_tune_counts_a_t_tests_wrong_stops_and_says_that_it_cannot_confirm_them():
    optimise()
    with pytest.warns(UserWarning, match="cannot confirm.*low sample variance"):
        found = dg.tune(dg.Problem(dg.Modular([0.1])), TTest(10.0), 1e12)
    # At the first test the statistic is a noncentral t.
    lost = 1e11 * scipy.stats.nct.cdf(-found.policy.z, 18, 0.2 / 0.4**0.5)
    assert lost / 3 < found.risk < 0.2 * found.after


@pytest.mark.filterwarnings("error::UserWarning")
@long
@pytest.mark.longest
def test_tune_on_clicks_is_safe_and_says_that_it_cannot_confirm_that():
    optimise()
    with pytest.warns(UserWarning, match="cannot confirm.*few blocks"):
        found = dg.tune(CLICKS, dg.DGETC(), 1e9)
    runs = cell(CLICKS, found.policy, 1e9, 4096, "leap")
    assert_mean(runs["regret"], found.after - found.risk, runs["regret"].std(), 4096)
    assert found.after < found.before / 5


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_tune_reports_the_simulated_regret_with_or_without_a_cap():
    class Uncapped(dg.DGETC):
        def max_blocks(self, setting):
            return jnp.inf

    optimise()
    found = dg.tune(ONE, Uncapped(), 1e15)
    right = dg.expected_regret(ONE, dg.DGETC(scale=found.policy.scale), 1e15, seed=1)
    assert abs(found.after - right.mean) < 5 * scipy.stats.norm.isf(LEVEL / 2) * right.se
    assert right.wrong_commits < 0.05 * right.mean and found.after < found.before / 10


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_tune_says_when_its_search_is_blind_to_the_risk(monkeypatch):
    def blind(*_):
        return lambda points: (np.maximum(points[:, 0], 0.05), np.zeros(len(points)))

    monkeypatch.setattr("jaxdg._src.theory.tune._predictor", blind)
    with pytest.warns(UserWarning, match="underestimated the regret"):
        found = dg.tune(ONE, dg.DGETC(), 1e15)
    assert (found.policy.scale, found.after) == (1, found.before)


@long
def test_tuning_stays_out_of_the_scales_where_wrong_commits_dominate():
    found = dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e15)
    # At 0.15 the expectation is 7.9e7. A wrong stop at τ = 1 takes (2g + 1) / √2 deviations.
    g = found.policy.scale * dg.confidence_width(1, 1e15, 1, 1)
    assert found.after < found.before / 10
    assert 1e15 * scipy.stats.norm.sf((2 * g + 1) / 2**0.5) < 0.05 * found.after
