import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdg._src.kernels.subsets import draw_by_weight


@pytest.mark.parametrize("d", [3, 32, 70, 1100])
def test_a_draw_by_weight_never_takes_an_item_of_no_weight(d):
    rng = np.random.default_rng(0)
    weights = rng.random(d) * (np.arange(d) % 3 == 1)
    uniforms = np.r_[0, 1 - 2.0**-52, 1, (np.arange(9000) + 0.5) / 9000]  # Rounding can act as a 1.
    drawn, p = jax.device_get(jax.jit(draw_by_weight)(jnp.asarray(weights), jnp.asarray(uniforms)))
    assert (drawn < d).all() and (weights[drawn] > 0).all()
    np.testing.assert_allclose(p, weights[drawn] / weights.sum(), rtol=1e-14)
    shares = np.bincount(drawn[-9000:], minlength=d)
    assert np.abs(shares - 9000 * weights / weights.sum()).max() <= 1
