"""ETCG, MSE3, OG-opaque and the gradient learner, against reference values and plain loops."""

import json

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from support import LEVEL, ROOT, assert_mean, assert_same_law, cell

import jaxdg as dg

GOLDEN = json.loads((ROOT / "tests/golden/limited.json").read_text())
GROUPS = np.repeat(np.arange(4), [6, 6, 6, 2])[None] == np.arange(4)[:, None]
WORTH = np.array([0.1, 0.2, 0.3, 0.4])
COVERS = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 1]], bool)
SMALL = dg.Coverage(COVERS, weights=[1.0, 0.3, 0.8, 0.1], costs=0.05)
C, SIGMA, HORIZON, RUNS = 3.0, 0.2, 600, 1000


class GroupsPay(dg.Noise):
    unbiased = True

    def sample(self, key, values, c, *, mask):
        is_touched = (GROUPS & mask[None]).any(axis=1)
        return (2 * WORTH * jax.random.uniform(key, (4,)) * is_touched).sum() / 4

    def sub_gaussian(self, c):
        return 0.25


@pytest.mark.long
@pytest.mark.parametrize(("name", "horizon"), [(k, int(t)) for k in GOLDEN for t in GOLDEN[k]])
def test_the_weighted_cover_has_the_reference_regret(name, horizon):
    problem = dg.Problem(dg.Coverage(GROUPS, WORTH / 4), GroupsPay(), c=1, max_size=4)
    policy, right = dg.ETCG() if name == "etcg" else dg.MSE3(), GOLDEN[name][str(horizon)]
    regret = cell(problem, policy, horizon, 512, "step")["regret"]
    # Where the reference met no mistake, it has no error, and only bounds their chance.
    if not right["se"]:
        assert np.median(regret) == pytest.approx(right["mean"])
        return
    error = np.hypot(scipy.stats.sem(regret), right["se"])
    assert abs(regret.mean() - right["mean"]) < scipy.stats.norm.isf(LEVEL / 2) * error


def draw_each(rng, weights):
    """Draws an index for each row, in proportion to it."""
    return np.argmax(weights / rng.exponential(size=weights.shape), axis=1)


def plain_mse3(rng, play, d=5, k=2, scale=4):
    logs, rate = np.zeros((RUNS, d)), scale * np.sqrt(np.log(d) / (2 * k * (d + k - 1) * HORIZON))
    for _ in range(HORIZON):
        p = scipy.special.softmax(logs, axis=1)
        times = sum(np.eye(d)[draw_each(rng, p)] for _ in range(k))
        logs += rate * (play(times > 0)[:, None] / C - 1) * times / np.maximum(p, 1e-300)


def plain_og_opaque(rng, play, d=5, k=2):
    weights, runs = np.ones((RUNS, k, d)), np.arange(RUNS)
    gamma = min(0.5, k * (d * np.log(d) / HORIZON) ** (1 / 3))
    epsilon = np.sqrt(k * np.log(d) / (gamma * HORIZON))
    for _ in range(HORIZON):
        explores, slot = rng.random(RUNS) < gamma, rng.integers(k, size=RUNS)
        mask = np.zeros((RUNS, d), bool)
        for j in range(k):
            mask[runs, draw_each(rng, weights[:, j] * ~mask)] |= ~explores | (j < slot)
        tried = draw_each(rng, 1.0 * ~mask)
        mask[runs, tried] |= explores
        factor = np.exp(-epsilon * play(mask) / C * explores)
        weights[runs, slot] *= np.where(np.eye(d)[tried], 1, factor[:, None])


def plain_gradient(rng, play, d=5, scale=0.5):
    z, baseline, variance = np.zeros((RUNS, d)), np.zeros(RUNS), np.zeros(RUNS)
    for t in range(1, HORIZON + 1):
        p, weight = scipy.special.expit(z), max(1 / t, 0.01)
        reward = play(mask := rng.random((RUNS, d)) < p)
        advantage = (reward - baseline) * (t > 1)
        baseline += weight * (reward - baseline)
        variance += weight * (advantage**2 - variance)
        if t > 1:
            z += (
                scale * np.sqrt(d / HORIZON) * (advantage / np.sqrt(variance))[:, None] * (mask - p)
            )


@pytest.mark.long
@pytest.mark.parametrize(
    ("policy", "max_size", "loop"),
    [
        (dg.MSE3(scale=4), 2, plain_mse3),
        (dg.OGOpaque(), 2, plain_og_opaque),
        (dg.GradientBandit(scale=0.5), None, plain_gradient),
    ],
    ids=["mse3", "og-opaque", "gradient"],
)
def test_a_learner_has_the_law_of_a_plain_loop(policy, max_size, loop):
    problem = dg.Problem(SMALL, dg.Gaussian(SIGMA), c=C, max_size=max_size)
    rng, table, gaps = np.random.default_rng(0), np.asarray(SMALL.table()), []

    def play(masks):
        values = table[masks @ (1 << np.arange(5))]
        gaps.append(problem.optimum - values)
        return values + SIGMA * rng.normal(size=RUNS)

    loop(rng, play)
    rounds = [10, 100, HORIZON]
    right = np.cumsum(gaps, axis=0)[np.subtract(rounds, 1)].T
    found = cell(problem, policy, HORIZON, 4 * RUNS, "step", checkpoints=rounds[:-1])["curve"]
    assert_same_law(found, right)
    assert_mean(found, right.mean(axis=0), right.std(axis=0), RUNS)
    dg.check_policy(policy, problem)


@pytest.mark.parametrize(("d", "k"), [(5, 2), (11, 10)])
def test_uniform_plays_each_set_of_the_largest_size_alike(d, k):
    problem = dg.Problem(dg.Modular(np.ones(d)), max_size=k)
    masks = dg.trace(problem, dg.UniformRandom(), 20_000)["mask"].values
    _, counts = np.unique(masks, axis=0, return_counts=True)
    assert (masks.sum(axis=1) == k).all() and len(counts) == scipy.special.comb(d, k)
    assert scipy.stats.chisquare(counts).pvalue > LEVEL


@pytest.mark.parametrize("policy", ["etcg", "mse3", "og-opaque", "uniform"])
def test_one_item_one_round_and_no_reward_give_no_nan(policy):
    problem = dg.Problem(dg.Table([0, 0]), dg.Gaussian(0), max_size=1)
    assert (dg.sweep(problem, policy, [1, 50], 1)["regret"] == 0).all()


def test_etcg_is_retcg_and_costs_the_same_at_any_horizon():
    problem = dg.Problem(SMALL, dg.Gaussian(SIGMA), max_size=2)
    data = dg.sweep(problem, [dg.ETCG(), dg.RETCG(k=2)], [1e4, 1e15], 8, paired=True)
    np.testing.assert_array_equal(*data["curve"].values[0])
    assert data["committed"].all() and data["policy_commits"].all()


def test_the_learners_never_commit_by_design():
    problem = dg.Problem(SMALL, max_size=2)
    assert not dg.sweep(problem, ["mse3", "og-opaque"], 10, 1)["policy_commits"].any()
    assert not dg.sweep(dg.Problem(SMALL), "gradient", 10, 1)["policy_commits"].any()
