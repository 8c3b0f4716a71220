import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FAMILIES, FORMULAS, LAWS, golden_problem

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


@pytest.mark.parametrize("name", [name for name, case in LAWS.items() if case["horizon"] >= 1e4])
def test_prediction_is_within_two_percent(name):
    case = LAWS[name]
    policy = dg.RGL() if case["policy"] == "rgl" else dg.DGETC(case["delta"])
    run = dg.predict(golden_problem(name), policy, case["horizon"])
    np.testing.assert_allclose(run.tau, case["tau"]["mean"], rtol=0.02)
    np.testing.assert_allclose(run.regret, case["regret"]["mean"], rtol=0.02)


def test_items_stop_early_from_the_predicted_horizon():
    problem = golden_problem("example-4")
    for item, horizon in enumerate(dg.predict(problem, dg.DGETC(), 1e12).stops_from):
        for factor in (0.98, 1.02):
            near = round(factor * float(horizon))
            needed = 4 * dg.confidence_width(4, near, problem.c, 0.5) ** 2
            needed *= dg.hardness(problem.f).local[item]
            assert (needed < dg.tau_max(4, near)) == (factor > 1)


def test_bounds_and_the_averaged_tie_that_breaks_one():
    problem, reference = golden_problem("averaged-tie"), FORMULAS["constants"][0]
    bounds = dg.bounds(problem, [1e6, 100])
    expected = (reference["g"] + reference["gamma"]) ** 2 * np.array([36, 4])
    np.testing.assert_allclose(bounds.tau[0], expected)
    factor = 2 + reference["g"] / np.log(2e6) ** 0.5
    assert bounds.half_regret[0] == pytest.approx(factor * expected.sum())
    assert bounds.condition_holds.tolist() == [True, False]
    run = dg.predict(problem, dg.DGETC(), 1e6)
    assert run.tau[1] > bounds.tau[0, 1] and run.hardness[1] == run.stops_from[1] == np.inf


@pytest.mark.long
def test_probe_raises_simulated_exploration_tenfold():
    def explore(functions):
        problems = [
            dg.Problem(f * (1 / float(f.table().max())), dg.Gaussian(0.1)) for f in functions
        ]
        return dg.summarize(dg.sweep(problems, "dg-etc", 1e14, 64))

    starts = dg.random_functions("directed-cut", 8, 16)
    found = dg.probe(starts, "harder")
    before, after = explore(starts), explore(found.functions)
    assert before["stopped_early"].mean() > 0.5
    assert np.median(after["exploration_mean"] / before["exploration_mean"]) > 10
    for f, total in zip(found.functions, found.hardness.total, strict=True):
        assert f.weights.min() >= 0 and f.table().max() == pytest.approx(1)
        assert dg.hardness(f).total == pytest.approx(total, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("family", ["table", "signed-power", "log-det", "coverage"])
def test_probe_keeps_instances_valid_and_normalised(family):
    start = dg.random_functions("directed-cut" if family == "table" else family, 3, 1)[0]
    start = dg.Table(start.table()) if family == "table" else start
    found = dg.probe(
        start, lambda f: f(jnp.array([True, False, False])) - f.table().sum(), steps=30
    )
    assert found.objective[0] > found.history[0, 0]
    assert dg.find_violation(found.best) is None and found.best.table().min() >= -1e-12
    assert dg.Problem(found.best).c == pytest.approx(1) == dg.Problem(found.starts[0]).c


@pytest.mark.long
def test_order_search_cuts_simulated_exploration():
    f, noise = dg.random_functions("coverage", 8, 1)[0], dg.Gaussian(0.1)
    found = dg.search_order(dg.Problem(f, noise), dg.DGETC(), 1e12)
    problems = [dg.Problem(f, noise, order=order) for order in (np.arange(8), found.order)]
    before, after = dg.summarize(dg.sweep(problems, "dg-etc", 1e12, 256)).to_dict("records")
    assert after["exploration_ci_high"] < before["exploration_ci_low"]
    assert after["exploration_mean"] == pytest.approx(found.after, rel=0.02)
