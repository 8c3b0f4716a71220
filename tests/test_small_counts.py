"""`leap` where sums of blocks are far from normal, against plain NumPy and the exact engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_cases
import random_noises
import scipy.stats
from support import (
    LEVEL,
    assert_engines_agree,
    assert_mean,
    assert_same_law,
    cell,
    columns,
    optimise,
    resolved,
)

import jaxdg as dg
from jaxdg._src.conformance.check_policy import difference
from jaxdg._src.engines.leap.coins import Coins
from jaxdg._src.engines.leap.laws.estimated import Multilinear
from jaxdg._src.engines.leap.small_counts import Item
from jaxdg._src.kernels.alias import alias_tables
from jaxdg._src.kernels.binomial import binomial
from jaxdg._src.xla.streams import Stream

long = pytest.mark.long


@pytest.mark.parametrize(
    ("n", "p"), [(0, 0.3), (1, 0.5), (95, 0.5), (97, 0.6), (1e12, 4.7e-11), (1e12, 5e-11)]
)
def test_binomial_inverts_its_law(n, p):
    counts, times = np.unique(
        binomial((np.arange(200_000) + 0.5) / 2e5, float(n), p), return_counts=True
    )
    np.testing.assert_allclose(
        times.cumsum() / 2e5, scipy.stats.binom.cdf(counts, int(n), p), atol=1e-5
    )


def test_alias_tables_hold_the_product_law():
    rng, bits = np.random.default_rng(0), np.arange(256)[:, None] >> np.arange(8) & 1
    ps = rng.choice([0, 1, 0.5, 1e-9, 0.3, *rng.random(3)], (100, 16))
    for p, table in zip(ps, np.asarray(jax.jit(jax.vmap(alias_tables))(ps))[:, 256:], strict=True):
        kept = (table >> 8) / 2**24
        found = (kept + np.bincount(table & 255, 1 - kept, 256)) / 256
        right = np.where(bits, p[None, 8:], 1 - p[None, 8:]).prod(axis=1)
        assert np.abs(found - right).max() < 1e-8 and not found[right == 0].any()


def ratio(a, b):
    a, b = np.maximum(a, 0), np.maximum(b, 0)
    return np.where(b > 0, a / np.maximum(a + b, 1e-300), 1)


@long
@pytest.mark.parametrize(("rate", "horizon"), [(1e-4, 1e5), (3e-9, 1e12)])
def test_rare_successes_are_counted(rate, horizon):
    values, rng = np.array([0.3, 1, 0, 0.7]) * rate, np.random.default_rng(0)
    runs = cell(
        dg.Problem(dg.Table(values), dg.Bernoulli(), c=1.0), dg.DGETC(), horizon, 2048, "leap"
    )
    cap = runs["tau"].max()
    assert np.all(runs["tau"] == cap)

    def wins(chance):
        return rng.binomial(cap, chance, 100_000)

    first = ratio(wins(values[1]) - wins(values[0]), wins(values[2]) - wins(values[3]))
    low, high = (first * values[k + 1] + (1 - first) * values[k] for k in (0, 2))
    second = ratio(wins(high) - wins(low), wins(low) - wins(high))
    assert_same_law(runs["p"], np.column_stack([first, second]))


@long
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_handful_of_blocks_are_real(is_traced):
    problem, scale = dg.Problem(dg.SignedPower([0.9, -0.7, 0.5], 0.8), dg.Bernoulli()), 0.03
    policy, keys = random_cases.Width(scale, 2000.0), jax.random.split(jax.random.key(0), 1024)
    if is_traced:
        optimise()
        run = jax.jit(
            jax.vmap(lambda key, horizon: dg.simulate(key, problem, policy, horizon), (0, None))
        )
        found = run(keys, 30_000.0)
        assert found.engine == "leap"
        leap = np.column_stack([found.tau, found.p, found.regret])
    else:
        leap = columns(cell(problem, policy, 30_000, 2048, "leap"))
    assert np.median(leap[:, :3]) < 10
    assert_same_law(leap, columns(cell(problem, policy, 30_000, 2048, "batch", seed=1)))


@long
def test_a_rare_coin_without_noise_is_counted():
    class Leaning(dg.DoubleGreedyPolicy):
        def probability(self, alpha, beta, stopped, *, item):
            return jnp.where(item == 0, 1 - 1e-8, dg.update_exploration(alpha, beta, 1, 1e9, 1)[0])

    # Adding item 1 gains 1 without item 0, and loses 1e-8 with it.
    table = np.array([0, 1e-8, 1, 0])
    problem = dg.Problem(dg.Table(table), dg.Gaussian(0))
    runs = cell(problem, Leaning(), 1e12, 2048, "leap")
    cap = runs["tau"].max()
    misses = np.random.default_rng(0).binomial(cap, 1e-8, 100_000)
    alpha = misses * (table[2] - table[0]) + (cap - misses) * (table[3] - table[1])
    assert_same_law(runs["p"][:, 1], ratio(alpha, -alpha))
    assert_mean(runs["p"][:, 1], scipy.stats.binom.sf(np.floor(1e-8 * cap), cap, 1e-8))


@long
def test_anytimes_first_epochs_are_real():
    problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), dg.Bernoulli())
    policy = dg.Anytime(dg.DGETC(scale=0.05), 16)
    leap, batch = (
        cell(problem, policy, 1000, 4096, x, seed=k) for k, x in enumerate(["leap", "batch"])
    )
    assert_same_law(columns(leap), columns(batch))


class Negligible(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return jnp.maximum(abs(alpha), abs(beta)) + 3 * 0.3 * (2 / tau) ** 0.5 < 0.05


@pytest.mark.long
def test_a_small_stopping_region_is_not_jumped_over():
    runs = cell(dg.Problem(dg.Table([1, 1]), dg.Gaussian(0.3)), Negligible(), 1e9, 1024, "leap")
    tau = np.arange(1, 5001.0)
    walks = np.random.default_rng(0).normal(0, 0.3 * 2**0.5, (2, 2000, tau.size)).cumsum(2) / tau
    holds = np.abs(walks).max(axis=0) + 3 * 0.3 * (2 / tau) ** 0.5 < 0.05
    assert_same_law(runs["tau"], tau[holds.argmax(axis=1)])


@long
@pytest.mark.parametrize("form", ["margin", "stop", "floor"])
def test_halving_finds_the_first_crossing(form):
    """Halving finds the middle crossing, which uncorrected is late by 0.04 of τ's deviation."""

    def margin(self, alpha, beta, tau, setting):
        return dg.smallest_loss(alpha, beta)[1] * jnp.sqrt(tau) + 1.3

    def stop(self, alpha, beta, tau, setting):
        holds = margin(self, alpha, beta, tau, setting) <= 0
        return holds & (tau >= 50) if form == "floor" else holds

    methods = {"margin": margin} if form == "margin" else {"stop": stop}
    general = type("Rule", (dg.DoubleGreedyPolicy,), methods)()
    walls = type("Rule", (dg.DoubleGreedyPolicy,), {"loss_width": lambda self, setting: 1.3})()
    problem = dg.Problem(dg.Table([0, 0.02]), dg.Gaussian(0.08))
    a, b = (cell(problem, x, 1e12, 1 << 16, "leap", checkpoints=1)["tau"] for x in (general, walls))
    assert_mean(a, b.mean(), b.std(), len(b))
    assert_same_law(a, b)


