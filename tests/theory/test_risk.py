import jax
import jax.numpy as jnp
import pytest
import scipy.stats
from examples.hard_cases import CLICKS, ONE, Gap, TTest
from support import LEVEL, optimise

import jaxdg as dg

long = pytest.mark.long


class Decisive(Gap):
    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


class Floored(Decisive):
    def margin(self, alpha, beta, tau, setting):
        return jnp.maximum(super().margin(alpha, beta, tau, setting), 30 - tau)


class OneLook(Decisive):
    def stop(self, alpha, beta, tau, setting):
        return tau == 12


@pytest.mark.filterwarnings("error::UserWarning")
@long
@pytest.mark.parametrize(("policy", "blocks"), [(Floored(0.0), 30), (OneLook(0.0, 200.0), 12)])
def test_wrong_stops_at_a_floor_or_an_early_look_are_counted(policy, blocks):
    optimise()
    found = dg.expected_regret(ONE, policy, 1e15, seeds=512)
    # Both always stop there, when α - β is N(2, 4/τ). A wrong commit loses 1 a round.
    right = 2 * blocks + 1e15 * scipy.stats.norm.sf(blocks**0.5)
    assert abs(found.mean - right) < scipy.stats.norm.isf(LEVEL / 2) * found.se < right


@pytest.mark.filterwarnings("error::UserWarning")
def test_predict_sees_the_risk_of_a_p_that_leaves_1_smoothly():
    class Soft(dg.DoubleGreedyPolicy):
        def max_blocks(self, setting):
            return 50

        def probability(self, alpha, beta, stopped):
            return jax.nn.sigmoid(14 * (alpha - beta))

    with pytest.warns(UserWarning, match=r"may add about \de\+0[23] "):  # It is 1,750.
        dg.predict(ONE, Soft(), 1e12)


@pytest.mark.filterwarnings("error::UserWarning")
@long
@pytest.mark.parametrize(
    ("problem", "policy", "horizon"),
    [(CLICKS, dg.DGETC(scale=0.06), 1e9), (dg.Problem(dg.Modular([0.1])), TTest(7.0), 1e12)],
    ids=["jumps", "a low variance"],
)
def test_predict_sees_wrong_stops_that_normal_tails_miss(problem, policy, horizon):
    with pytest.warns(UserWarning, match="leaves out wrong stops"):
        dg.predict(problem, policy, horizon)


class Larger(dg.DGETC):
    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


@pytest.mark.filterwarnings("error")
def test_a_tie_is_no_risk():
    # One edge is cut whichever side its first end takes.
    assert dg.predict(dg.Problem(dg.Table([0, 1, 1, 0])), Larger(), 1e15).regret < 1e11


def test_predict_warns_where_errors_settle_a_tie_that_has_a_coin():
    # A sweep loses 3.9e8 and not 5e8, as the second end is cut for sure once the first is settled.
    with pytest.warns(UserWarning, match="to its regret of 5e"):
        dg.predict(dg.Problem(dg.Cut([[0, 1], [1, 0]])), dg.DGETC(scale=0.1), 1e9)
