import jax
import numpy as np
import pytest
from support import FAMILIES, assert_mean

import jaxdg as dg


@pytest.mark.parametrize("family", FAMILIES)
def test_offline_double_greedy_keeps_its_guarantees(family):
    functions = dg.stack(dg.random_functions(family, 8, 20))
    keys = jax.random.split(jax.random.key(0), 256)

    def found(f):
        runs = jax.vmap(lambda key: dg.double_greedy(f, key).value)(keys)
        return runs, dg.double_greedy(f), f.table()

    random, deterministic, tables = jax.device_get(jax.jit(jax.vmap(found))(functions))
    best = tables.max(axis=1)
    assert np.all(random.mean(axis=1) >= best / 2) and np.all(deterministic.value >= best / 3)
    # Coin flips would reach those shares too, so each run is also held to Algorithm 1 itself.
    laws = [double_greedy_law(table) for table in tables]
    for table, mask in zip(tables, deterministic.mask, strict=True):
        assert double_greedy_law(table, is_random=False)[mask @ (1 << np.arange(8))] == 1
    means, squares = (np.sum(laws * tables**k, axis=1) for k in (1, 2))
    assert_mean(random.T, means, np.sqrt(np.maximum(squares - means**2, 0)), np.inf)


def double_greedy_law(table, is_random=True):
    """The chance of each final set, by following every branch of Algorithm 1."""
    law = np.ones(1)
    for i in range(len(table).bit_length() - 1):
        x = np.arange(1 << i)
        y = x | len(table) - (1 << i)
        alpha, beta = table[x | 1 << i] - table[x], table[y ^ 1 << i] - table[y]
        a, b = np.maximum(alpha, 0), np.maximum(beta, 0)
        p = (
            np.where(b > 0, a / np.maximum(a + b, 1e-300), 1)
            if is_random
            else alpha >= beta - 1e-12
        )
        law = np.concatenate([law * (1 - p), law * p])
    return law


def test_double_greedy_draws_with_the_papers_probability():
    keys, f = jax.random.split(jax.random.key(0), 4000), dg.Table([0, 1, 1, 0.5])
    assert_mean(jax.vmap(lambda key: dg.double_greedy(f, key).mask)(keys), [2 / 3, 1 / 3])
