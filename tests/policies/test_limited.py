"""ETCG, MSE3, OG-opaque and the gradient learner, against reference values and plain loops."""

import json

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from plain_learners import HORIZON, LEARNERS, RUNS, SIGMA, SMALL, C, curves
from support import LEVEL, ROOT, assert_mean, assert_same_law, cell

import jaxdg as dg
from jaxdg._src.policies.registry import make_policy

GOLDEN = json.loads((ROOT / "tests/golden/limited.json").read_text())
GROUPS = np.repeat(np.arange(4), [6, 6, 6, 2])[None] == np.arange(4)[:, None]
WORTH = np.array([0.1, 0.2, 0.3, 0.4])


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


@pytest.mark.long
@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_has_the_law_of_a_plain_loop(name):
    _, options, max_size = LEARNERS[name]
    policy = make_policy(name, **options)
    problem = dg.Problem(SMALL, dg.Gaussian(SIGMA), c=C, max_size=max_size)
    rounds = [10, 100, HORIZON]
    right = curves(name)[np.subtract(rounds, 1)].T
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


@pytest.mark.parametrize("limit", [{"max_size": 1}, {"constraint": dg.Knapsack(1.0, budget=1)}])
def test_etcg_gives_a_tie_to_the_first_item_that_it_meets(limit):
    def chosen(order):
        problem = dg.Problem(dg.Modular([0.5, 1.0, 1.0]), dg.Gaussian(0), order=order, **limit)
        return dg.sweep(problem, dg.ETCG(), 1e6, seeds=1)["p"].values.argmax()

    assert chosen([0, 1, 2]) == 1 and chosen([2, 1, 0]) == 2
