import jax
import numpy as np

from jaxdg._src.kernels.alias import alias_tables


def test_alias_tables_hold_the_product_law():
    rng, bits = np.random.default_rng(0), np.arange(256)[:, None] >> np.arange(8) & 1
    ps = rng.choice([0, 1, 0.5, 1e-9, 0.3, *rng.random(3)], (100, 16))
    for p, table in zip(ps, np.asarray(jax.jit(jax.vmap(alias_tables))(ps))[:, 256:], strict=True):
        kept = (table >> 8) / 2**24
        found = (kept + np.bincount(table & 255, 1 - kept, 256)) / 256
        right = np.where(bits, p[None, 8:], 1 - p[None, 8:]).prod(axis=1)
        assert np.abs(found - right).max() < 1e-8 and not found[right == 0].any()
