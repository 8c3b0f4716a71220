"""Where `leap` or the theory cannot show an assumption, the result is exact or says so."""

import time
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_rules
import scipy.stats
import xarray as xr
from support import LEVEL, ROOT, assert_mean, assert_same_law, cell, columns, optimise, resolved

import jaxdg as dg
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.cell.noise_tails import tail_scale
from jaxdg._src.cli.main import main
from jaxdg._src.conformance.check_policy import _check_rule
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.laws.variances import with_precise_variances
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.policies.double_greedy import rules_of
from jaxdg._src.sweep import remarks
from jaxdg._src.xla.streams import Stream

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ONE, TIE = dg.Problem(dg.Modular([1.0])), dg.Problem(dg.Table([1, 1]))


class Gap(dg.DoubleGreedyPolicy):
    def __init__(self, width, cap=np.inf):
        self.width, self.cap = width, cap

    def margin(self, alpha, beta, tau, setting):
        return self.width - jnp.abs(alpha - beta) * jnp.sqrt(tau)

    def max_blocks(self, setting):
        return self.cap


class Doubling(Gap):
    fixed_set = True

    def stop(self, alpha, beta, tau, setting):
        is_look = tau == 100 * 2 ** jnp.round(jnp.log2(tau / 100))
        return is_look & (tau >= 100) & super().stop(alpha, beta, tau, setting)


class Bernstein(dg.DGETC):
    def margin(self, alpha, beta, tau, setting, *, var_alpha, var_beta):
        log = jnp.log(4 * setting.d * setting.horizon**2 / self.delta)
        variance, reach = jnp.maximum(var_alpha, var_beta), setting.c + 4 * setting.sigma
        error = jnp.sqrt(2 * variance * log / tau) + 7 / 3 * reach * log / tau
        return dg.smallest_loss(alpha, beta)[1] + 1.5 * self.scale * error


def test_looks_are_met_at_any_horizon():
    # At 400 blocks the statistic is N(40, 4), so 16% go on, and all of those stop at 800.
    tau = cell(ONE, Doubling(38.0), 1e12, 1024, "leap")["tau"]
    assert set(tau.ravel()) == {400, 800}
    assert_mean(tau == 800, scipy.stats.norm.cdf(-1))
    found = dg.predict(ONE, Doubling(42.0), 1e12)
    assert (found.tau.item(), found.regret.item()) == (800, 1600) and np.isnan(found.stops_from)


def test_a_cells_engine_does_not_depend_on_its_neighbours():
    class EveryHundred(dg.DGETC):
        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau % 100 == 0)

    quiet, loud = (dg.Problem(dg.Table([0, 1]), dg.Gaussian(sigma)) for sigma in (1.0, 1e4))
    data = dg.sweep({"loud": loud, "quiet": quiet}, EveryHundred(), 1e5, 2)
    assert (data["engine"] == "batch").all()
    assert (data["tau"].sel(instance="quiet") % 100 == 0).all()


@pytest.fixture
def marked(monkeypatch):
    """The arguments of a sweep whose tie outlasts the single blocks, which are cut to 1,024."""
    monkeypatch.setattr(tolerances, "SINGLE_BLOCKS_AN_ITEM", 1024)
    problems = {"clear": dg.Problem(dg.Table([0, 1])), "tie": TIE}
    return problems, {"looks": Outlasted(38.0, 1e7)}, 1e12


class Outlasted(Doubling):
    """Only tests with `marked` compile it."""


