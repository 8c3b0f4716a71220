"""The numbers that a policy reports of its own: on each engine, in memory and in stores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxdg as dg

PROBLEM = dg.Problem(dg.Modular([1.0, -0.5, 0.3]), dg.Gaussian(0.2))
SWITCH = dg.Problem(dg.Changing([PROBLEM.f, dg.Modular([1.0, -0.4, 0.2])], at_rounds=[30]))
NAMES = ["total"]


class Counting(dg.DoubleGreedyPolicy):
    """Plays ten blocks an item, and counts the items that it has finished."""

    def max_blocks(self, setting):
        return 10

    def init_memory(self, setting):
        return 0.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return memory + 1

    def read_quantities(self, state):
        rounds = 4 * self.read_progress(jax.random.key(0), state).tau.sum()
        return {"remembered": state.memory, "finished": state.item, "explored": rounds}


class Peeking(Counting):
    def read_quantities(self, state):
        return {"phase": state.phase}


class Earning(dg.Policy):
    """Plays the first item, and adds up its rewards."""

    def init(self, setting):
        return jnp.arange(setting.d) == 0, 0.0

    def ask(self, key, state):
        return state[0]

    def tell(self, state, mask, reward):
        return state[0], state[1] + reward

    def read_quantities(self, state):
        return dict.fromkeys(NAMES, state[1])


@pytest.mark.parametrize(
    ("problem", "engine"),
    [
        (PROBLEM, "step"),
        (PROBLEM, "batch"),
        (PROBLEM, "leap"),
        pytest.param(SWITCH, "leap", marks=pytest.mark.long),
    ],
)
def test_a_rule_reports_the_same_on_every_engine(problem, engine):
    data = dg.sweep(problem, Counting(), [62, 200], 4, engine=engine).isel(instance=0, policy=0)
    for name, wanted in {"remembered": [1, 3], "finished": [1, 3], "explored": [60, 120]}.items():
        np.testing.assert_array_equal(data[name].T, [wanted] * 4)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["step", "batch", "leap"])
def test_anytime_reports_its_last_epoch(engine):
    with jax.enable_x64(True):
        run = dg.simulate(jax.random.key(0), PROBLEM, dg.Anytime(Counting(), 200), 262, engine)
    assert run.quantities == {"remembered": 1, "finished": 1, "explored": 60}


def test_a_rule_that_reads_its_last_rounds_is_played_round_by_round():
    with pytest.warns(UserWarning, match="must be played round by round"):
        data = dg.sweep(PROBLEM, Peeking(), 62, 4)
    assert data["engine"].item() == "step" and (data["phase"] == 2).all()
    with pytest.raises(ValueError, match="keeps no single rounds"):
        dg.sweep(PROBLEM, Peeking(), 62, 4, engine="leap")


def test_quantities_are_stored_resumed_and_merged(tmp_path):
    def run(policies, seeds, out=None):
        return dg.sweep(PROBLEM, policies, 62, seeds, out=out and tmp_path / out)

    whole = run([dg.UniformRandom(), Earning()], 8)
    assert whole["total"][0, 0].isnull().all()
    assert np.abs(whole["total"][0, 1] - 62 * 1.5).max() < 6 * 0.2 * 62**0.5
    earlier = run(dg.UniformRandom(), 4, "grown")
    run(Earning(), 4, "grown")
    run(dg.UniformRandom(), 8, "a"), run(Earning(), 8, "b")
    grown = run([dg.UniformRandom(), Earning()], 8, "grown")
    merged = dg.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "both")
    for data in (grown, merged, xr.open_zarr(tmp_path / "both/results.zarr", chunks=None)):
        np.testing.assert_allclose(data["total"], whole["total"], rtol=1e-12)
    np.testing.assert_allclose(earlier["regret"], whole["regret"][:, :1, :, :4])
    (tmp_path / "grown/results.zarr/total/c/0/1/0/0").unlink()
    with pytest.raises(ValueError, match="total/c/0/1/0/0 is missing"):
        dg.open_results(tmp_path / "grown")


def test_a_store_refuses_a_quantity_that_was_renamed(tmp_path, monkeypatch):
    dg.sweep(PROBLEM, Earning(), 62, 4, out=tmp_path)
    monkeypatch.setitem(globals(), "NAMES", ["earned"])
    with pytest.raises(ValueError, match="has changed"):
        dg.sweep(PROBLEM, Earning(), 62, 8, out=tmp_path)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["regret"], "jaxdg's own 'regret'"),
        (["C"], "jaxdg's own 'c'"),
        (["scale"], "the parameter 'scale'"),
        (["gap", "Gap"], "ignores case"),
        (["../x"], "must start with a letter"),
        ([f"x{k}" for k in range(101)], "past the limit of 100"),
        ([1], "must return a dict"),
    ],
)
def test_names_that_cannot_be_stored_are_refused(names, cause, monkeypatch):
    monkeypatch.setitem(globals(), "NAMES", names)
    with pytest.raises(ValueError, match=cause):
        dg.sweep(PROBLEM, [Earning(), dg.DGETC()], 62, 4)
