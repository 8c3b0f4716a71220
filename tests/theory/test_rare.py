import json

import numpy as np
import pytest
import scipy.stats
from examples.studies import CUT
from support import (
    LEVEL,
    ROOT,
    assert_mean,
    cell,
    optimise,
)

import jaxdg as dg

long = pytest.mark.long
RARE = json.loads((ROOT / "tests/golden/rare.json").read_text())
Z = scipy.stats.norm.isf(LEVEL / 2)


class Larger(dg.DGETC):
    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


@pytest.mark.long
@pytest.mark.parametrize("policy", [dg.DGETC(), dg.RGL()], ids=str)
def test_a_tie_that_costs_nothing_is_no_wrong_commit(policy):
    # Double greedy loses 0.1 a round on the first two items, and the third changes nothing.
    problem = dg.Problem(dg.Table([0, 1, 1.2, 1.1] * 2), dg.Gaussian(0.1))
    found = dg.expected_regret(problem, policy, 1e9, seeds=64)
    assert found.wrong_commits < 1e-6 * found.mean


@pytest.mark.long
def test_wrong_commits_are_what_errors_add_to_the_loss_that_is_there_without_them():
    lossy, weak = np.array([0, 1, 1.2, 1.1]), 0.02
    problem = dg.Problem(dg.Table([*lossy, *(lossy + weak)]), dg.Gaussian(0.1))

    class Hasty(Larger):
        def max_blocks(self, setting):
            return 100.0

        def loss_width(self, setting):
            return 1e3

    # The last item's α - β is 2 · 0.02 on average, with a standard deviation of 2 · 0.1 / √100.
    chance, runs = scipy.stats.norm.sf(2), 16 * 1024
    found = dg.expected_regret(problem, Hasty(), 1e9, seeds=1024)
    error = scipy.stats.norm.isf(LEVEL / 2) * (chance / runs) ** 0.5  # Tilting only lessens it.
    assert found.wrong_commits / (1e9 * weak) == pytest.approx(chance, abs=error)


@long
@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=[pytest.mark.longest] * (x["horizon"] == 1e9)) for x in RARE],
    ids=lambda case: f"{case['horizon']:g}",
)
def test_expected_regret_matches_the_reference(case):
    optimise()
    problem = dg.Problem(dg.Modular(case["weights"]), dg.Gaussian(case["sigma"]))
    found = dg.expected_regret(problem, dg.DGETC(scale=case["scale"]), case["horizon"])
    assert abs(found.mean - case["expected_regret"]) < 0.03 * found.mean + Z * found.se
    assert found.se < 0.05 * found.mean and found.approximate is None
    assert found.wrong_commits == pytest.approx(found.mean, rel=0.01)


@long
def test_expected_regret_counts_a_rare_coin_and_its_intervals_cover():
    optimise()
    m, z = np.ceil((1e15 * np.sqrt(25 / 32 * np.log(1e15))) ** (2 / 3)), np.linspace(0, 9, 90001)
    beta = np.sqrt(2 / m) * z
    q = np.trapezoid(scipy.stats.norm.pdf(z) * beta / (0.1 + beta), z)
    right = 0.1 * ((1 - q) * 5 * m + q * (1e15 - m))
    problem = dg.Problem(dg.Cut([[0, 0.1], [0, 0]], directed=True), dg.Gaussian(1.0))
    found = np.array([dg.expected_regret(problem, dg.RGL(), 1e15, 128, k)[:3] for k in range(100)])
    assert_mean(found[:, 0], right)
    assert_mean(found[:, 2], 0.1 * q * (1e15 - 8 * m))
    covered = np.sum(np.abs(found[:, 0] - right) < 1.96 * found[:, 1])
    assert scipy.stats.binomtest(covered, 100, 0.95).pvalue > LEVEL


@long
@pytest.mark.longest
def test_expected_regret_agrees_with_a_plain_sweep_where_nothing_is_rare():
    optimise()
    for problem, policy in (
        (CUT, dg.DGETC()),
        (dg.Problem(dg.Modular([1.0])), dg.DGETC(scale=0.07)),
    ):
        found, runs = (
            dg.expected_regret(problem, policy, 1e9, 1024),
            cell(problem, policy, 1e9, 1 << 16, "leap"),
        )
        assert abs(found.mean - runs["regret"].mean()) < Z * np.hypot(
            found.se, scipy.stats.sem(runs["regret"])
        )
        assert ("random" in (found.approximate or "")) == (problem is CUT)
