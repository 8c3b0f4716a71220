import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_code
from support import FAMILIES, all_masks, assert_mean

import jaxdg as dg
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.leap.laws import choose_laws
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.xla.streams import Stream


def chances(x):
    return np.where(all_masks(len(x)), x, 1 - x).prod(axis=1)


def one(family, d, seed=0):
    return dg.random_functions(family, d, 1, seed)[0]


@pytest.mark.long
@pytest.mark.parametrize(
    "family",
    [
        "cut",
        "directed-cut",
        "log-det",
        "signed-power",
        "coverage",
        "facility-location",
        "mean alone",
        "bernoulli",
    ],
)
def test_block_laws_match_enumeration(family):
    """Exact laws must match. Estimated second moments must be unbiased, over 256 streams."""
    d, noise = 12, dg.Bernoulli() if family == "bernoulli" else dg.Gaussian(0.3)
    f = one(family if family in FAMILIES else "coverage", d)
    f = dg.FromCallable(f, d, f.mean) if family == "mean alone" else f
    p, problem = np.random.default_rng(3).random(d), Instance.of(dg.Problem(f, noise))
    p[[1, 4, 6]] = 1, 0.02, 0

    def laws(problem, p, stream):
        source = choose_laws(problem, True)

        def step(memo, item):
            own = stream.child(item)
            law, work = source.block(memo, p * (jnp.arange(d) < item), item, own)
            return source.settle(memo, work, item, p[item], own.child(1)), law

        memo, stacked = jax.lax.scan(step, source.start(), jnp.arange(d))
        return source.finish(memo, p, stacked, stream.child(d))

    is_exact = family in ("cut", "directed-cut", "log-det")
    streams = jax.vmap(Stream.from_seed(0).child)(jnp.arange(2 if is_exact else 256))
    found, mean, variance = jax.jit(jax.vmap(laws, (None, None, 0)))(problem, p, streams)
    table, expected = np.asarray(f.table()), []
    for i in range(d):
        x, later = np.arange(1 << i), (1 << d) - (2 << i)
        values = table[np.stack([x, x | 1 << i, x | 1 << i | later, x | later])]
        weights = chances(p[:i])
        centred = values - (values @ weights)[:, None]
        added = np.broadcast_to(noise.moments(values, problem.c)[1], values.shape) @ weights
        law = BlockLaw.of(values @ weights, centred * weights @ centred.T).with_noise(added)
        expected.append(jax.tree.leaves(law))
    expected, got = np.array(expected).T, np.stack(jax.tree.leaves(found), axis=1)
    spread = chances(p) @ (table - chances(p) @ table) ** 2
    np.testing.assert_allclose(mean, chances(p) @ table, rtol=1e-9)
    exact = slice(None if is_exact else 6)
    np.testing.assert_allclose(got[0, exact], expected[exact], atol=1e-9)
    if is_exact:
        np.testing.assert_allclose(variance, spread, rtol=1e-9)
    else:  # One is added, so that moments which are 0 compare to rounding.
        assert_mean(
            np.column_stack([got[:, 6:].reshape(256, -1), variance]) + 1,
            np.append(expected[6:], spread) + 1,
        )


def test_a_fast_path_needs_no_memo_after_a_coin():
    f = 2 * stored_code.Linear(stored_code.WEIGHTS) + dg.Modular(-stored_code.WEIGHTS)
    laws, p = choose_laws(Instance.of(dg.Problem(f)), True), jnp.full(f.d, 0.5)
    law, _ = laws.block(laws.start(), p, jnp.array(0), Stream.from_seed(0))
    assert law.alpha == stored_code.WEIGHTS[0]
