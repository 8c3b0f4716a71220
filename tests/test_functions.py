import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import scipy.sparse
from support import FAMILIES, all_masks, assert_mean, python

import jaxdg as dg
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.leap.laws import choose_laws
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.xla.streams import Stream


def chances(x):
    return np.where(all_masks(len(x)), x, 1 - x).prod(axis=1)


def one(family, d, seed=0):
    return dg.random_functions(family, d, 1, seed)[0]


def test_families_compute_their_definitions():
    rng, masks = np.random.default_rng(0), all_masks(5)
    w, costs, xi = rng.random((5, 5)), rng.random(5), rng.uniform(-1, 1, 5)
    kernel, plus, minus = w @ w.T + np.eye(5), xi.clip(0), (-xi).clip(0)
    definitions = [
        (dg.Cut(w, directed=True), lambda s: w[s][:, ~s].sum()),
        (dg.Cut(w + w.T), lambda s: (w + w.T)[s][:, ~s].sum()),
        (
            dg.SignedPower(xi, 0.5),
            lambda s: (plus @ s) ** 0.5 - (minus @ s) ** 2 + minus.sum() ** 2,
        ),
        (dg.Modular(xi), lambda s: xi @ s + minus.sum()),
        (dg.Coverage(w > 0.5, w[0], costs), lambda s: w[0] @ (w > 0.5)[:, s].any(1) + costs @ ~s),
        (dg.FacilityLocation(w, costs), lambda s: (w * s).max(1).sum() + costs @ ~s),
        (dg.ConcaveOverModular(w, 0.3, costs), lambda s: ((w @ s) ** 0.3).sum() + costs @ ~s),
        (dg.LogDet(kernel), lambda s: np.linalg.slogdet(kernel[s][:, s])[1]),
        (2 * dg.Modular(costs) + dg.Cut(w, True), lambda s: 2 * costs @ s + w[s][:, ~s].sum()),
    ]
    for f, definition in definitions:
        expected = [definition(mask) for mask in masks]
        np.testing.assert_allclose(f.table(), expected, atol=1e-12, err_msg=repr(f))
        np.testing.assert_allclose(jax.jit(f.__call__)(masks), expected, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_family_is_submodular_with_an_exact_mean_in_any_order(family):
    rng = np.random.default_rng(1)
    summary = jax.jit(lambda f, x: (f.mean(x), f.upper_bound()))
    for f in dg.random_functions(family, 7, 4):
        table, order, x = np.asarray(f.table()), rng.permutation(7), rng.random(7)
        x[rng.integers(7)] = rng.integers(2)
        assert table.min() >= -1e-12 and dg.find_violation(f) is None
        mean, bound = summary(f, x)
        assert mean == pytest.approx(chances(x) @ table, rel=1e-10)
        assert bound >= table.max() * (1 - 1e-12)
        moved = table[all_masks(7) @ (1 << order)]
        np.testing.assert_allclose(f.reorder(order).table(), moved, atol=1e-12)
        assert f.reorder(order).labels == tuple(map(str, order))
        np.testing.assert_allclose((np.float64(3) * f).table(), 3 * table, atol=1e-12)


@pytest.mark.parametrize("nu", [1.0, 0.8, 0.5, 0.2, 0.05])
def test_the_examples_mean_is_exact_across_scales(nu):
    rng, mean = np.random.default_rng(2), jax.jit(lambda f, x: f.mean(x))
    for _ in range(10):
        f = dg.SignedPower(rng.choice([-1, 1], 10) * 10 ** rng.uniform(-6, 0, 10), nu)
        x, table = rng.random(10) ** 3, np.asarray(f.table())
        assert abs(mean(f, x) - chances(x) @ table) < 1e-10 * table.max()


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


def test_dense_sparse_and_networkx_inputs_agree():
    rng = np.random.default_rng(4)
    w = rng.random((40, 40)) * (rng.random((40, 40)) < 0.1)
    masks, sparse = rng.random((20, 40)) < 0.5, scipy.sparse.coo_matrix(w)
    expected = [w[s][:, ~s].sum() for s in masks]
    graph = networkx.relabel_nodes(networkx.DiGraph(w), lambda k: f"n{k}")
    for f in (dg.Cut(w, True), dg.Cut(sparse, True), dg.Cut(graph)):
        np.testing.assert_allclose(f(masks), expected)
    assert f.labels[3] == "n3"
    frame = networkx.to_pandas_adjacency(graph).iloc[::-1]
    assert dg.Cut(frame, True).labels == f.labels
    np.testing.assert_allclose(dg.Cut(frame, True)(masks), expected)
    for matrix in (w, sparse):
        best = [(w * s).max(axis=1).sum() for s in masks]
        np.testing.assert_allclose(dg.FacilityLocation(matrix)(masks), best)
        covered = [(w[:, s] > 0).any(axis=1).sum() for s in masks]
        np.testing.assert_allclose(dg.Coverage(matrix > 0)(masks), covered)


def test_a_cuts_memory_follows_its_edges():
    ring = scipy.sparse.eye_array(200_000, k=1)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(dg.Cut(ring + ring.T))) < 25 * 200_000


