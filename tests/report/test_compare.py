import numpy as np
import pytest
import scipy.stats
import xarray as xr
from examples.results import FEW_OUTCOMES, cells, with_pairing, with_regrets
from examples.studies import EXAMPLE
from support import (
    LEVEL,
    assert_same_law,
)

import jaxdg as dg


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(
    ("regrets", "flag"), [([7.0], "all runs equal"), ([1e4, *range(255)], "rests on a few runs")]
)
def test_compare_refuses_an_interval_wherever_summarize_does(data, paired, regrets, flag):
    wide = np.random.default_rng(0).normal(0, 1e5, 256)
    both = with_pairing(with_regrets(data, wide=wide, flagged=regrets), paired)
    table = dg.summarize(both).set_index("policy")
    assert table["regret_flag"].tolist() == ["", flag]
    assert table.loc["flagged", ["regret_se", "regret_ci_low", "regret_ci_high"]].isna().all()
    for names in (("wide", "flagged"), ("flagged", "wide")):
        row = dg.compare(both, *names).iloc[0]
        assert row["flag"] == flag and row[["se", "ci_low", "ci_high", "p_value"]].isna().all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_paired_runs_are_matched_by_name_wherever_a_concat_put_them(data):
    random = np.random.default_rng(0)
    shared = random.normal(0, 100, 256)
    both = with_pairing(with_regrets(data, a=shared, b=shared + random.normal(1, 1, 256)))
    parts = [both.sel(policy=["a"]), both.sel(policy=["b"]).isel(seed=slice(None, None, -1))]
    right = dg.compare(both, "a", "b").iloc[0]
    for joined in (parts, [parts[0], both]):
        row = dg.compare(
            xr.concat(joined, "seed", join="outer", coords="different", compat="equals"), "a", "b"
        ).iloc[0]
        assert row["runs"] == 256 and row["se"] == pytest.approx(right["se"]) and row["se"] < 0.1
    apart = both.where((both["seed"] < 100) == (both["policy"] == "a"))
    row = dg.compare(apart, "a", "b").iloc[0]
    assert not row["paired"] and row["runs"] == 100 and row["se"] > 5
    other_roots = both["seed_root"] + (both["policy"] == "a")
    assert not dg.compare(both.assign_coords(seed_root=other_roots.variable), "a", "b")["paired"][0]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_a_join_does_not_choose_the_test(data, close_rivals, order):
    unpaired = with_regrets(data, c=np.arange(2000.0, 2256))
    parts = [close_rivals.assign_attrs(paired=1), unpaired][::order]
    joined = xr.merge(parts, join="outer", compat="no_conflicts")
    assert dg.compare(joined, "a", "b").equals(dg.compare(close_rivals, "a", "b"))
    assert dg.compare(joined, "a", "b")["paired"][0] and "mathbf" in cells(joined)[0]
    assert not dg.compare(joined, "a", "c")["paired"][0]
    assert not dg.compare(joined, "c", "a")["paired"][0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_runs_with_no_recorded_pairing_go_by_the_attribute_and_warn(data, close_rivals):
    old = close_rivals.drop_vars(["seed_root", "seed_paired"]).assign_attrs(paired=1)
    right = dg.compare(close_rivals, "a", "b")
    for unrecorded in (old, xr.merge([old, data], join="outer", compat="no_conflicts")):
        with pytest.warns(UserWarning, match="taken as paired"):
            assert dg.compare(unrecorded, "a", "b").equals(right)
    with pytest.warns(UserWarning, match="taken as unpaired"):
        assert not dg.compare(data.combine_first(close_rivals), "a", "b")["paired"][0]
    settled = old.assign_attrs(paired=0).assign_coords(seed_paired=True)
    assert dg.compare(settled, "a", "b").equals(right)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_few_pairs_drop_no_other_runs_in_silence(close_rivals):
    def sharing(count):
        is_a = close_rivals["policy"] == "a"
        seed = close_rivals["seed"]
        return close_rivals.where((seed < count) | ((seed < 128) == is_a))

    with pytest.warns(UserWarning, match="leaves out the runs that only one"):
        assert dg.compare(sharing(8), "a", "b")["runs"][0] == 8
    row = dg.compare(sharing(1), "a", "b").iloc[0]
    assert not row["paired"] and row["runs"] == 128 and row["p_value"] > 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_pairs_whose_root_seeds_a_join_has_rounded_are_warned_of(close_rivals):
    roots = close_rivals["seed_root"] + np.int64(2**62) + (close_rivals["policy"] == "a")
    with pytest.warns(UserWarning, match="may come from different root seeds"):
        dg.compare(close_rivals.assign_coords(seed_root=roots.variable.astype(float)), "a", "b")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_store_records_its_pairing_with_its_runs(tmp_path):
    lazy = dg.sweep({"a": FEW_OUTCOMES}, "rgl", 1e9, 256, paired=True, out=tmp_path)
    for opened in (lazy, xr.open_zarr(tmp_path / "results.zarr")):
        assert opened["seed_paired"].dims == opened["regret"].dims and opened["seed_paired"].all()


def test_pairing_keeps_each_law_and_cuts_the_variance():
    policies = {"a": dg.DGETC(), "b": dg.DGETC(scale=1.01)}
    paired, apart = (dg.sweep(EXAMPLE, policies, 1e9, 2048, paired=x) for x in (True, False))
    assert_same_law(*(x["tau"].values[0, :, 0].transpose(1, 0, 2) for x in (paired, apart)))
    tight, loose = (dg.compare(x, "a", "b").iloc[0] for x in (paired, apart))
    assert tight["paired"] and not loose["paired"] and tight["se"] < loose["se"] / 3
    for data, row, test in ((paired, tight, scipy.stats.ttest_rel), (apart, loose, welch)):
        right = test(*data["regret"].values[0, :, 0])
        found = row[["p_value", "ci_low", "ci_high"]].astype(float)
        np.testing.assert_allclose(found, [right.pvalue, *right.confidence_interval()], rtol=1e-6)
    with pytest.raises(ValueError, match="unknown policy 'c'"):
        dg.compare(paired, "a", "c")


def welch(x, y):
    return scipy.stats.ttest_ind(x, y, equal_var=False)


class Mirrored(dg.DGETC):
    """DG-ETC with the gains' roles swapped, which on one item has the same law from other draws."""

    def stop(self, alpha, beta, tau, setting):
        return super().stop(-beta, -alpha, tau, setting)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.long
def test_p_values_are_uniform_with_no_true_difference(paired):
    policies = {"a": dg.DGETC(), "b": Mirrored()}
    data = dg.sweep(dg.Problem(dg.Table([0, 1])), policies, 1e12, 400 * 32, paired=paired, keep=[])
    parts = (data.isel(seed=slice(k, k + 32)) for k in range(0, 400 * 32, 32))
    values = np.array([dg.compare(part, "a", "b")["p_value"].item() for part in parts])
    assert scipy.stats.kstest(values, "uniform", nan_policy="omit").pvalue > LEVEL
    assert np.isnan(values).mean() < 0.02
