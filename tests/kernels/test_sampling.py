import jax
import jax.extend.random
import numpy as np
import pytest
import scipy.stats
from support import LEVEL, all_masks, assert_mean

import jaxdg as dg
from jaxdg._src.kernels.sampling import draw_masks, toss, toss_fairly
from jaxdg._src.xla.streams import Stream


def sets(p, item, n):
    keys = jax.random.split(jax.random.key(0), n)
    return map(np.asarray, jax.jit(jax.vmap(lambda key: dg.sample_sets(key, p, item)))(keys))


@pytest.mark.parametrize("is_one_draw", [False, True])
def test_sampled_sets_have_the_product_law(is_one_draw):
    p = np.random.default_rng(0).uniform(0.3, 0.7, 19)
    p[[3, 17]] = 0, 1
    x, y = sets(p, 19, 200_000)
    if is_one_draw:
        x = y = np.asarray(jax.jit(draw_masks, static_argnums=2)(Stream.from_seed(0), p, len(x)))
    assert (x == y).all() and not x[:, 3].any() and x[:, 17].all()
    for items in ([0, 2, 4, 6, 8, 10, 12, 14], [0, 1, 2, 13, 14, 15, 16, 18]):
        counts = np.bincount(x[:, items] @ (1 << np.arange(8)), minlength=256)
        expected = len(x) * np.where(all_masks(8), p[items], 1 - p[items]).prod(axis=1)
        assert scipy.stats.chisquare(counts, expected).pvalue > LEVEL / 2


@pytest.mark.parametrize("x64", [True, False])
def test_sampling_stops_at_the_item(x64):
    with jax.enable_x64(x64):
        x, y = sets(np.array([0.2, 0.9, 0.5, 0.5]), 2, 4000)
    assert (x[:, :2] == y[:, :2]).all() and not x[:, 2:].any() and y[:, 2:].all()
    assert_mean(x[:, :2], [0.2, 0.9])


@pytest.mark.parametrize("word", [0, 2**31 - 1, 2**31, 2**32 - 1])
def test_a_certain_coin_does_not_care_for_its_word(word, monkeypatch):
    words = np.full(1, word, np.uint32)
    monkeypatch.setattr(Stream, "stored_words", lambda *_: (words, words))
    assert toss(Stream.from_seed(0), np.array([0.0, 1.0])).tolist() == [False, True]


@pytest.mark.parametrize("d", [5, 33, 130])
def test_fair_coins_are_fair_and_no_two_are_alike(d):
    keys = jax.random.split(jax.random.key(0), 4000)
    coins = jax.jit(jax.vmap(lambda key: toss_fairly(Stream.of(key), d)))(keys)
    signs = np.where(coins, 1.0, -1.0)
    first, second = np.triu_indices(d, 1)
    sums = np.r_[signs.sum(axis=0), (signs.T @ signs)[first, second]]
    assert np.abs(sums).max() < scipy.stats.norm.isf(LEVEL / 2 / len(sums)) * len(keys) ** 0.5
