"""Settled DG-ETC, the baselines, expected regret, comparisons, parameters, figures and traces."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from support import (
    LEVEL,
    ROOT,
    assert_mean,
    assert_same_law,
    cell,
    golden_problem,
    optimise,
    public_instance,
)

import jaxdg as dg
from jaxdg._src.kernels.constants import etcg_repeats

long = pytest.mark.long
EXAMPLE, CUT = golden_problem("example-4"), golden_problem("directed-cut-5")
RARE = json.loads((ROOT / "tests/golden/rare.json").read_text())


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


def test_retcg_is_greedy_with_the_published_repeats():
    assert (etcg_repeats(20, 5, 500_000), etcg_repeats(30, 6, 500_000)) == (182, 124)
    problem = dg.Problem(dg.Table([0.3, 0, 0.5, 0.9]), dg.Gaussian(0))
    for horizon in (1000, 1e15):
        runs, m = (
            cell(problem, dg.RETCG(), horizon, 3000, "step"),
            etcg_repeats(2, np.arange(3), horizon),
        )
        k = runs["p"].sum(axis=1).astype(int)
        right = np.array([0.6 * horizon, 1.3 * m[1] + 0.4 * (horizon - 2 * m[1]), 1.3 * m[2]])
        np.testing.assert_allclose(runs["regret"], right[k])
        assert_mean(k[:, None] == np.arange(3)[None], [1 / 3] * 3)
    with pytest.raises(ValueError, match="k = 3 of d = 2"):
        dg.sweep(problem, dg.RETCG(3), 100)


def test_anytime_redraws_and_cuts_requests_at_each_epoch():
    problem = dg.Problem(dg.Table([1, 0]), dg.Gaussian(0))
    runs = cell(problem, dg.Anytime(dg.RETCG(), 1000), 7000, 2048, "step")
    assert set(runs["regret"]) == set(range(0, 8000, 1000))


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
    with pytest.raises(ValueError, match="full information"):
        dg.Live(dg.Balancer(), 2, 10, 1, 1)


Z = scipy.stats.norm.isf(LEVEL / 2)


@long
@pytest.mark.parametrize("case", RARE, ids=lambda case: f"{case['horizon']:g}")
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


def test_pairing_keeps_each_law_and_cuts_the_variance():
    policies = {"a": dg.DGETC(), "b": dg.DGETC(scale=1.01)}
    paired, apart = (dg.sweep(EXAMPLE, policies, 1e9, 2048, paired=x) for x in (True, False))
    assert_same_law(*(x["tau"].values[0, :, 0].transpose(1, 0, 2) for x in (paired, apart)))
    tight, loose = (dg.compare(x, "a", "b").iloc[0] for x in (paired, apart))
    assert tight["paired"] and not loose["paired"] and tight["se"] < loose["se"] / 3
    for data, row, test in ((paired, tight, scipy.stats.ttest_rel), (apart, loose, welch)):
        right = test(*data["regret"].values[0, :, 0])
        found = row[["p_value", "ci_low", "ci_high"]].astype(float)
        np.testing.assert_allclose(found, [right.pvalue, *right.confidence_interval()], rtol=1e-6)
    with pytest.raises(ValueError, match="unknown policy 'c'"):
        dg.compare(paired, "a", "c")


def welch(x, y):
    return scipy.stats.ttest_ind(x, y, equal_var=False)


class Mirrored(dg.DGETC):
    """DG-ETC with the gains' roles swapped, which on one item has the same law from other draws."""

    def stop(self, alpha, beta, tau, setting):
        return super().stop(-beta, -alpha, tau, setting)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.long
def test_p_values_are_uniform_with_no_true_difference(paired):
    policies = {"a": dg.DGETC(), "b": Mirrored()}
    data = dg.sweep(dg.Problem(dg.Table([0, 1])), policies, 1e12, 400 * 32, paired=paired, keep=[])
    parts = (data.isel(seed=slice(k, k + 32)) for k in range(0, 400 * 32, 32))
    values = np.array([dg.compare(part, "a", "b")["p_value"].item() for part in parts])
    assert scipy.stats.kstest(values, "uniform", nan_policy="omit").pvalue > LEVEL
    assert np.isnan(values).mean() < 0.02


@pytest.fixture(scope="module")
def study():
    problems = dg.grid(
        lambda sigma, gap: dg.Problem(dg.Table([0, gap]), dg.Gaussian(sigma)),
        sigma=[0.1, 1],
        gap=[1, 2],
    )
    policies = [dg.DGETC(), dg.DGETC(0.5, 2.0), dg.RGL()]
    return dg.sweep(problems, policies, [1e9, 1e12], 24, checkpoints=[100, 1e10])


