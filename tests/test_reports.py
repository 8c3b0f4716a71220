"""Summaries, comparisons and tables count each run once, and claim no more than they know."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# RGL drops item 0 in about one run of eleven, so its runs have few different results.
FEW_OUTCOMES = dg.Problem(dg.Table([0, 1, 0.6, 0.5]), dg.Gaussian(0.1))


def sweep(seed=0):
    return dg.sweep({"a": FEW_OUTCOMES}, "rgl", 1e9, 256, seed)


@pytest.fixture(scope="module")
def data():
    return sweep()


def with_regrets(data, **policies):
    """Returns a sweep in which these policies had these regrets."""
    parts = [
        data.assign(regret=0 * data["regret"] + np.resize(x, 256)).assign_coords(policy=[name])
        for name, x in policies.items()
    ]
    return xr.concat(parts, "policy")


def with_pairing(data, paired=True):
    return data.assign_coords(seed_paired=data["seed_paired"].variable | paired)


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


@pytest.fixture(scope="module")
def close_rivals(data):
    """Paired runs in which a beats b by 1, with a spread of 100 that they share."""
    random = np.random.default_rng(1)
    shared = random.normal(1000, 100, 256)
    return with_pairing(with_regrets(data, a=shared, b=shared + random.normal(1, 1, 256)))


@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_a_join_does_not_choose_the_test(data, close_rivals, order):
    unpaired = with_regrets(data, c=np.arange(2000.0, 2256))
    parts = [close_rivals.assign_attrs(paired=1), unpaired][::order]
    joined = xr.merge(parts, join="outer", compat="no_conflicts")
    assert dg.compare(joined, "a", "b").equals(dg.compare(close_rivals, "a", "b"))
    assert dg.compare(joined, "a", "b")["paired"][0] and "mathbf" in cells(joined)[0]
    assert not dg.compare(joined, "a", "c")["paired"][0]
    assert not dg.compare(joined, "c", "a")["paired"][0]


def test_paired_and_unpaired_runs_of_one_root_seed_all_count(data, close_rivals):
    a, b = np.random.default_rng(2).normal(1000, 100, (2, 256))
    joined = xr.concat([with_regrets(data, a=a, b=b), close_rivals], "seed")
    assert dg.summarize(joined)["runs"].tolist() == [512, 512]
    row = dg.compare(joined, "a", "b").iloc[0]
    right = scipy.stats.ttest_rel(*joined["regret"].values.reshape(2, 512))
    assert row["paired"] and row["runs"] == 512 and row["p_value"] == pytest.approx(right.pvalue)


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


def test_a_few_pairs_drop_no_other_runs_in_silence(close_rivals):
    def sharing(count):
        is_a = close_rivals["policy"] == "a"
        seed = close_rivals["seed"]
        return close_rivals.where((seed < count) | ((seed < 128) == is_a))

    with pytest.warns(UserWarning, match="leaves out the runs that only one"):
        assert dg.compare(sharing(8), "a", "b")["runs"][0] == 8
    row = dg.compare(sharing(1), "a", "b").iloc[0]
    assert not row["paired"] and row["runs"] == 128 and row["p_value"] > 0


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


def test_pairs_whose_root_seeds_a_join_has_rounded_are_warned_of(close_rivals):
    roots = close_rivals["seed_root"] + np.int64(2**62) + (close_rivals["policy"] == "a")
    with pytest.warns(UserWarning, match="may come from different root seeds"):
        dg.compare(close_rivals.assign_coords(seed_root=roots.variable.astype(float)), "a", "b")


def test_a_store_records_its_pairing_with_its_runs(tmp_path):
    lazy = dg.sweep({"a": FEW_OUTCOMES}, "rgl", 1e9, 256, paired=True, out=tmp_path)
    for opened in (lazy, xr.open_zarr(tmp_path / "results.zarr")):
        assert opened["seed_paired"].dims == opened["regret"].dims and opened["seed_paired"].all()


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


def cells(data, **options):
    """Returns the first row of a table, without its instance and horizon."""
    row = dg.latex_table(data, **options).splitlines()[4].removesuffix(r" \\")
    _, _, *numbers = row.split(" & ")
    return numbers


@pytest.mark.parametrize(
    ("mean", "error", "digits", "text"),
    [
        (6.674211e10, 5e4, 3, r"$6.67 \times 10^{10}$"),
        (6.674211e10, 5e4, 7, r"$(6.674211 \pm 0.000005) \times 10^{10}$"),
        (6.674211e10, 3e8, 3, r"$(6.67 \pm 0.03) \times 10^{10}$"),
        (999.7, 20, 3, r"$(1.00 \pm 0.02) \times 10^{3}$"),
        (-31.26, 0.4, 3, r"$-31.3 \pm 0.4$"),
        (0.0123, 0.002, 2, r"$(1.2 \pm 0.2) \times 10^{-2}$"),
    ],
)
def test_a_table_has_the_digits_asked_for(data, mean, error, digits, text):
    spread = error * 255**0.5
    assert cells(with_regrets(data, a=[mean - spread, mean + spread]), digits=digits) == [text]


@pytest.mark.parametrize(
    ("regrets", "bold"),
    [
        ({"a": [9, 11], "b": [0, 10], "c": [19, 21]}, [False, True, False]),
        ({"a": [0, 10], "b": [0.1, 10], "c": [19, 21]}, [False] * 3),
        ({"a": [0, 10], "equal and far above": [50]}, [True, False]),
        ({"a": [48, 51.9], "equal and just above": [50.5]}, [False, False]),
        ({"a": [40, 60], "equal, so a rare loss may be unseen": [1]}, [False, False]),
    ],
)
def test_only_a_significant_best_is_bold(data, regrets, bold):
    assert ["mathbf" in cell for cell in cells(with_regrets(data, **regrets))] == bold


def test_a_table_says_when_its_digits_hide_the_best_ones_lead(data):
    close = with_regrets(data, a=[1000, 1001], b=[1002, 1003])
    assert "later digits" in dg.latex_table(close)
    assert "later digits" not in dg.latex_table(close, digits=4)


GREEK = "αβγδεζηθικλμνξοπρςστυφχψω ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ ϵϑϕℓ∞√≤≥≠≈−"


def test_names_in_a_table_stay_text(data):
    table = dg.latex_table(data.assign_coords(instance=["a_b & 5% \\x σ=Δ"]))
    assert r"a\_b \& 5\% \textbackslash{}x $\sigma$=$\Delta$ & $10^{9}$ & " in table
    assert dg.latex_table(data.assign_coords(instance=[GREEK])).isascii()
    with pytest.warns(UserWarning, match="pdflatex needs a package for '中'"):
        dg.latex_table(data.assign_coords(instance=["中"]))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_compiles(data, tmp_path):
    named = with_regrets(data, **{"[*é_1": [0, 10], GREEK: [50]}).assign_coords(instance=["*σ<1"])
    body = dg.latex_table(named)
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body
    (tmp_path / "table.tex").write_text(source + r"\end{document}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, re.findall("^!.*", done.stdout, re.MULTILINE)


def test_sweeps_with_other_root_seeds_merge(data, tmp_path):
    other = dg.sweep({"a": FEW_OUTCOMES}, "dg-etc", 1e9, 256, seed=1, out=tmp_path)
    both = xr.merge([data, other], join="outer", compat="no_conflicts")
    assert_summary(both, other)
    assert_summary(both, data, row=1)
    assert both["seed_root"].max("seed").values.ravel().tolist() == [1, 0]


def test_a_table_shows_a_single_run_and_an_unfinished_sweep(data):
    text = dg.latex_table(data.where(data["seed"] == 0))
    assert "dagger" in text.splitlines()[4] and "unfinished" not in text
    partial = data.assign(done=data["done"] & (data["seed"] < 100)).assign_coords(policy=["b"])
    partial.attrs = data.attrs | {"status": "unfinished"}
    joined = xr.concat([data, partial], "policy")
    assert "unfinished" in dg.latex_table(joined)
    assert "unfinished" in dg.latex_table(partial.where(partial["done"]))
    assert "UNFINISHED" in dg.plot.regret_by_round(joined, Figure()).get_title()
    with pytest.warns(UserWarning, match="needs a package for 'ę'"):
        dg.latex_table(data.assign_coords(instance=["Wałęsa"]))


def test_a_regret_under_0_is_warned_of_though_no_run_commits():
    class Understated(dg.Modular):
        def maximiser(self):
            return np.array([False, True])

    with pytest.warns(UserWarning, match="worth more than its optimum"):
        data = dg.sweep(dg.Problem(Understated([4.0, 1.0])), "rgl", 8, 2, engine="batch")
    assert (data["regret"] < 0).all() and not data["committed"].any()
