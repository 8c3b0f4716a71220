import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import FORMULAS, LEVEL, all_masks, assert_mean

import jaxdg as dg
from jaxdg._src.kernels import constants
from jaxdg._src.xla.streams import Stream, threefry


@pytest.mark.parametrize("case", FORMULAS["constants"])
def test_constants_match_the_reference(case):
    setting = [case[name] for name in ("d", "horizon", "c", "sigma", "delta")]
    assert dg.confidence_width(*setting) == pytest.approx(case["g"], rel=1e-12)
    assert constants.estimation_width(*setting) == pytest.approx(case["gamma"], rel=1e-12)
    assert dg.tau_max(*setting[:2]) == pytest.approx(case["tau_max"], rel=1e-12)
    assert constants.rgl_blocks(case["horizon"]) == case["rgl_blocks"]


@pytest.mark.parametrize("case", FORMULAS["smallest_loss"])
def test_smallest_loss_matches_the_reference(case):
    found = dg.smallest_loss(case["alpha"], case["beta"])
    np.testing.assert_allclose(found, [case["p"], case["loss"]], atol=1e-9)


def test_no_p_beats_the_closed_form_anywhere_on_the_plane():
    alpha, beta = np.random.default_rng(0).normal(size=(2, 2000, 1))
    p, least = dg.smallest_loss(alpha, beta)
    assert np.all((p >= 0) & (p <= 1))
    assert np.all(least <= dg.loss(alpha, beta, np.linspace(0, 1, 501)[None]) + 1e-15)


def test_ties_go_to_the_end_point():
    assert dg.smallest_loss(np.array([3.0, 1, 0]), np.array([1.0, 3, 0]))[0].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("alpha", "beta", "tau", "expected"),
    [
        (1, -0.5, 399, (0.5, False)),
        (1, -0.5, 400, (1, True)),
        (0.3, 0.1, 1000, (0.5, False)),
        (0.3, 0.1, 1001, (0.75, True)),
        (-0.1, -0.1, 1001, (1, True)),
        (-0.1, 0.1, 1001, (0, True)),
        (9, 1, 1001, (1, True)),
    ],
)
def test_update_exploration(alpha, beta, tau, expected):
    p, done = dg.update_exploration(alpha, beta, tau, g=10.0, tau_max=1000.5)
    assert (float(p), bool(done)) == pytest.approx(expected)


def test_estimates_are_running_means():
    rewards, state = np.random.default_rng(0).normal(size=(20, 4)), (0.0, 0.0, 0)
    for block in rewards:
        state = dg.estimate_gains(*state, block)
    means = rewards.mean(axis=0)
    np.testing.assert_allclose(state, [means[1] - means[0], means[3] - means[2], 20])


def sets(p, item, n):
    keys = jax.random.split(jax.random.key(0), n)
    return map(np.asarray, jax.jit(jax.vmap(lambda key: dg.sample_sets(key, p, item)))(keys))


def test_sampled_sets_have_the_product_law():
    p = np.random.default_rng(0).uniform(0.3, 0.7, 19)
    p[[3, 17]] = 0, 1
    x, y = sets(p, 19, 200_000)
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


def test_threefry_is_jaxs_own():
    words = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    key = np.array([123456789, 4000000000], np.uint32)
    expected = jax.extend.random.threefry_2x32(key, words.ravel())
    np.testing.assert_array_equal(np.ravel(threefry(*key, *words)), expected)


def test_normals_are_independent_and_normal():
    a, b = jax.jit(Stream.from_seed(1).normal_pair)(jnp.arange(400_000))
    for sample in (a, b, (a + b) / 2**0.5, (a[1:] - b[:-1]) / 2**0.5):
        assert scipy.stats.kstest(np.asarray(sample), "norm").pvalue > LEVEL / 4
    assert_mean(np.stack([a**2, b**4, a * b], axis=1), [1, 3, 0])
