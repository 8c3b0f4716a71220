import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from jaxdg._src.xla.vectorised import folded, sigmoid


@pytest.mark.parametrize("count", [1, 7, 8, 9, 71, 600])
def test_a_fold_takes_each_term_once(count):
    terms = np.random.default_rng(count).integers(1 << 40, size=(3, count, 2))
    found = jax.jit(lambda x: folded(jnp.add, x, axis=-2))(terms)
    np.testing.assert_array_equal(found, terms.sum(axis=1))


def test_the_sigmoid_is_right_in_both_tails():
    z = np.r_[np.linspace(-700, 700, 100_001), np.linspace(-2, 2, 10_001)]
    np.testing.assert_allclose(jax.jit(sigmoid)(z), scipy.special.expit(z), rtol=1e-13)


def test_the_sigmoid_is_a_chance_at_any_number():
    low, lowest, middle, *high, unknown = jax.jit(sigmoid)(
        np.array([-1e300, -np.inf, 0, 1e300, np.inf, np.nan])
    ).tolist()
    assert 0 <= low == lowest < 1e-300 and middle == 0.5 and high == [1, 1] and np.isnan(unknown)