def test_parameters_are_coordinates_and_columns(study):
    one = study.sel(sigma=0.1).sel(gap=2).sel(scale=2)
    assert (one["instance"].item(), one["policy"].item()) == (
        "sigma=0.1 gap=2",
        "dg-etc(delta=0.5, scale=2.0)",
    )
    row = dg.summarize(one).iloc[0]
    assert row[["sigma", "gap", "d", "delta", "scale"]].tolist() == [0.1, 2, 1, 0.5, 2]
    assert study["rounds"].values.tolist() == [[100, 10**9, 10**9], [100, 10**10, 10**12]]


def test_figures_show_the_right_numbers(study):
    def lines(draw, data, **options):
        ax = draw(data, Figure().subplots(), **options)
        ax.figure.draw_without_rendering()
        return {line.get_label(): line.get_xydata() for line in ax.lines}

    means = study["regret"].mean("seed")
    drawn = lines(dg.plot.regret_by_parameter, study, parameter="sigma")
    np.testing.assert_allclose(drawn["gap=2.0 · dg-etc"].T, [[0.1, 1], means[1::2, 0, 1]])
    one = study.isel(instance=[0])
    drawn = lines(dg.plot.regret_by_parameter, one, parameter="scale")
    np.testing.assert_allclose(drawn["dg-etc"].T, [[1, 2], means[0, :2, 1]])
    drawn = lines(dg.plot.regret_by_horizon, one, over="log T", guides="T^(2/3)")
    np.testing.assert_allclose(drawn["rgl"][:, 1], means[0, 2] / np.log([1e9, 1e12]))
    np.testing.assert_allclose(drawn["∝ T^(2/3)"][-1], drawn["rgl"][-1])
    assert lines(dg.plot.reward_by_round, one)["dg-etc"][[0, -1], 1].tolist() == [0.5, 1]
    drawn = lines(dg.plot.regret_distribution, one).values()
    for points, runs in zip(drawn, one["regret"].values[0, :, 1], strict=True):
        assert points[[0, -1]].tolist() == [[runs.min(), 0], [runs.max(), 1]]


def test_a_trace_shows_the_estimates_of_its_own_rewards():
    problem = dg.Problem(EXAMPLE.f, EXAMPLE.noise, order=[2, 0, 1, 3])
    found = dg.trace(problem, dg.DGETC(scale=0.1), 1e9, 4000)
    np.testing.assert_allclose(found["value"], EXAMPLE.f(found["mask"].values))
    first = found.isel(round=(found["exploring"] == 2).values)
    rewards, ends = first["reward"].values.reshape(-1, 4), first.isel(round=slice(3, None, 4))
    np.testing.assert_allclose(
        ends["alpha"], np.cumsum(rewards[:, 1] - rewards[:, 0]) / ends["tau"]
    )
    assert (ends["margin"][:-1] > 0).all() and ends["margin"][-1] <= 0
    assert dg.plot.walk(found, Figure().subplots()).lines[0].get_xdata()[-1] == len(rewards)


@long
def test_tuning_stays_out_of_the_scales_where_wrong_commits_dominate():
    found = dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e15)
    # At 0.15 the expectation is 7.9e7. A wrong stop at τ = 1 takes (2g + 1) / √2 deviations.
    g = found.policy.scale * dg.confidence_width(1, 1e15, 1, 1)
    assert found.after < found.before / 10
    assert 1e15 * scipy.stats.norm.sf((2 * g + 1) / 2**0.5) < 0.05 * found.after


def explored(f):
    problem = dg.Problem(f * (1 / float(f.upper_bound())), dg.Gaussian(0.1))
    return dg.summarize(dg.sweep(problem, "dg-etc", 1e14, 64))["exploration_mean"].item()


@long
def test_probing_past_24_items_cuts_simulated_exploration():
    optimise()
    arcs = np.triu(np.random.default_rng(0).random((60, 60)) < 0.5)
    found = dg.probe(start := dg.Cut(arcs, directed=True), "easier")
    assert (
        found.hardness.method == "searched lower bound" and np.isfinite(found.path_hardness).all()
    )
    assert explored(found.best) < explored(start) / 100


@long
def test_probing_a_public_graph():
    start = dg.load(public_instance("g05_60.0"), directed=True)
    optimise()
    assert explored(dg.probe(start, "easier").best) < explored(start) / 100
