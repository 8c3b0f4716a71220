import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FAMILIES, FORMULAS, golden_problem

import jaxdg as dg


@pytest.mark.parametrize("name", FORMULAS["local_hardness"])
def test_hardness_matches_the_reference(name):
    case = FORMULAS["local_hardness"][name]
    f, expected = dg.Table(case["values"]), np.array(case["local"], float)
    h = dg.hardness(f)
    np.testing.assert_allclose(h.local, expected, rtol=1e-9)
    np.testing.assert_allclose([h.total, h.gap], [expected.sum(), expected.sum() ** -0.5])
    for i, x in enumerate(np.asarray(h.prefix)):
        own, later = np.arange(f.d) == i, np.arange(f.d) > i
        assert h.alpha[i] == pytest.approx(f(x | own) - f(x))
        assert h.beta[i] == pytest.approx(f(x | later) - f(x | own | later))


def test_zones_follow_the_papers_table():
    for zone, (a, b) in enumerate([(-1, 2), (0.5, 2), (1, 2), (2, 0.5), (2, -1)], 1):
        assert dg.hardness(dg.Table([3, 3 + a, 3 + b, 3])).zone[0] == zone


@pytest.mark.parametrize("family", ["signed-power", "modular"])
def test_closed_forms_match_enumeration(family):
    for f in dg.random_functions(family, 7, 10):
        closed, counted = dg.hardness(f), dg.hardness(dg.Table(f.table()))
        assert (closed.method, counted.method) == ("closed form", "enumeration")
        np.testing.assert_allclose(closed.local, counted.local, rtol=1e-9)


def test_the_search_is_a_labelled_lower_bound_that_finds_the_corners():
    f = dg.random_functions("signed-power", 26, 1)[0]
    searched, exact = dg.hardness(dg.FromCallable(f, 26)), dg.hardness(f)
    assert searched.method == "searched lower bound"
    np.testing.assert_allclose(searched.local, exact.local, rtol=1e-8)


def test_smooth_hardness_tends_to_the_exact_one():
    f = golden_problem("directed-cut-5").f
    exact = dg.hardness(f).local_gap
    for t in (1e-2, 1e-4, 1e-6):
        # A gain of 0 is softened to t·log 2, which moves the gap by three times that.
        assert 0 < np.abs(dg.hardness(f, t).local_gap - exact).max() < 3 * t


def assert_gradient_matches_differences(objective, f):
    leaves, layout = jax.tree.flatten(f)
    rng = np.random.default_rng(0)
    # Relative steps, which keep zero parameters at zero.
    moves = [
        x * rng.normal(size=np.shape(x)) * np.issubdtype(np.result_type(x), float) for x in leaves
    ]

    @jax.jit
    @jax.value_and_grad
    def along(t):
        moved = [x + t * move if np.any(move) else x for x, move in zip(leaves, moves, strict=True)]
        return objective(layout.unflatten(moved))

    slope = float(along(0.0)[1])
    assert slope != 0
    assert slope == pytest.approx(float(along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.long
def test_gradients_match_finite_differences(family):
    def both(f):
        run = dg.predict(dg.Problem(f, dg.Gaussian(0.1)), dg.DGETC(), 1e12)
        return jnp.log(dg.hardness(f, 0.01).gap * run.regret * run.tau.sum())

    assert_gradient_matches_differences(both, dg.random_functions(family, 4, 1)[0])


@pytest.mark.long
def test_gradients_are_finite_at_ties_and_zero_gains():
    def everything(f):
        smooth, problem = dg.hardness(f, 0.01), dg.Problem(f, dg.Gaussian(0.1))
        runs = [dg.predict(problem, policy, 1e9) for policy in (dg.DGETC(), dg.RGL())]
        return (
            smooth.gap + smooth.total + dg.hardness(f).gap + sum(x.regret + x.p.sum() for x in runs)
        )

    tables = np.array(
        [[0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 1, 0], [0, 1, 1, 0.5], [0, 0, 1, 1]], float
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda v: everything(dg.Table(v)))))(
        tables
    )
    assert np.isfinite(values).all() and np.isfinite(slopes).all()
    example = jax.jit(jax.grad(lambda xi: dg.hardness(dg.SignedPower(xi, 0.5), 0.01).gap))
    assert np.isfinite(example(jnp.array([0.0, 0.5, -0.5]))).all()
