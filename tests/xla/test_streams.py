import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import scipy.stats
from support import LEVEL, assert_mean

from jaxdg._src.xla.streams import Stream, threefry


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
