import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_engines_agree, golden_problem

import jaxdg as dg

long = pytest.mark.long


class Remembering(dg.DoubleGreedyPolicy):
    """Uses the item, both variances, and the blocks that the earlier items took."""

    def init_memory(self, setting):
        return 0.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return memory + tau

    def margin(self, alpha, beta, tau, setting, *, item, memory, var_alpha, var_beta):
        return 20 + 5 * item + memory / 2 + 300 * (var_alpha + var_beta) - tau


def test_a_rule_gets_the_item_the_variances_and_its_memory_everywhere():
    problem, rng = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0.5)), np.random.default_rng(0)
    np.testing.assert_allclose(dg.predict(problem, Remembering(), 1e6).tau, [320, 485])
    live, gains, taus = dg.Live(Remembering(), 2, 1e6, 2, 0.5), [], []
    while not live.progress.committed:
        rewards = rng.normal(0, 0.5, 4)
        for reward in rewards:
            live.tell(reward)
        gains.append(rewards[1::2] - rewards[::2])
        spread = np.var(gains, axis=0, ddof=1).sum() if len(gains) > 1 else 0
        if len(gains) >= 20 + 5 * len(taus) + sum(taus) / 2 + 300 * spread:
            taus, gains = [*taus, len(gains)], []
    assert live.progress.tau.tolist() == taus


@long
def test_such_a_rule_agrees_on_all_engines():
    problem = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(1.0))
    assert_engines_agree(problem, Remembering(), 20_000, 1024)
    assert_engines_agree(problem, Remembering(), 20_000, 256, ("batch", "step"))


class Separated(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return jnp.abs(alpha - beta) * jnp.sqrt(tau) > 12 * setting.c


class Abrupt(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return tau == 1001


@pytest.mark.long
def test_a_users_stopping_rule_gets_the_fast_engines():
    dg.check_policy(Separated())
    problem = golden_problem("example-4")
    data = dg.sweep(problem, Separated(), 1e15, 64)
    assert data["engine"].item() == "leap" and data["stopped_early"].all()
    predicted = dg.predict(problem, Separated(), 1e15).tau
    np.testing.assert_allclose(data["tau"].mean("seed").squeeze(), predicted, rtol=0.02)


@pytest.mark.long
def test_a_rule_that_holds_at_one_block_alone_passes_its_check():
    dg.check_policy(Abrupt())
    assert (dg.sweep(golden_problem("example-4"), Abrupt(), 1e15, 4)["tau"] == 1001).all()
