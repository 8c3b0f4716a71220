import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.hard_cases import ONE, Gap
from support import (
    LAWS,
    assert_mean,
    cell,
    golden_problem,
)

import jaxdg as dg

ARC = dg.Problem(dg.Cut([[0, 0.1], [0, 0]], directed=True), dg.Gaussian(1.0))


class Unproved(Gap):
    def margin(self, alpha, beta, tau, setting):
        return super().margin(alpha, beta, tau, setting) + 1e-12 * jnp.sin(tau)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("policy", [Unproved(41.0, 1e6), Gap(4.1, 1e6)], ids=["unproved", "risky"])
def test_predict_has_a_gradient_for_any_margin(policy):
    slope = jax.grad(lambda own: dg.predict(ONE, own, 1e12).regret)(policy).width
    assert slope == pytest.approx(policy.width)  # The regret is 2τ, and τ is (width / 2)².


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_rule_with_no_cap_is_predicted():
    found = dg.predict(ONE, Gap(40.0), 1e12)
    assert (found.tau.item(), found.regret.item()) == pytest.approx((400, 800))


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_block_shows_predict_no_variance():
    class NoFloor(Gap):
        def margin(self, alpha, beta, tau, setting, *, var_alpha):
            return self.width * jnp.sqrt(var_alpha / tau) - jnp.abs(alpha - beta)

    assert dg.predict(dg.Problem(ONE.f, dg.Gaussian(0.05)), NoFloor(600.0), 1e9).tau == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_margin_needs_no_forward_derivative_in_tau():
    root = jax.custom_vjp(jnp.sqrt)
    root.defvjp(lambda x: (jnp.sqrt(x), x), lambda x, slope: (slope / 2 / jnp.sqrt(x),))

    class OwnRoot(Gap):
        def margin(self, alpha, beta, tau, setting):
            return self.width - jnp.abs(alpha - beta) * root(tau)

    def tau(width):
        return dg.predict(ONE, OwnRoot(width), 1e12).tau.sum()

    assert jax.value_and_grad(tau)(600.0) == pytest.approx((300**2, 300), rel=1e-7)
    # It stops where τ·(α - β), of mean 2τ and variance 4τ, reaches 600√τ: √τ is about N(300, 1).
    assert_mean(np.sqrt(cell(ONE, OwnRoot(600.0), 1e12, 512, "leap")["tau"]), 300)


def assert_slope(objective, at):
    both = jax.jit(jax.value_and_grad(objective))
    slope, rise = float(both(at)[1]), float(both(at + 1e-5)[0] - both(at - 1e-5)[0])
    assert slope != 0 and slope == pytest.approx(rise / 2e-5, rel=1e-3)


@pytest.mark.long
def test_the_gradient_past_24_items_counts_the_optimum():
    def regret(k):
        f = dg.Coverage(np.eye(25), k * np.ones(25), np.resize([1.7, 0.4], 25))
        return dg.predict(dg.Problem(f, dg.Gaussian(0.1)), dg.DGETC(), 1e14).regret

    assert_slope(regret, 1.0)


class Margin(dg.DoubleGreedyPolicy):
    def __init__(self, z):
        self.z = z

    def margin(self, alpha, beta, tau, setting, *, var_alpha):
        variance = jnp.where(tau > 1, var_alpha, 1e6)  # One block shows none.
        return self.z * jnp.sqrt(variance) - jnp.abs(alpha - beta) * jnp.sqrt(tau)


class Stop(Margin):
    def stop(self, alpha, beta, tau, setting):
        return jnp.abs(alpha - beta) * jnp.sqrt(tau) > self.z


def test_a_margin_has_a_gradient():
    # The cap is a whole number, so τ must be large for a finite difference to see a slope.
    def objective(k):
        run = dg.predict(
            dg.Problem(dg.Table(jnp.array([0, k])), dg.Gaussian(k**3)), Margin(5000 * k), 1e15
        )
        return jnp.log(run.regret) + jnp.log(run.stops_from[0]) / 10

    assert_slope(objective, 1.3)


def test_what_has_no_gradient_raises():
    def problem(k):
        return dg.Problem(dg.Table(jnp.array([0, k])))

    with pytest.raises(ValueError, match="define margin in place of stop"):
        jax.grad(lambda k: dg.predict(problem(k), Stop(50.0), 1e9).regret)(1.0)

    def regret(k):
        return dg.simulate(jax.random.key(0), problem(k), dg.RGL(), 100, "step").regret

    with pytest.raises(ValueError, match="simulate has no gradient"):
        jax.jvp(regret, (1.0,), (1.0,))
    with pytest.raises(ValueError, match="simulate has no gradient"):
        jax.grad(regret)(1.0)


@pytest.mark.filterwarnings("error")
def test_predict_warns_when_wrong_commits_matter():
    problem = dg.Problem(dg.Modular([1.0]))
    with pytest.warns(UserWarning, match=r"may add about \de\+0[78] .*expected_regret"):
        dg.predict(problem, dg.DGETC(scale=0.15), 1e15)  # The expectation is 7.9e7.
    with pytest.warns(UserWarning, match=r"may add about \de\+09"):
        dg.predict(ARC, dg.RGL(), 1e15)  # It leaves out 3.3e9.
    dg.predict(problem, dg.DGETC(), 1e15)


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