def test_a_rule_that_holds_only_at_certain_blocks_is_not_leapt_over():
    class Sometimes(dg.DGETC):
        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau % 100 == 0)

    data = dg.sweep(dg.Problem(dg.Table([0, 1])), Sometimes(), 1e6, 8)
    assert data["engine"].item() == "batch" and data["stopped_early"].all()
    assert (data["tau"] % 100 == 0).all()


@long
@pytest.mark.parametrize(("k", "d", "runs"), [(4, 5, 1024), (22, 12, 512), (38, 40, 128)])
def test_auto_agrees_with_an_exact_engine(k, d, runs):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    case = random_cases.case(k, d)
    (auto, engine), (exact, _) = (
        random_cases.columns(case, x, runs, n) for n, x in enumerate(["auto", "batch"])
    )
    assert engine == "leap" and difference(auto, exact).p_value > LEVEL, case.name


@long
def test_cascades_after_a_coin_are_drawn_on_each_blocks_own_prefix():
    f = dg.Influence([[0, 1], [1, 0]], chance=0.5, costs=[0.9, 0.8])
    found, _ = assert_engines_agree(dg.Problem(f, dg.Cascade()), dg.DGETC(), 3e5, seeds=64)
    assert (found["p"][:, 1] == 1).all()  # Its mean gain is over ten standard errors above 0.


