"""`leap` where sums of blocks are far from normal, against NumPy and the exact engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_cases
import random_noises
import scipy.stats
from support import (
    assert_engines_agree,
    assert_mean,
    assert_same_law,
    cell,
    columns,
    optimise,
    resolved,
)

import jaxdg as dg
from jaxdg._src.engines.leap.coins import Coins
from jaxdg._src.engines.leap.laws.estimated import Multilinear
from jaxdg._src.engines.leap.small_counts import Item
from jaxdg._src.xla.streams import Stream

long = pytest.mark.long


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
