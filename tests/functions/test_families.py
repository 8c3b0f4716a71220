"""Each family computes its definition, from any form of its input."""

import jax
import networkx
import numpy as np
import pytest
import scipy.sparse
from support import FAMILIES, all_masks, python

import jaxdg as dg


def chances(x):
    return np.where(all_masks(len(x)), x, 1 - x).prod(axis=1)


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


def test_untraceable_code_is_sent_to_tabulate():
    def plain(mask):
        return 1.0 if mask[0] else 2.0

    with pytest.raises(TypeError, match="tabulate"):
        dg.Problem(dg.FromCallable(plain, 2))
    assert dg.tabulate(plain, 2).values.tolist() == [2, 1, 2, 1]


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
