"""Settled DG-ETC follows its formulas, and each step of the argument in docs/settled.md."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import (
    LEVEL,
    assert_mean,
    cell,
)

import jaxdg as dg

long = pytest.mark.long


def test_settled_follows_its_formulas():
    setting, log = dg.Setting(3, 1e9, 2.0, 0.5), np.log(4 * 3 * 1e18 / 0.1)
    policy = dg.SettledDGETC(0.1)
    assert policy.margin(1.0, -0.5, 4.0, setting) == pytest.approx(-1 + 1.5 * log**0.5)
    assert policy.max_blocks(setting) == pytest.approx((0.75e9 * 0.5 * log**0.5 / 2) ** (2 / 3))
    assert policy.max_blocks(dg.Setting(3, 1e9, 0.0, 0.0)) == 1
    assert policy.probability(0.9, 0.2, False) == 1 and policy.name == "settled-dg-etc(delta=0.1)"


class FirstError(dg.SettledDGETC):
    """Stops once an estimate of the gains (1, -1) errs by over ε, which is 2/3 of g/√τ."""

    def stop(self, alpha, beta, tau, setting):
        error = jnp.maximum(abs(alpha - 1), abs(beta + 1))
        return error > self.loss_width(setting) / 1.5 / jnp.sqrt(tau)

    def max_blocks(self, setting):
        return jnp.inf


def test_settled_step_1_estimates_stay_within_epsilon():
    horizon, runs = 8, 100_000  # So short that the chance δ/T of failing can be seen.
    found = cell(dg.Problem(dg.Table([0, 1])), FirstError(), horizon, runs, "step")
    failures = found["stopped_early"].sum()
    assert scipy.stats.binom.sf(failures - 1, runs, 1 / horizon) > LEVEL
    # In the first block, each of two gains errs by over ε with a chance of 2Φ(-√(2L)).
    first = 1 - (1 - 2 * scipy.stats.norm.sf(np.sqrt(2 * np.log(4 * horizon**2)))) ** 2
    assert_mean(found["tau"] == 1, first)


def test_settled_steps_2_and_3_the_loss_moves_by_three_halves_and_is_below_the_gap():
    rng = np.random.default_rng(0)
    (alpha, beta), moves, p = (
        rng.normal(size=(2, 10**5)),
        rng.choice([-1, 1], (2, 10**5)),
        rng.random(10**5),
    )
    change = np.abs(
        dg.loss(alpha + 0.1 * moves[0], beta + 0.1 * moves[1], p) - dg.loss(alpha, beta, p)
    )
    assert 0.149 < change.max() <= 0.15
    alpha, beta = alpha[alpha + beta > 0], beta[alpha + beta > 0]
    a, b = alpha.clip(0), beta.clip(0)
    assert np.all(dg.smallest_loss(alpha, beta)[1] <= -((a - b) ** 2) / (a + b) / 2 + 1e-12)


def test_settled_steps_4_to_6_hold_in_runs():
    problems = [dg.Problem(f, dg.Gaussian(0.3)) for f in dg.random_functions("directed-cut", 5, 3)]
    for problem in problems:
        runs, bounds = (
            cell(problem, dg.SettledDGETC(), 1e9, 2048, "leap"),
            dg.bounds(problem, 1e9, policy=dg.SettledDGETC()),
        )
        table, sets = np.asarray(problem.f.table()), runs["p"].astype(int) @ (1 << np.arange(5))
        assert np.all(runs["tau"] <= np.asarray(bounds.tau)[None]) and runs["stopped_early"].any()
        losses = 0  # Of the coins as they fell, at each run's true gains.
        for i in range(5):
            x = sets & (1 << i) - 1
            y = x | 32 - (1 << i)
            alpha, beta, takes = (
                table[x | 1 << i] - table[x],
                table[y ^ 1 << i] - table[y],
                runs["p"][:, i],
            )
            lost = (1 - takes) * alpha if table.argmax() >> i & 1 else takes * beta
            loss = lost - (takes * alpha + (1 - takes) * beta) / 2
            allowed = 2 * bounds.g / np.sqrt(bounds.tau_max) * ~runs["stopped_early"][:, i]
            assert np.mean(loss - allowed) <= scipy.stats.norm.isf(LEVEL / 15) * scipy.stats.sem(
                loss
            )
            losses += loss
        assert np.all(table.max() - 2 * table[sets] <= losses + 1e-12)
        explored = runs["half_regret"] - 1e9 * (table.max() / 2 - table[sets])
        assert np.all(explored <= 4 * problem.c * runs["tau"].sum(axis=1))
        assert runs["half_regret"].mean() <= bounds.half_regret


@long
@pytest.mark.parametrize("d", [5, 40])
def test_predict_covers_settled(d):
    weights = np.random.default_rng(0).random((d, d)) ** 8
    problem = dg.Problem(dg.Cut(weights, directed=True), dg.Gaussian(0.3))
    runs, found = (
        cell(problem, dg.SettledDGETC(), 1e13, 4096, "leap"),
        dg.predict(problem, dg.SettledDGETC(), 1e13),
    )
    assert_mean(runs["regret"], found.regret, runs["regret"].std(), 256 if d > 16 else np.inf)
