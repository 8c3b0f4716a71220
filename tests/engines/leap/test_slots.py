import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from examples.hard_cases import ONE, TIE, Doubling, Gap
from support import assert_mean, cell

import jaxdg as dg

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_looks_are_met_at_any_horizon():
    # At 400 blocks the statistic is N(40, 4), so 16% go on, and all of those stop at 800.
    tau = cell(ONE, Doubling(38.0), 1e12, 1024, "leap")["tau"]
    assert set(tau.ravel()) == {400, 800}
    assert_mean(tau == 800, scipy.stats.norm.cdf(-1))
    found = dg.predict(ONE, Doubling(42.0), 1e12)
    assert (found.tau.item(), found.regret.item()) == (800, 1600) and np.isnan(found.stops_from)


@long
def test_a_walk_that_crosses_before_the_cap_and_comes_back_has_stopped():
    cap, width, runs, rng = 1764, 42.0, 1 << 18, np.random.default_rng(0)
    total, has_crossed = rng.normal(900, 2 * 30, runs), np.zeros(runs, bool)  # None has by 900.
    for tau in range(901, cap):
        total += rng.normal(1, 2, runs)
        has_crossed |= total >= width * tau**0.5
    problem, policy = dg.Problem(dg.Modular([0.5])), Gap(width, float(cap))
    found = cell(problem, policy, 1e12, runs, "leap", checkpoints=1)["stopped_early"]
    assert_mean(found, has_crossed.mean(), has_crossed.std(), runs)


@long
def test_a_boundary_that_comes_near_only_for_a_while_is_not_passed_over():
    class BurnIn(Gap):
        def margin(self, alpha, beta, tau, setting):
            return 0.085 + 0.9 * (114 / tau) ** 4 - jnp.abs(alpha - beta)

    tau, rng = np.arange(1.0, 8001), np.random.default_rng(0)  # Later stops are 7 deviations out.
    gaps = np.abs(rng.normal(size=(2000, tau.size)).cumsum(axis=1)) / tau[None]
    stops = (gaps >= (0.085 + 0.9 * (114 / tau) ** 4)[None]).any(axis=1)
    runs = cell(dg.Problem(TIE.f, dg.Gaussian(0.5)), BurnIn(0.0), 1e15, 1024, "leap")
    assert_mean(runs["stopped_early"], stops.mean(), stops.std(), len(stops))
