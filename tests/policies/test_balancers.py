"""The Balancers, and each step of their arguments in docs/balancers.md."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.changes import TABLES
from examples.studies import CUT
from support import FAMILIES, all_masks, assert_mean, assert_same_law, cell

import jaxdg as dg
from jaxdg._src.policies.base import Setting


def test_balancer_matches_a_plain_loop():
    table, rng, horizon = np.asarray(CUT.f.values), np.random.default_rng(0), 200
    p, regret = np.full((4000, 5), 0.5), 0
    for _ in range(horizon):
        sets = (rng.random(p.shape) < p) @ (1 << np.arange(5))
        regret += CUT.optimum - table[sets]
        for i in range(5):
            x = sets & (1 << i) - 1
            y = x | 32 - (1 << i)
            move = (1 - p[:, i]) * (table[x | 1 << i] - table[x]) - p[:, i] * (
                table[y ^ 1 << i] - table[y]
            )
            p[:, i] = np.clip(p[:, i] + move / CUT.c / horizon**0.5, 0, 1)
    runs = cell(CUT, dg.Balancer(), horizon, 1024, "step")
    assert_same_law(np.column_stack([runs["p"], runs["regret"]]), np.column_stack([p, regret]))


def test_a_pickle_of_release_0_3_finds_the_balancer():
    policy = pickle.loads(b"cjaxdg._src.policies.baselines\nBalancer\n)\x81.")
    assert type(policy) is dg.Balancer and policy.name == "balancer"


def gains_along(table, sets):
    """Returns α and β as float[sets, d], for sets that are given as numbers."""
    bits = 1 << np.arange(len(table).bit_length() - 1)[None]
    x = sets[:, None] & bits - 1
    y = x | len(table) - bits
    return table[x | bits] - table[x], table[y ^ bits] - table[y]


def chances(p):
    """Returns the chance of each set, if item i is drawn with chance p[i]."""
    return np.where(all_masks(len(p)), p[None], 1 - p[None]).prod(axis=1)


def random_rounds(d=4):
    """Yields a table, a p, the chance of each set, and the gains along each set."""
    rng = np.random.default_rng(0)
    for family in FAMILIES:
        for f in dg.random_functions(family, d, 3):
            table = np.asarray(f(all_masks(d)))
            for p in rng.random((10, d)).round(1):
                yield table, p[None], chances(p), *gains_along(table, np.arange(1 << d))


def test_the_losses_are_linear_but_for_a_term_that_helps():
    p, (alpha, beta) = np.linspace(0, 1, 100), np.random.default_rng(0).normal(size=(2, 100))
    g, help_ = (1 - p) * alpha - p * beta, (1 - 2 * p) ** 2 * (alpha + beta) / 2
    losses = [2 * (u - p) * g - help_ for u in (3 / 4, 1 / 4)]
    np.testing.assert_allclose(np.maximum(*losses), dg.loss(alpha, beta, p), atol=1e-12)


@pytest.mark.long
def test_a_rounds_half_regret_is_within_its_linear_regrets_against_any_set():
    for table, p, chance, alpha, beta in random_rounds():
        g = chance @ ((1 - p) * alpha - p * beta)
        linear = (np.where(all_masks(4), 3 / 4, 1 / 4) - p) @ g
        assert (table / 2 - chance @ table <= linear + 1e-12).all()


@pytest.mark.long
def test_the_gains_of_a_round_are_small_together():
    for table, p, chance, alpha, beta in random_rounds():
        g, m = (1 - p) * alpha - p * beta, p * abs(alpha) + (1 - p) * abs(beta)
        assert (abs(g) <= 4 * m + (1 - 2 * p) * g + 1e-12).all()
        assert chance @ m.sum(axis=1) <= 4 * table.max() and abs(g).max() <= table.max() + 1e-12


def test_adaptive_steps_have_their_regret_on_any_gains():
    """Each of 64 items gets its own sequence: with a drift, changes of sign, and any scale."""
    rng, policy, rounds = np.random.default_rng(0), dg.Balancer(adaptive=True), np.arange(2000.0)
    turns = np.sign(np.cos(rounds[:, None] / np.geomspace(1, 2000, 64)[None]))
    g = (turns + rng.normal(size=turns.shape) * rng.random((1, 64))) * np.geomspace(1e-6, 1e6, 64)[
        None
    ]

    def play(state, g):
        return policy.tell(state, None, None, gains=(g, -g)), state.p

    _, p = jax.lax.scan(play, policy.init(Setting(64, 1.0, 1.0, 0.0)), g)
    root = np.sqrt(np.cumsum(g**2, axis=0))
    for u, factor in ((3 / 4, 17 / 16), (1 / 4, 17 / 16), (1 / 2, 3 / 4)):
        assert (np.cumsum((u - p) * g, axis=0) <= factor * root).all()


def test_the_bandits_estimate_is_unbiased_and_has_its_mean_square():
    table, p, sigma, d, horizon = TABLES[0], np.array([0.2, 0.7, 0.5, 0.4]), 0.3, 4, 1e4
    v = 1 / 4 + sigma**2
    gamma = d * (v / (16 * horizon)) ** (1 / 3)
    eta, policy = (gamma / (64 * d * v * horizon)) ** 0.5, dg.BanditBalancer()
    state = policy.init(Setting(d, horizon, 1.0, sigma))._replace(p=jnp.asarray(p))

    def play(key, noise):
        mask = policy.ask(key, state)
        reward = dg.Table(table)(mask) + noise
        return (policy.tell(state, mask, reward, key=key).p - p) / eta

    noises = np.random.default_rng(0).normal(0, sigma, 400_000)
    estimates = jax.jit(jax.vmap(play))(jax.random.split(jax.random.key(0), len(noises)), noises)
    alpha, beta = (chances(p) @ x for x in gains_along(table, np.arange(16)))
    assert_mean(estimates, (1 - p) * alpha - p * beta)
    assert (np.mean(estimates**2, axis=0) <= 4 * d * v / gamma).all()
    # The regret of gradient ascent, and the cost of exploring, add up to the bound.
    ascent = d * ((1 / 4) ** 2 / (2 * eta) + eta / 2 * horizon * 4 * d * v / gamma)
    assert ascent == pytest.approx(2 * gamma * horizon)
