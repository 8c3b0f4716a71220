import jax
import numpy as np
import pytest

from jaxdg._src.xla.control import once_if_alike


@pytest.mark.parametrize("odd_one", [None, 0, 700, 1099])
def test_work_is_shared_only_where_every_lane_is_alike(odd_one):
    x = np.where(np.arange(1100) == odd_one, 3.0, 2.0)
    each = jax.vmap(lambda own: once_if_alike(lambda: {"square": own * own})["square"])
    np.testing.assert_array_equal(jax.jit(each)(x), x**2)
    both = np.stack([np.ones(1100), x])
    np.testing.assert_array_equal(jax.jit(jax.vmap(each))(both), both**2)
