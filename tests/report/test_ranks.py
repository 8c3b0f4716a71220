"""The rank tests, against every rearrangement and by their level."""

import itertools

import numpy as np
import pytest
import scipy.stats
from examples.results import planted

import jaxdg as dg
from jaxdg._src.report import ranks


def share_as_far(sums, observed, mean):
    return np.mean(np.abs(np.array(sums) - mean) >= abs(observed - mean) - 1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_small_samples_get_the_share_of_all_rearrangements(seed):
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 8, 2)
    x, y = np.split(1.0 * random.integers(0, random.integers(1, 9), n + m), [n])
    rank = scipy.stats.rankdata([*x, *y])
    sums = [sum(own) for own in itertools.combinations(rank, n)]
    chance = np.mean(np.sign(y[:, None] - x) + 1) / 2
    wanted = chance, share_as_far(sums, rank[:n].sum(), n * rank.mean())
    assert ranks.of_runs(x, y, is_paired=False) == pytest.approx(wanted)
    x, y = x[: min(n, m)], y[: min(n, m)]
    signs = np.array(list(itertools.product([-1, 1], repeat=len(x))))
    moves = np.subtract(*np.split(scipy.stats.rankdata([*x, *y]), 2))
    assert ranks.of_runs(x, y, True)[1] == pytest.approx(share_as_far(signs @ moves, sum(moves), 0))
    moves = np.sign(x - y) * (scipy.stats.rankdata(np.abs(x - y)) - np.sum(x == y))
    wanted = np.mean(np.sign(y - x) + 1) / 2, share_as_far(signs @ moves, sum(moves), 0)
    assert ranks.of_instances(x, y) == pytest.approx(wanted)


def test_a_few_unequal_runs_among_many_are_counted_exactly():
    x, y = np.ones(100_000), np.append(np.ones(99_995), 2 + np.arange(5))
    for is_paired in (False, True):  # SciPy's normal law gives 0.025.
        assert ranks.of_runs(x, y, is_paired)[1] == pytest.approx(2 / 2**5, rel=1e-3)


def test_large_samples_agree_with_scipy():
    x, y = np.random.default_rng(0).normal([[0], [0.1]], 1, (2, 3000))
    assert ranks.of_runs(x, y, False)[1] == pytest.approx(
        scipy.stats.mannwhitneyu(x, y).pvalue, 1e-3
    )
    assert ranks.of_instances(x, y)[1] == pytest.approx(scipy.stats.wilcoxon(x, y).pvalue, 1e-3)


@pytest.mark.parametrize("is_paired", [False, True])
@pytest.mark.parametrize(("runs", "unequal"), [(16, 0.1), (200, 0.02), (2000, 0.4)])
def test_equal_laws_with_ties_are_rejected_no_more_than_the_level(runs, unequal, is_paired):
    random = np.random.default_rng(runs)
    samples = (random.random((400, 2, runs)) < unequal) * random.integers(1, 3, (400, 2, runs))
    rejected = sum(ranks.of_runs(x, y, is_paired)[1] < 0.05 for x, y in 1.0 * samples)
    assert scipy.stats.binomtest(rejected, 400, 0.05, alternative="greater").pvalue > 1e-4


def test_compare_answers_where_runs_are_equal_and_takes_rounding_for_a_tie():
    regrets = np.reshape([4.6e4, 9.4e8, 4.6e4 * (1 + 4e-16)], (1, 3, 1, 1)) * np.ones(16)
    far, near = (dg.compare(planted(regrets), "a", other).iloc[0] for other in "bc")
    assert far["flag"] == "all runs equal" and np.isnan(far["p_value"]) and far["chance_less"] == 1
    assert far["rank_p_value"] == pytest.approx(2 / scipy.special.comb(32, 16))
    assert (near["chance_less"], near["rank_p_value"]) == (0.5, 1)


def test_rounding_is_a_tie_at_any_value_and_a_dense_spread_is_none():
    x = np.random.default_rng(0).uniform(1, 1e4, (200, 1, 1, 1)) * np.ones(8)
    data = planted(np.concatenate([x, x * (1 + 1e-13)], axis=1))
    assert set(dg.compare(data, "a", "b")["chance_less"]) == {0.5}
    pooled = dg.compare(data, "a", "b", pool="instance").iloc[0]
    assert (pooled["difference"], pooled["rank_p_value"]) == (0, 1)
    assert ranks.of_runs(*np.split(1e15 + 100 * np.arange(1000), 2), False)[0] == 1