def test_one_full_row_costs_only_its_entries():
    rows = scipy.sparse.vstack([np.ones((1, 20_000)), scipy.sparse.eye_array(20_000)] * 3)
    for f in (dg.Coverage(rows), dg.FacilityLocation(rows), dg.ConcaveOverModular(rows)):
        assert f.numbers_touched() < 4 * rows.nnz
        assert f(np.arange(f.d) == 7) == 6


def test_generators_are_seeded_by_position():
    few, many = (dg.random_functions("cut", 5, n, seed=7) for n in (2, 3))
    np.testing.assert_array_equal(few[1].weights, many[1].weights)
    assert not np.array_equal(many[1].weights, many[2].weights)


def test_a_violation_is_real():
    rng = np.random.default_rng(5)
    convex = dg.FromCallable(lambda mask: mask.sum() ** 2, 30)
    for f in (dg.Table(rng.random(64)), convex):
        mask, i, j, excess = dg.find_violation(f)
        a, b = (np.arange(f.d) == k for k in (i, j))
        assert f(mask | a | b) - f(mask | a) - f(mask | b) + f(mask) == pytest.approx(excess)
        assert excess > 0


def test_untraceable_code_is_sent_to_tabulate():
    def plain(mask):
        return 1.0 if mask[0] else 2.0

    with pytest.raises(TypeError, match="tabulate"):
        dg.Problem(dg.FromCallable(plain, 2))
    assert dg.tabulate(plain, 2).values.tolist() == [2, 1, 2, 1]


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


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dg.Table([0, np.nan]), "NaN"),
        (lambda: dg.Table([0, -1]), "negative"),
        (lambda: dg.Table([0, 1, 2]), "power of two"),
        (lambda: dg.Table(["a", "b"]), "real numbers"),
        (lambda: dg.Table([0, 1])([True, False]), "d = 1"),
        (lambda: dg.SignedPower([2.0], 1), r"\[-1, 1\]"),
        (lambda: dg.SignedPower([1.0], 0), "nu"),
        (lambda: dg.Cut([[0, -1], [-1, 0]]), "not submodular"),
        (lambda: dg.Cut([[0, 1], [2, 0]]), "directed=True"),
        (lambda: dg.Cut(np.ones((2, 3))), "square"),
        (lambda: dg.Cut(scipy.sparse.coo_array((10**9, 10**9))), "limit"),
        (lambda: dg.Coverage([[0.5]]), "only 0 and 1"),
        (lambda: dg.FacilityLocation([[1, 2]], costs=[1]), "2 entries"),
        (lambda: dg.LogDet([[1, 2], [2, 1]]), "positive definite"),
        (lambda: -1 * dg.Modular([1]), "negative"),
        (lambda: dg.Modular([1]) + dg.Modular([1, 2]), "cannot add"),
        (lambda: dg.Modular([1, 2]).reorder([0, 0]), "once"),
        (lambda: dg.tabulate(sum, 25), "limit"),
        (lambda: dg.random_functions("covrage", 3, 1), "Did you mean 'coverage'"),
        (lambda: dg.stack([dg.Modular([1]), dg.Modular([1, 2])]), "same shapes"),
    ],
)
def test_bad_functions_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.long
def test_without_64_bits_nothing_is_rounded_and_no_setting_changes():
    done = python(
        "import jax, jaxdg as dg\n"
        "problem = dg.Problem(dg.SignedPower([0.1, 1e-10], 1.0))\n"
        "assert problem.optimum == 0.1 + 1e-10\n"
        "assert abs(dg.hardness(problem.f).local[0] - 100) < 1e-10\n"
        "slope = jax.grad(lambda x: dg.hardness(dg.Modular(x), 0.01).gap)\n"
        "assert slope(jax.numpy.ones(2))[0] > 0\n"
        "assert dg.predict(problem, dg.DGETC(), 1e15).tau.dtype == 'float64'\n"
        "assert dg.sweep(problem, 'rgl', 1e15, 2)['tau'].max() > 2**32\n"
        "assert not jax.config.jax_enable_x64\n"
        "dg.simulate(jax.random.key(0), problem, dg.DGETC(), 10)"
    )
    assert done.stderr.strip().endswith('jax.config.update("jax_enable_x64", True)'), done.stderr