def test_what_was_assumed_is_marked_in_every_report(marked, tmp_path, capsys):
    with pytest.warns(UserWarning, match="'looks' on 'tie'.*approximate.*smooth in τ.*'batch'"):
        data = dg.sweep(*marked, 2, out=tmp_path)
    clear, tie = data["approximate"].values.ravel()
    assert clear == "" and "smooth in τ" in tie
    assert dg.summarize(data)["approximate"].tolist() == ["", tie]
    assert dg.latex_table(data).count("^*") == 2
    assert xr.open_zarr(tmp_path / "results.zarr")["approximate"].values.ravel()[1] == tie
    assert main(["report", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("leap*") == 1 and tie in printed
    assert tie in (tmp_path / "summary.csv").read_text()

    unmarked = data.assign_coords(approximate=xr.full_like(data["approximate"], ""), seed=[2, 3])
    joined = xr.concat([unmarked, data], "seed", coords="different", compat="equals")
    assert dg.summarize(joined)["approximate"].tolist() == ["", tie]
    other = unmarked.assign_coords(policy=["other"], seed=[0, 1])
    both = xr.concat([other, data], "policy", coords="different", compat="equals")
    assert dg.compare(both, "other", "looks")["approximate"].tolist() == ["", tie]


def test_marks_outlive_resuming_damage_and_merging(marked, tmp_path):
    with pytest.warns(UserWarning, match="approximate"):
        in_memory = dg.sweep(*marked, 2)
        dg.sweep(*marked, 2, out=tmp_path / "a")
    dg.sweep({"clear": marked[0]["clear"]}, *marked[1:], range(2, 4), out=tmp_path / "b")
    (tmp_path / "a/results.zarr/approximate/c/0/0/0").unlink()
    with pytest.warns(UserWarning) as heard:
        assert dg.sweep(*marked, 2, out=tmp_path / "a").equals(in_memory)
    assert ["damaged" in str(x.message) for x in heard] == [True, False]  # The second is the mark.
    with pytest.warns(UserWarning, match="unfinished"):
        merged = dg.merge([tmp_path / "b", tmp_path / "a"], tmp_path / "both")
    assert merged["approximate"].equals(in_memory["approximate"])


def test_one_run_and_a_prediction_say_what_they_assumed(marked):
    policy = marked[1]["looks"]
    with pytest.warns(UserWarning, match="this run is approximate"):
        assert dg.simulate(jax.random.key(0), TIE, policy, 1e12).approximate
    assert not dg.simulate(jax.random.key(0), marked[0]["clear"], policy, 1e12).approximate
    with pytest.warns(UserWarning, match="this prediction is approximate.*smooth"):
        dg.predict(TIE, policy, 1e12)


def test_release_0_2s_leaps_with_users_code_are_marked(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/leap-v2.zip").extractall(tmp_path)
    data = dg.open_results(tmp_path)
    assert ["0.2" in text for text in data["approximate"].values.ravel()] == [False, True]
    assert data["policy_approximate"].values[1] == 0.5  # A parameter had that name.


@long
def test_a_walk_that_crosses_before_the_cap_and_comes_back_has_stopped():
    cap, width, runs, rng = 1764, 42.0, 1 << 18, np.random.default_rng(0)
    total, has_crossed = rng.normal(900, 2 * 30, runs), np.zeros(runs, bool)  # None has by 900.
    for tau in range(901, cap):
        total += rng.normal(1, 2, runs)
        has_crossed |= total >= width * tau**0.5
    problem, policy = dg.Problem(dg.Modular([0.5])), Gap(width, float(cap))
    found = cell(problem, policy, 1e12, runs, "leap", checkpoints=1)["stopped_early"]
    assert_mean(found, has_crossed.mean(), has_crossed.std(), runs)


@long
def test_a_gain_that_needs_many_coins_to_miss_is_not_taken_for_normal():
    # Items 0 to 8 share an element with item 10, whose β is never positive.
    covers = np.zeros((19, 11))
    covers[0, [*range(9), 10]] = covers[1:10, 9] = 1
    covers[1:10, :9] = covers[10:, :9] = np.eye(9)
    f = dg.Coverage(covers, np.r_[0.2, np.ones(9), np.zeros(9)], np.r_[np.full(9, 0.28), 0, 0])
    exact = dg.Problem(dg.Table(f.table()), dg.Gaussian(0))
    leap = cell(dg.Problem(f, exact.noise), Gap(1e9, 5000.0), 1e6, 128, "leap")
    assert (leap["p"][:, -1] == 1).all()
    assert_same_law(columns(leap), columns(cell(exact, Gap(1e9, 5000.0), 1e6, 512, "batch", 1)))


class Told(dg.Bernoulli):
    def sub_gaussian(self, c):
        return 0.01 * c


class RareJumps(dg.Noise):
    unbiased = True

    def __init__(self, chance):
        self.chance = chance

    def sample(self, key, values, c):
        return values + (jax.random.uniform(key, values.shape) < self.chance) - self.chance

    def moments(self, values, c):
        return values, self.chance * (1 - self.chance)

    def sub_gaussian(self, c):
        return self.chance**0.5


def test_tails_come_from_the_noise_and_not_from_what_policies_are_told():
    def scale(noise):
        return tail_scale(resolved(dg.Problem(ONE.f, noise)))

    assert scale(Told()) == 0.5 and scale(RareJumps(0.002)) == pytest.approx(0.5, rel=0.01)
    assert scale(RareJumps(1e-9)) > 100  # No sample shows its jumps, which may be of any size.


@long
def test_rare_successes_are_counted_whatever_policies_are_told():
    problem, rng = dg.Problem(dg.Table([3e-5, 1e-4]), Told(), c=1.0), np.random.default_rng(0)
    runs = cell(problem, dg.DGETC(), 1e5, 4096, "leap")
    wins = rng.binomial(runs["tau"].max(), [3e-5, 1e-4, 1e-4, 3e-5], (100_000, 4))
    alpha, beta = wins[:, 1] - wins[:, 0], wins[:, 3] - wins[:, 2]
    assert_same_law(runs["p"], dg.update_exploration(alpha, beta, 1, 1e9, 1)[0])


class WithoutMoments(dg.Noise):
    unbiased = True

    def sample(self, key, values, c):
        return values + 3 * jax.random.normal(key, values.shape)

    def sub_gaussian(self, c):
        return 0.01


@pytest.mark.parametrize(
    ("noise", "reason"),
    [
        (dg.ClippedGaussian(1.0), "shift the mean"),
        (Told(), "above the σ"),
        (WithoutMoments(), "above the σ"),
    ],
)
def test_bounds_warn_where_the_noise_voids_the_proof(noise, reason):
    with pytest.warns(UserWarning, match=f"not proved.*{reason}"):
        dg.bounds(dg.Problem(ONE.f, noise), 1e9, policy=dg.SettledDGETC())
    assert dg.bounds(dg.Problem(ONE.f, dg.Bernoulli()), 1e9).tau > 0


def variances_at_last_item(f, p):
    """Returns its gains' exact variances, the measured ones, and whether those are imprecise."""
    table, sets = np.asarray(f.table()), np.arange(1 << f.d - 1)
    chances = np.where(sets[:, None] >> np.arange(f.d - 1) & 1, p[None], 1 - p[None]).prod(axis=1)
    gains = table[sets + len(sets)] - table[sets]
    mean, problem = chances @ gains, resolved(dg.Problem(f, dg.Gaussian(0)))
    first_guess = BlockLaw((), mean, -mean, 1.0, 1.0, -1.0)
    law, is_imprecise = jax.jit(with_precise_variances)(
        problem, first_guess, np.append(p, 0), f.d - 1, Stream.from_seed(0)
    )
    return chances @ (gains - mean) ** 2, np.array(law.variances), is_imprecise


@long
def test_the_variance_that_a_rule_sees_is_exact_near_or_marked(monkeypatch):
    rng = np.random.default_rng(0)
    p = rng.uniform(0.1, 0.9, 17)
    sparse = dg.Coverage(np.eye(18) + np.eye(18, k=-3) + np.eye(18, k=1))
    exact, found, is_imprecise = variances_at_last_item(sparse, p)
    assert exact > 0 and found == pytest.approx([exact] * 2, rel=1e-9) and not is_imprecise

    dense = dg.ConcaveOverModular(rng.random((2, 18)), 0.5)
    dense = dg.Table(dense.table())  # All its coins matter.
    exact, found, is_imprecise = variances_at_last_item(dense, p)
    assert is_imprecise  # Its table is too large to afford many prefixes.
    monkeypatch.setattr(tolerances, "MOST_NUMBERS_A_RUN", 1 << 60)
    monkeypatch.setattr(tolerances, "MOST_PREFIXES", 1 << 20)
    jax.clear_caches()
    exact, found, is_imprecise = variances_at_last_item(dense, p)
    limit = scipy.stats.norm.isf(LEVEL / 2) * tolerances.VARIANCE_ERROR
    assert found == pytest.approx([exact] * 2, rel=limit) and not is_imprecise


@long
@pytest.mark.parametrize("d", [12, 18])
def test_a_rule_with_variances_gives_what_it_does_on_a_table(d):
    rng = np.random.default_rng(1)
    covers = np.eye(d) + np.eye(d, k=1) + np.eye(d, k=3)
    f, noise = dg.Coverage(covers, rng.uniform(0.8, 1.2, d), 0.9), dg.Gaussian(0.05)

    class Enumerated(dg.Gaussian):  # Without `unbiased`, every prefix is summed over.
        unbiased = False

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "predict leaves out")
        found, exact = (
            dg.predict(dg.Problem(f, x), Bernstein(), 1e12) for x in (noise, Enumerated(0.05))
        )
    assert np.sum(exact.p % 1 > 0) > 3
    np.testing.assert_allclose(found.tau, exact.tau, rtol=1e-6)


@long
def test_a_rule_with_variances_on_rare_clicks_is_exact_and_leaps():
    class Keeping(Bernstein):
        def probability(self, alpha, beta, stopped, *, var_alpha):
            return var_alpha

    problem = dg.Problem(dg.Table([3e-5, 1e-4]), dg.Bernoulli(), c=1.0)
    rng = np.random.default_rng(0)
    runs = cell(problem, Keeping(), 1e9, 1024, "leap")
    n = runs["tau"].max()
    assert (runs["tau"] == n).all() and n > 2e6
    up, down, _ = rng.multinomial(n, [1e-4 * (1 - 3e-5), 3e-5 * (1 - 1e-4), 0], 100_000).T
    assert_same_law(runs["p"], (up + down - (up - down) ** 2 / n) / (n - 1))


@pytest.mark.parametrize(
    ("noise", "policy"),
    [(RareJumps(1e-6), Bernstein()), (dg.Gaussian(1.0), Doubling(38.0))],
    ids=["rare rewards", "looks"],
)
def test_the_warning_of_a_long_sweep_counts_single_blocks(noise, policy):
    with pytest.raises(UserWarning, match="may take up to about"):
        dg.sweep(dg.Problem(TIE.f, noise), policy, 1e9, seeds=500_000, keep=[])


def test_a_sweep_that_is_slower_than_estimated_says_so(monkeypatch):
    monkeypatch.setattr(remarks, "_FIRST_LOOK", 0.01)
    with (
        pytest.warns(UserWarning, match="0 of 9 runs are done") as heard,
        remarks.watching_the_pace(9, expected_seconds=0),
    ):
        for _ in range(1000):
            time.sleep(0 if heard else 0.01)


class Unproved(Gap):
    def margin(self, alpha, beta, tau, setting):
        return super().margin(alpha, beta, tau, setting) + 1e-12 * jnp.sin(tau)


@pytest.mark.parametrize("policy", [Unproved(41.0, 1e6), Gap(4.1, 1e6)], ids=["unproved", "risky"])
def test_predict_has_a_gradient_for_any_margin(policy):
    slope = jax.grad(lambda own: dg.predict(ONE, own, 1e12).regret)(policy).width
    assert slope == pytest.approx(policy.width)  # The regret is 2τ, and τ is (width / 2)².


@long
def test_a_boundary_that_comes_near_only_for_a_while_is_not_passed_over():
    class BurnIn(Gap):
        def margin(self, alpha, beta, tau, setting):
            return 0.085 + 0.9 * (114 / tau) ** 4 - jnp.abs(alpha - beta)

    tau, rng = np.arange(1.0, 8001), np.random.default_rng(0)  # Later stops are 7 deviations out.
    gaps = np.abs(rng.normal(size=(2000, tau.size)).cumsum(axis=1)) / tau[None]
    stops = (gaps >= (0.085 + 0.9 * (114 / tau) ** 4)[None]).any(axis=1)
    runs = cell(dg.Problem(TIE.f, dg.Gaussian(0.5)), BurnIn(0.0), 1e15, 1024, "leap")
    assert_mean(runs["stopped_early"], stops.mean(), stops.std(), len(stops))


def test_a_rule_with_no_cap_is_predicted():
    found = dg.predict(ONE, Gap(40.0), 1e12)
    assert (found.tau.item(), found.regret.item()) == pytest.approx((400, 800))


def test_one_block_shows_predict_no_variance():
    class NoFloor(Gap):
        def margin(self, alpha, beta, tau, setting, *, var_alpha):
            return self.width * jnp.sqrt(var_alpha / tau) - jnp.abs(alpha - beta)

    assert dg.predict(dg.Problem(ONE.f, dg.Gaussian(0.05)), NoFloor(600.0), 1e9).tau == 1


class Decisive(Gap):
    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


class Floored(Decisive):
    def margin(self, alpha, beta, tau, setting):
        return jnp.maximum(super().margin(alpha, beta, tau, setting), 30 - tau)


class OneLook(Decisive):
    def stop(self, alpha, beta, tau, setting):
        return tau == 12


@long
@pytest.mark.parametrize(("policy", "blocks"), [(Floored(0.0), 30), (OneLook(0.0, 200.0), 12)])
def test_wrong_stops_at_a_floor_or_an_early_look_are_counted(policy, blocks):
    optimise()
    found = dg.expected_regret(ONE, policy, 1e15, seeds=512)
    # Both always stop there, when α - β is N(2, 4/τ). A wrong commit loses 1 a round.
    right = 2 * blocks + 1e15 * scipy.stats.norm.sf(blocks**0.5)
    assert abs(found.mean - right) < scipy.stats.norm.isf(LEVEL / 2) * found.se < right


def test_predict_sees_the_risk_of_a_p_that_leaves_1_smoothly():
    class Soft(dg.DoubleGreedyPolicy):
        def max_blocks(self, setting):
            return 50

        def probability(self, alpha, beta, stopped):
            return jax.nn.sigmoid(14 * (alpha - beta))

    with pytest.warns(UserWarning, match=r"may add about \de\+0[23] "):  # It is 1,750.
        dg.predict(ONE, Soft(), 1e12)


def test_check_policy_asks_a_rule_only_what_a_run_can():
    class Moss(dg.DoubleGreedyPolicy):
        def init_memory(self, setting):
            return jax.random.key(0)

        def margin(self, alpha, beta, tau, setting):
            return jnp.sqrt(jnp.log(setting.horizon / tau) / tau) - jnp.abs(alpha - beta)

    with jax.enable_x64(True):
        _check_rule(rules_of(Moss(), as_arrays(dg.Setting(2, 1e4, 1.0, 1.0))))


class TTest(dg.DoubleGreedyPolicy):
    def __init__(self, z):
        self.z = z

    def margin(self, alpha, beta, tau, setting, *, var_alpha, var_beta):
        error = jnp.sqrt((var_alpha + var_beta) / tau)
        return jnp.maximum(self.z * error - jnp.abs(alpha - beta), 10 - tau)

    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


CLICKS = dg.Problem(dg.Table([0.01, 0.05]), dg.Bernoulli(), c=1.0)


@long
@pytest.mark.parametrize(
    ("problem", "policy", "horizon"),
    [(CLICKS, dg.DGETC(scale=0.06), 1e9), (dg.Problem(dg.Modular([0.1])), TTest(7.0), 1e12)],
    ids=["jumps", "a low variance"],
)
def test_predict_sees_wrong_stops_that_normal_tails_miss(problem, policy, horizon):
    with pytest.warns(UserWarning, match="leaves out wrong stops"):
        dg.predict(problem, policy, horizon)


@long
def test_tune_counts_a_t_tests_wrong_stops_and_says_that_it_cannot_confirm_them():
    optimise()
    with pytest.warns(UserWarning, match="cannot confirm.*low sample variance"):
        found = dg.tune(dg.Problem(dg.Modular([0.1])), TTest(10.0), 1e12)
    # At the first test the statistic is a noncentral t.
    lost = 1e11 * scipy.stats.nct.cdf(-found.policy.z, 18, 0.2 / 0.4**0.5)
    assert lost / 3 < found.risk < 0.2 * found.after


@long
def test_tune_on_clicks_is_safe_and_says_that_it_cannot_confirm_that():
    optimise()
    with pytest.warns(UserWarning, match="cannot confirm.*few blocks"):
        found = dg.tune(CLICKS, dg.DGETC(), 1e9)
    runs = cell(CLICKS, found.policy, 1e9, 4096, "leap")
    assert_mean(runs["regret"], found.after - found.risk, runs["regret"].std(), 4096)
    assert found.after < found.before / 5


@long
def test_tune_reports_the_simulated_regret_with_or_without_a_cap():
    class Uncapped(dg.DGETC):
        def max_blocks(self, setting):
            return jnp.inf

    optimise()
    found = dg.tune(ONE, Uncapped(), 1e15)
    right = dg.expected_regret(ONE, dg.DGETC(scale=found.policy.scale), 1e15, seed=1)
    assert abs(found.after - right.mean) < 5 * scipy.stats.norm.isf(LEVEL / 2) * right.se
    assert right.wrong_commits < 0.05 * right.mean and found.after < found.before / 10


@long
@pytest.mark.parametrize("k", [2, 4, 5])
def test_auto_agrees_with_batch_on_random_rules(k):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    name, found = random_rules.compare(k)
    assert found.engine == "leap" and not found.approximate, name
    assert found.difference.p_value > LEVEL, (name, found)


class ThinBand(Gap):
    """Stops in a band of gains so thin that the points at which `leap` looks all miss it."""

    def stop(self, alpha, beta, tau, setting):
        return (jnp.abs(alpha - 1.05) < 0.002) & (tau > 500)


@long
def test_check_policy_compares_the_engines_at_the_users_own_horizon():
    optimise()
    dg.check_policy(Doubling(38.0), ONE, 1e12)
    with pytest.raises(AssertionError, match=r"leap and batch disagree on tau\[0\]"):
        dg.check_policy(ThinBand(0.0, 5000.0), ONE, 1e12)


def test_a_margin_needs_no_forward_derivative_in_tau():
    root = jax.custom_vjp(jnp.sqrt)
    root.defvjp(lambda x: (jnp.sqrt(x), x), lambda x, slope: (slope / 2 / jnp.sqrt(x),))

    class OwnRoot(Gap):
        def margin(self, alpha, beta, tau, setting):
            return self.width - jnp.abs(alpha - beta) * root(tau)

    def tau(width):
        return dg.predict(ONE, OwnRoot(width), 1e12).tau.sum()

    assert jax.value_and_grad(tau)(600.0) == pytest.approx((300**2, 300), rel=1e-7)
    # It stops where τ·(α - β), of mean 2τ and variance 4τ, reaches 600√τ: √τ is about N(300, 1).
    assert_mean(np.sqrt(cell(ONE, OwnRoot(600.0), 1e12, 512, "leap")["tau"]), 300)


@long
def test_tune_says_when_its_search_is_blind_to_the_risk(monkeypatch):
    def blind(*_):
        return lambda points: (np.maximum(points[:, 0], 0.05), np.zeros(len(points)))

    monkeypatch.setattr("jaxdg._src.theory.tune._predictor", blind)
    with pytest.warns(UserWarning, match="underestimated the regret"):
        found = dg.tune(ONE, dg.DGETC(), 1e15)
    assert (found.policy.scale, found.after) == (1, found.before)
