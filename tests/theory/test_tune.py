import jax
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


class Hedging(dg.Policy):
    """Plays its one item for ever, with a chance that is highest at `width` = 5."""

    def __init__(self, width, slope=1.0):
        self.width, self.slope = width, slope

    def init(self, setting, *, key):
        chance = 0.9 / (1 + (self.slope * jnp.log(self.width / 5)) ** 2)
        return jax.random.bernoulli(key, chance, (1,))

    def ask(self, key, state):
        return dg.Repeat(state, jnp.inf)

    def tell(self, state, mask, reward):
        return state


@pytest.mark.filterwarnings("error::UserWarning")
def test_any_policy_is_tuned_by_simulation_and_reported_from_fresh_seeds():
    policy, before, after, risk = found = dg.tune(ONE, Hedging(0.2), 100, "width", seeds=1024)
    assert 3.5 < policy.width < 7 and policy.slope == 1 and np.isnan(risk)
    for width, regret in ((0.2, before), (policy.width, after)):
        lost = 1 - 0.9 / (1 + np.log(width / 5) ** 2)
        assert scipy.stats.binomtest(round(regret * 10.24), 1024, lost).pvalue > LEVEL
    assert found.se == pytest.approx((after * (100 - after) / 1023) ** 0.5)


def test_a_gain_that_fresh_seeds_do_not_confirm_is_not_taken():
    with pytest.warns(UserWarning, match="do not confirm"):
        found = dg.tune(ONE, Hedging(0.2, slope=0.0), 100, "width")
    assert found.policy.width == 0.2 and found.after == found.before


@long
def test_anytime_tunes_the_policy_inside_and_says_what_it_cannot_see():
    optimise()
    with pytest.warns(UserWarning, match="cannot see wrong commits"):
        found = dg.tune(ONE, dg.Anytime(), 1e6)
    assert found.policy.policy.scale < 1 and found.policy.first_epoch == 1000
    assert found.after < found.before / 2


def test_a_users_policy_may_commit_so_what_its_runs_cannot_see_is_warned_of():
    with pytest.warns(UserWarning, match="too rare for 64 runs"):
        assert "se=" in repr(dg.tune(ONE, Hedging(0.2), 100, "width", seeds=64))
