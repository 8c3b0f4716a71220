"""Reports count each run once, however a dataset was selected, masked or joined."""

import warnings

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from examples.results import FEW_OUTCOMES, sweep, with_regrets
from matplotlib.figure import Figure

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_summary(changed, expected, row=0):
    got, right = dg.summarize(changed).iloc[row], dg.summarize(expected).iloc[0]
    names = ["runs", "committed", "stopped_early", "regret_mean", "regret_se", "exploration_mean"]
    np.testing.assert_allclose(got[names].astype(float), right[names].astype(float))


def test_masked_joined_and_repeated_runs_count_rightly(data):
    few = data.isel(seed=slice(200))
    assert_summary(data.where(data["seed"] < 200), few)
    assert_summary(xr.concat([data, few], "seed"), data)
    other = data.assign_coords(instance=["b"])
    assert_summary(xr.concat([other, few], "instance", join="outer"), few, row=1)
    with pytest.raises(ValueError, match="gained the dimension 'item'"):
        dg.summarize(data.where(data["tau"] > 0))


@pytest.mark.parametrize("options", [{}, {"coords": "minimal", "compat": "override"}])
def test_equal_results_from_other_root_seeds_are_no_repeats(data, options):
    parts = [data, sweep(1), sweep(2)]
    row = dg.summarize(xr.concat([*parts, data], "seed", **options)).iloc[0]
    assert row["runs"] == row["seeds"] == 3 * 256
    assert row["regret_mean"] == pytest.approx(np.mean([x["regret"] for x in parts]))


def test_runs_that_the_record_cannot_tell_apart_all_count(data):
    unrecorded, edited = data.drop_vars("seed_root"), data.assign(regret=data["regret"] + 1)
    for parts, reason in (([unrecorded] * 2, "not recorded"), ([data, edited], "results differ")):
        with pytest.warns(UserWarning, match=f"{reason}.*Every run is counted"):
            assert dg.summarize(xr.concat(parts, "seed"))["runs"].item() == 2 * 256


def test_a_concat_of_two_problems_under_one_name_gets_a_warning(data):
    def joined(**changed):
        return xr.concat([data, sweep(1).assign_coords(changed)], "seed", **options)

    options = {"coords": "different", "compat": "equals"}
    with pytest.warns(UserWarning, match="differ in optimum.*its own name"):
        dg.summarize(joined(optimum=2 * data["optimum"]))
    rounded = joined(optimum=(1 + 1e-14) * data["optimum"])
    assert "seed" in rounded["optimum"].dims and dg.summarize(rounded)["runs"].item() == 2 * 256


def test_paired_and_unpaired_runs_of_one_root_seed_all_count(data, close_rivals):
    a, b = np.random.default_rng(2).normal(1000, 100, (2, 256))
    joined = xr.concat([with_regrets(data, a=a, b=b), close_rivals], "seed")
    assert dg.summarize(joined)["runs"].tolist() == [512, 512]
    row = dg.compare(joined, "a", "b").iloc[0]
    right = scipy.stats.ttest_rel(*joined["regret"].values.reshape(2, 512))
    assert row["paired"] and row["runs"] == 512 and row["p_value"] == pytest.approx(right.pvalue)


@pytest.mark.parametrize("dim", ["instance", "policy", "horizon"])
def test_a_selection_that_lost_its_names_or_all_its_cells_is_refused_by_name(data, dim):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=f"its '{dim}'"):
        dg.summarize(data.isel({dim: 0}, drop=True))
    with pytest.raises(ValueError, match=f"has no {dim}"):
        dg.plot.regret_by_round(data.isel({dim: []}), Figure())


def test_a_figure_says_if_it_has_no_horizon_or_no_runs(data):
    with pytest.warns(UserWarning, match="T is shown as 0"):
        dg.plot.regret_distribution(data.isel(horizon=0, drop=True), Figure())
    ax = dg.plot.regret_by_round(data.isel(seed=[]), Figure())
    assert [text.get_text() for text in ax.texts] == ["no runs"]


def test_a_join_that_pads_a_cell_asks_it_for_no_more_seeds(data):
    both = with_regrets(data, a=np.arange(256.0), b=np.arange(256.0))
    a, b = both.sel(policy=["a"], seed=slice(63)), both.sel(policy=["b"], seed=slice(32, 131))
    table = dg.summarize(xr.merge([a, b], join="outer", compat="no_conflicts"))
    assert table["seeds"].tolist() == table["runs"].tolist() == [64, 100]


def test_root_seeds_that_a_join_has_rounded_make_no_repeats(data):
    roots = (data["seed_root"].variable + np.int64(2**62 + k) for k in (0, 1))
    parts = [data.assign_coords(seed_root=root.astype(float)) for root in roots]
    with pytest.warns(UserWarning, match="rounded their root seeds"):
        row = dg.summarize(xr.concat(parts, "seed")).iloc[0]
    assert row["runs"] == row["seeds"] == 2 * 256


def test_sweeps_with_other_root_seeds_merge(data, tmp_path):
    other = dg.sweep({"a": FEW_OUTCOMES}, "dg-etc", 1e9, 256, seed=1, out=tmp_path)
    both = xr.merge([data, other], join="outer", compat="no_conflicts")
    assert_summary(both, other)
    assert_summary(both, data, row=1)
    assert both["seed_root"].max("seed").values.ravel().tolist() == [1, 0]


def test_a_regret_under_0_is_warned_of_though_no_run_commits():
    class Understated(dg.Modular):
        def maximiser(self):
            return np.array([False, True])

    with pytest.warns(UserWarning, match="worth more than its optimum"):
        data = dg.sweep(dg.Problem(Understated([4.0, 1.0])), "rgl", 8, 2, engine="batch")
    assert (data["regret"] < 0).all() and not data["committed"].any()
