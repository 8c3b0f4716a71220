import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdg._src.xla.control import once_if_alike, resumed


@pytest.mark.parametrize("odd_one", [None, 0, 700, 1099])
def test_work_is_shared_only_where_every_lane_is_alike(odd_one):
    x = np.where(np.arange(1100) == odd_one, 3.0, 2.0)
    each = jax.vmap(lambda own: once_if_alike(lambda: {"square": own * own})["square"])
    np.testing.assert_array_equal(jax.jit(each)(x), x**2)
    both = np.stack([np.ones(1100), x])
    np.testing.assert_array_equal(jax.jit(jax.vmap(each))(both), both**2)


def test_a_resumed_state_has_lanes_only_where_they_can_differ():
    def lane(step, saved):
        def go_on(state):
            count, total = state
            return (count + 1, total + step), None

        last, _ = resumed(go_on, (jnp.zeros(()), jnp.zeros(())), saved, jnp.array(True))
        return last

    saved = jnp.full(3, 5.0), jnp.arange(3.0)
    count, total = jax.vmap(lane, out_axes=(None, 0))(jnp.ones(3), saved)
    assert count == 6 and total.tolist() == [1, 2, 3]
