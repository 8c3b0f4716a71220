import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_mean,
    assert_same_law,
    cell,
)

import jaxdg as dg

long = pytest.mark.long


class Negligible(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return jnp.maximum(abs(alpha), abs(beta)) + 3 * 0.3 * (2 / tau) ** 0.5 < 0.05


@pytest.mark.long
def test_a_small_stopping_region_is_not_jumped_over():
    runs = cell(dg.Problem(dg.Table([1, 1]), dg.Gaussian(0.3)), Negligible(), 1e9, 1024, "leap")
    tau = np.arange(1, 5001.0)
    walks = np.random.default_rng(0).normal(0, 0.3 * 2**0.5, (2, 2000, tau.size)).cumsum(2) / tau
    holds = np.abs(walks).max(axis=0) + 3 * 0.3 * (2 / tau) ** 0.5 < 0.05
    assert_same_law(runs["tau"], tau[holds.argmax(axis=1)])


@long
@pytest.mark.parametrize("form", ["margin", "stop", "floor"])
def test_halving_finds_the_first_crossing(form):
    """Halving finds the middle crossing, which uncorrected is late by 0.04 of τ's deviation."""

    def margin(self, alpha, beta, tau, setting):
        return dg.smallest_loss(alpha, beta)[1] * jnp.sqrt(tau) + 1.3

    def stop(self, alpha, beta, tau, setting):
        holds = margin(self, alpha, beta, tau, setting) <= 0
        return holds & (tau >= 50) if form == "floor" else holds

    methods = {"margin": margin} if form == "margin" else {"stop": stop}
    general = type("Rule", (dg.DoubleGreedyPolicy,), methods)()
    walls = type("Rule", (dg.DoubleGreedyPolicy,), {"loss_width": lambda self, setting: 1.3})()
    problem = dg.Problem(dg.Table([0, 0.02]), dg.Gaussian(0.08))
    a, b = (cell(problem, x, 1e12, 1 << 16, "leap", checkpoints=1)["tau"] for x in (general, walls))
    assert_mean(a, b.mean(), b.std(), len(b))
    assert_same_law(a, b)


def test_a_rule_that_holds_only_at_certain_blocks_is_not_leapt_over():
    class Sometimes(dg.DGETC):
        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau % 100 == 0)

    data = dg.sweep(dg.Problem(dg.Table([0, 1])), Sometimes(), 1e6, 8)
    assert data["engine"].item() == "batch" and data["stopped_early"].all()
    assert (data["tau"] % 100 == 0).all()


@long
def test_a_rule_that_asks_which_test_ended_the_item_finds_that_one_did():
    class TwoSided(dg.DoubleGreedyPolicy):
        def margin(self, alpha, beta, tau, setting):
            return 30 / jnp.sqrt(tau) - abs(alpha - beta)

        def probability(self, alpha, beta, stopped, *, tau):
            return 1.0 * (alpha - beta >= 30 / jnp.sqrt(tau))

    problem = dg.Problem(dg.Modular([0.1, 0.01, 0.3]), dg.Gaussian(0.5))
    assert (cell(problem, TwoSided(), 1e12, 256, "leap")["p"] == 1).all()
