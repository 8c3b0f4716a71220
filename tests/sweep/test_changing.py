"""Changing functions in datasets, stores, tables and figures."""

import numpy as np
import pytest
import xarray as xr
from examples.changes import FIRST, switch

import jaxdg as dg

STILL, SWITCH = dg.Problem(FIRST, dg.Gaussian(0.1)), switch(at_rounds=[60])


def sweep(problems, horizons=(100, 300), seeds=8, **options):
    return dg.sweep(problems, dg.UniformRandom(), horizons, seeds, **options)


@pytest.fixture(scope="module")
def both():
    return sweep({"still": STILL, "switch": SWITCH})


def test_the_optimum_belongs_to_the_cell(both):
    np.testing.assert_allclose(both["optimum"], [[1, 1], [0.6, 0.8]])
    excess = (both["dynamic_regret"] - both["regret"]).mean(["policy", "seed"])
    np.testing.assert_allclose(excess, [[0, 0], [40, 60]])
    halves = (both["regret"] - both["half_regret"]).mean(["policy", "seed"])
    np.testing.assert_allclose(halves, [[50, 150], [30, 120]])
    table = dg.summarize(both, ratio=0.5)
    np.testing.assert_allclose(table["dynamic_regret_mean"] - table["regret_mean"], [0, 0, 40, 60])
    np.testing.assert_allclose(table["ratio_regret_mean"], table["half_regret_mean"])


@pytest.mark.parametrize("first", ["still", "switch"])
def test_a_store_grows_by_either_kind_of_instance(both, first, tmp_path):
    problems = {"still": STILL, "switch": SWITCH}
    sweep({first: problems[first]}, [300], 4, out=tmp_path)
    stored = sweep(problems, out=tmp_path)
    for opened in (stored, dg.open_results(tmp_path)):
        opened = opened.sel(instance=both["instance"], horizon=both["horizon"])
        xr.testing.assert_allclose(opened.load(), both)
    with pytest.raises(ValueError, match="at_rounds"):
        sweep({"switch": switch(at_rounds=[61])}, out=tmp_path)


def test_stores_of_both_kinds_merge(both, tmp_path):
    sweep({"still": STILL}, out=tmp_path / "a")
    sweep({"switch": SWITCH}, [100], out=tmp_path / "b")
    sweep({"switch": SWITCH}, [300], out=tmp_path / "c")
    merged = dg.merge([tmp_path / name for name in "abc"], tmp_path / "all")
    xr.testing.assert_allclose(merged.load(), both)


def test_figures_mark_the_changes_and_draw_each_measure(both):
    one = both.sel(instance=["switch"])
    for measure in ("regret", "half_regret", "dynamic_regret"):
        mean, upright = dg.plot.regret_by_round(one, measure=measure).lines
        assert list(upright.get_xdata()) == [60, 60]
        assert mean.get_ydata()[-1] == pytest.approx(one[measure].sel(horizon=300).mean().item())
    rewards, _, optimum = dg.plot.reward_by_round(one).lines
    earned = rewards.get_ydata() @ np.diff(rewards.get_xdata(), prepend=0)
    assert earned == pytest.approx(240 - one["regret"].sel(horizon=300).mean().item())
    np.testing.assert_allclose(optimum.get_ydata(), 1)


def test_a_short_corruption_keeps_its_digits_at_the_longest_horizon():
    f = dg.Changing([dg.Table([100.5, 100.1]), dg.Table([0, 100.1])], at_rounds=[10])
    data = dg.sweep(dg.Problem(f, dg.Gaussian(0)), dg.RETCG(k=1), 1e15, seeds=1)
    assert data["regret"].item() == 0 and data["dynamic_regret"].item() == pytest.approx(4)


def test_an_argument_at_its_default_is_a_parameter_too():
    data = dg.sweep(STILL, [dg.Anytime(dg.UniformRandom(), power=x) for x in (1, 2)], 100, 8)
    assert data["power"].values.tolist() == [1, 2]
