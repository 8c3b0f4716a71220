import jax
import numpy as np
import pytest

from jaxdg._src.functions.worlds import weigh_worlds


def reached_and_its_bits(d, share):
    """Returns the nodes reached in 64 worlds, as uint32[2, d] and as bool[64, d]."""
    bits = np.random.default_rng(d).random((2, 32, d)) < share
    words = (bits << np.arange(32)[None, :, None]).sum(axis=1).astype(np.uint32)
    return words, bits.reshape(64, d)


# With every node reached, each field of a word holds as much as it ever can.
@pytest.mark.parametrize(("d", "share"), [(1, 0.5), (15, 0.5), (225, 0.3), (534, 1), (4100, 1)])
def test_each_world_weighs_the_nodes_that_it_reaches(d, share):
    reached, bits = reached_and_its_bits(d, share)
    weights = np.array([np.full(d, 0.75), np.r_[np.ones(d - 1), 2]])
    for own in weights:
        np.testing.assert_array_equal(jax.jit(weigh_worlds)(reached, own), bits @ own)


def test_lanes_of_equal_and_of_unequal_weights_share_a_batch():
    (reached, bits), weights = reached_and_its_bits(20, 0.5), np.array([np.ones(20), np.arange(20)])
    found = jax.jit(jax.vmap(weigh_worlds, (None, 0)))(reached, weights)
    np.testing.assert_array_equal(found, weights @ bits.T)


def test_each_node_has_its_own_slope_where_all_weigh_the_same():
    reached, bits = reached_and_its_bits(20, 0.5)
    slopes = jax.jit(jax.jacrev(weigh_worlds, 1))(reached, np.ones(20))
    np.testing.assert_array_equal(slopes, bits)