@long
def test_a_normal_noise_whose_variance_a_rare_coin_picks_is_not_taken_for_normal():
    class Seldom(dg.DoubleGreedyPolicy):
        def loss_width(self, setting):
            return 0.5

        def probability(self, alpha, beta, stopped, *, item):
            return jnp.where(item == 0, 0.02, alpha > beta)

    problem = dg.Problem(dg.Modular([0.5, 0.2]), random_noises.OneLoudItem(1.0))
    assert_engines_agree(problem, Seldom(), 1e5, seeds=512)


@long
@pytest.mark.parametrize("k", [0, *(pytest.param(k, marks=pytest.mark.longest) for k in (1, 2, 5))])
def test_leap_agrees_with_batch_where_the_noise_sees_the_set(k):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    case = random_noises.case(k)
    (leap, mark), (exact, _) = (
        random_noises.columns(case, x, 128, n) for n, x in enumerate(["leap", "batch"])
    )
    assert not mark and difference(leap, exact).p_value > LEVEL, case.name


def test_a_noise_that_sees_the_set_gets_that_sets_own_value():
    class Mismatch(random_noises.BySize):
        def moments(self, values, c, *, mask):
            return values, 1 + (values - self.f(mask)) ** 2

    f, p, item = dg.Modular(np.ones(3)), jnp.array([0.5, 0.5, 0]), jnp.array(2)
    laws = Multilinear(resolved(dg.Problem(f, Mismatch(f, 1.0))))
    law, _ = jax.jit(laws.block)(None, p, item, Stream.from_seed(0))
    np.testing.assert_allclose(law.noise, 2)


@long
@pytest.mark.parametrize("coins", [0, 2, 7])
def test_pooled_blocks_have_the_law_of_real_ones_where_the_noise_sees_the_set(coins):
    f = dg.Cut(np.triu(np.arange(64.0).reshape(8, 8) % 5), directed=True)
    problem, place = resolved(dg.Problem(f, random_noises.BySize(f, 0.5))), jnp.array(7)
    p = jnp.where(jnp.arange(8) < coins, jnp.linspace(0.1, 0.8, 8), jnp.arange(8) < 7)
    item, size = Item(problem, p, place, True, jnp.array(4.0), None, 0), 3
    law, _ = Multilinear(problem).block(None, p, place, Stream.from_seed(0))
    tails, known = item.tails(law, f.weights.sum()), Coins.none()
    can_pool = item.counted_from(law, known, tails) < tails.noise_blocks
    assert can_pool == (coins <= 6)

    def both(k):
        stream = Stream.from_seed(1).child(k)
        real, _ = item.real(stream.child(0), law, 64 * size)
        pooled = item.counted(stream.child(1), law, known, jnp.full(64, 1.0 * size))
        return real.reshape(2, 64, size).sum(axis=2).T, pooled.T

    if can_pool:
        assert_same_law(*(x.reshape(-1, 2) for x in jax.jit(jax.vmap(both))(jnp.arange(64))))
