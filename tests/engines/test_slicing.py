"""How a run is cut into slices changes none of its numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from examples.changes import switch
from support import golden_problem

import jaxdg as dg
from jaxdg._src.engines.interface import Pause
from jaxdg._src.engines.slicing import Slicer
from jaxdg._src.xla.slices import SliceSize

COINS = golden_problem("averaged-tie")
LIMITED = dg.Problem(dg.Modular([0.1, 0.8, 0.3]), dg.Uniform(0.3), max_size=2)
LONG = pytest.mark.long


class KeepsAKey(dg.Policy):
    """Its state has a random key, and a count that starts as an int and becomes a float."""

    def init(self, setting, *, key):
        return key, 0, jnp.zeros(setting.d)

    def ask(self, key, state):
        own, count, scores = state
        return (
            scores + jax.random.normal(jax.random.fold_in(own, jnp.int32(count)), scores.shape) > 0
        )

    def tell(self, state, mask, reward):
        own, count, scores = state
        return own, count + 0.5, scores + (reward - 0.5) * mask / 100


@pytest.mark.parametrize(
    ("problem", "policy", "horizon", "engine", "work"),
    [
        (COINS, dg.GradientBandit(), 300, "step", 1e-6),
        pytest.param(COINS, KeepsAKey(), 300, "step", 1e-6, marks=LONG),
        (LIMITED, dg.ETCG(), 1e6, "step", 1e-5),
        (COINS, dg.DGETC(), 2e5 + 3, "batch", 1e-4),
        (dg.Problem(dg.Modular([1.0, -0.2]), dg.Gaussian(0.5)), dg.DGETC(), 1e12, "batch", 1e-4),
        pytest.param(
            COINS,
            [dg.Anytime(dg.RGL(), first) for first in (1000, 1700, 9000)],
            3e4,
            "batch",
            1e-9,
            marks=LONG,
        ),
        pytest.param(switch(every=7), dg.GradientBandit(), 300, "step", 1e-6, marks=LONG),
        pytest.param(
            switch(dg.Uniform(0.3), every=701), dg.RETCG(2), 1e6, "step", 1e-5, marks=LONG
        ),
    ],
    ids=[
        *("rounds", "keys", "within a request", "blocks and the commit", "totals", "epochs"),
        *("rounds across changes", "a request across changes"),
    ],
)
def test_small_slices_give_the_same_runs(problem, policy, horizon, engine, work, slices_of, calls):
    slices_of(np.inf)
    seeds = 1 if isinstance(policy, list) else 3
    whole = dg.sweep(problem, policy, horizon, seeds, engine=engine, shard_size=3)
    assert len(calls) == 1
    slices_of(work)
    sliced = dg.sweep(problem, policy, horizon, seeds, engine=engine, shard_size=3)
    assert len(calls) > 10
    xr.testing.assert_equal(sliced, whole)


def test_simulate_in_slices_is_simulate_under_jit(slices_of):
    slices_of(1e-6)
    key, policy = jax.random.key(0), dg.GradientBandit()
    whole = jax.jit(lambda key: dg.simulate(key, COINS, policy, 300))(key)
    np.testing.assert_allclose(dg.simulate(key, COINS, policy, 300).curve, whole.curve, rtol=1e-12)


@pytest.mark.filterwarnings("error::UserWarning")
def test_simulate_warns_from_its_pace(slices_of):
    slices_of(1e-6, lambda lanes: 2.0)
    with pytest.raises(UserWarning, match=r"pace so far.* days: engine 'step'"):
        dg.simulate(jax.random.key(0), COINS, dg.GradientBandit(), 1e9)


def test_setting_a_slice_up_is_not_taken_for_the_pace():
    class DearToSetUp:
        def timed(self, part):
            return (None, Pause([], 0.0, 0.0, True)), 3 + float(part.work)

    slicer = Slicer()
    slicer._size = SliceSize(1e-4, setups_a_slice=4)
    first, *_, last = (slicer.play(DearToSetUp(), (), [])[-1] for _ in range(20))
    assert first == 0 and last == pytest.approx(9, rel=0.1)
