import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.functions import cut


def test_a_cuts_moments_are_the_same_on_any_device():
    rng = np.random.default_rng(0)
    lo, hi = np.nonzero(np.triu(rng.random((9, 9)) < 0.5, 1))
    arguments = cut._Pair(lo, hi, -rng.random(len(lo))), *rng.random((2, 9))
    arguments = jax.tree.map(jnp.asarray, arguments)
    on_cpu, elsewhere = (
        cut._pair_by_pair(*arguments),
        cut._all_pairs_at_once(*arguments),
    )
    np.testing.assert_allclose(on_cpu, elsewhere, atol=1e-14)
