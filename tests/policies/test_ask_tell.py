import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from examples.editable import TWO, sweep
from examples.variants import Phased
from support import LEVEL, assert_mean, cell

import jaxdg as dg


class Checking(dg.Policy):
    """Draws a set, and counts the times that `tell` draws the same from its key."""

    def init(self, setting):
        return 0.0

    def ask(self, key, state):
        return jax.random.bernoulli(key, 0.5, (2,))

    def tell(self, state, mask, reward, *, key):
        return state + jnp.all(self.ask(key, state) == mask)

    def read_progress(self, key, state):
        return dg.Progress(jnp.full(2, state), 0.5, False, False)


class CheckingRepeats(Checking):
    def ask(self, key, state):
        return dg.Repeat(super().ask(key, state), 2)

    def tell(self, state, mask, reward, *, key):
        return state + 2 * jnp.all(super().ask(key, state) == mask)


@pytest.mark.parametrize("policy", [Checking(), CheckingRepeats(), dg.Anytime(Checking(), 8)])
def test_tell_gets_the_key_that_ask_had(policy):
    live = dg.Live(policy, 2, 40, 1, 1)
    for _ in range(40):
        live.tell(0.0)
    assert live.progress.tau[0] == sweep(TWO, policy)["tau"].max() == 40


@pytest.mark.parametrize(
    ("noise", "m", "law"),
    [
        (dg.Gaussian(100.0), 1e12, scipy.stats.norm(0.25e12, 1e8)),
        (dg.Bernoulli(), 12.0, scipy.stats.binom(12, 0.25)),
        (dg.Bernoulli(), 1e12, scipy.stats.norm(0.25e12, (1e12 * 3 / 16) ** 0.5)),
        (dg.Uniform(0.1), 100.0, scipy.stats.norm(25, 1)),
    ],
    ids=["normal", "few coins", "many coins", "drawn one by one"],
)
def test_a_repeat_is_told_the_mean_and_costs_one_request(noise, m, law):
    runs = cell(
        dg.Problem(dg.Table([0, 0.25, 0.25, 0.5]), noise, c=1), Phased(m), 1e15, 2048, "step"
    )
    assert np.all(runs["regret"] == 0.25e15)
    assert_mean(runs["tau"], [0.5, 0.5])
    totals = runs["p"][:, 0] * m
    totals = np.round(totals) if m == 12 else totals
    levels = np.unique(law.ppf(np.arange(1, 20) / 20))
    distance = np.abs((totals[:, None] <= levels[None]).mean(axis=0) - law.cdf(levels)).max()
    assert scipy.stats.kstwobign.sf(distance * 2048**0.5) > LEVEL


def test_ask_and_tell_work_without_jit():
    policy, key = dg.DGETC(), jax.random.key(0)
    state = policy.init(dg.Setting(2, 1e6, 1, 0.1))
    for reward in (0.0, 1.0, 0.5, 1.0):
        state = policy.tell(state, policy.ask(key, state), reward)
    assert (state.alpha, state.beta, state.tau.tolist()) == (1, 0.5, [1, 0])
