import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.hard_cases import ONE, Doubling, Gap
from examples.variants import rule, variant
from support import optimise

import jaxdg as dg
from jaxdg._src.cell.cell import resolve
from jaxdg._src.conformance.check_policy import _check_rule

long = pytest.mark.long


@pytest.mark.filterwarnings("error::UserWarning")
def test_check_policy_asks_a_rule_only_what_a_run_can():
    class Moss(dg.DoubleGreedyPolicy):
        def init_memory(self, setting):
            return jax.random.key(0)

        def margin(self, alpha, beta, tau, setting):
            return jnp.sqrt(jnp.log(setting.horizon / tau) / tau) - jnp.abs(alpha - beta)

    with jax.enable_x64(True):
        _check_rule(resolve(dg.Problem(dg.Modular([0.5, 0.5])), Moss(), 1e4))


class ThinBand(Gap):
    """Stops in a band of gains so thin that the points at which `leap` looks all miss it."""

    def stop(self, alpha, beta, tau, setting):
        return (jnp.abs(alpha - 1.05) < 0.002) & (tau > 500)


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_check_policy_compares_the_engines_at_the_users_own_horizon():
    optimise()
    dg.check_policy(Doubling(38.0), ONE, 1e12)
    with pytest.raises(AssertionError, match=r"leap and batch disagree on tau\[0\]"):
        dg.check_policy(ThinBand(0.0, 5000.0), ONE, 1e12)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (rule(margin=lambda self, a, b, tau, s: jnp.log(a) - tau), "margin gives NaN"),
        (rule(margin=lambda self, a, b, tau, s: 9 - jnp.max(a) * tau), "element by element"),
        (rule(margin=lambda self, a, b, tau, s: tau > 9), "not a boolean"),
        (rule(stop=lambda self, a, b, tau, s: 9 - tau), r"Mine.stop must return bool"),
        (rule(probability=lambda self, a, b, stopped: a), r"p in \[0, 1\]"),
        (rule(loss_width=lambda self, s: jnp.ones(2)), r"Mine.loss_width must return float\[\]"),
        (rule(update_memory=lambda self, m, a, b, tau, s: a), "update_memory must keep the shapes"),
        (
            variant(dg.UniformRandom, ask=lambda self, key, x: dg.Repeat(x > 0, x)),
            "Repeat's rounds",
        ),
        (
            variant(dg.UniformRandom, read_progress=lambda self, key, x: (x, x + 1, x, 0)),
            "read_progress",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_policy_catches_a_fault_in_each_hook(policy, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_policy(policy)


class WrongShape(dg.UniformRandom):
    def ask(self, key, state):
        return jnp.zeros(state.shape)


class Impure(dg.UniformRandom):
    def tell(self, state, mask, reward):
        return state * np.random.random()


@pytest.mark.parametrize(
    ("policy", "cause"),
    [(WrongShape(), r"bool\[3\]"), (Impure(), "not pure")],
)
@pytest.mark.long
def test_check_policy_catches_faults(policy, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_policy(policy)
