"""Each instance's mean as one observation, and measures of the user's own."""

import numpy as np
import pytest
import scipy.stats
from examples.results import planted
from matplotlib.figure import Figure

import jaxdg as dg


@pytest.fixture(scope="module")
def study():
    problems = [dg.Problem(f) for f in dg.random_functions("cut", 4, 14)]
    data = dg.sweep(problems, ["settled-dg-etc", "rgl"], [1e6, 1e9], seeds=8)
    data["a_round"] = (data["regret"] / data["horizon"]).where(data["policy"] == "rgl")
    return data.where((data["instance"] != "3") | (data["seed"] < 2))  # One has fewer runs.


def test_a_pooled_summary_is_that_of_the_instances_means(study):
    table, means = dg.summarize(study, pool="instance"), study["regret"].mean("seed")
    assert "instance" not in table and "c" not in table and table["d"].tolist() == [4] * 4
    assert set(table["instances"]) == {14} and set(table["runs"]) == {106}
    wanted = scipy.stats.ttest_1samp(means.values.reshape(14, 4), 0).confidence_interval()
    np.testing.assert_allclose([table["regret_ci_low"], table["regret_ci_high"]], wanted)
    assert table["a_round_runs"].tolist() == [0, 0, 106, 106]
    np.testing.assert_allclose(table["a_round_mean"][3], table["regret_mean"][3] / 1e9)


def test_a_pooled_comparison_is_one_paired_test_across_instances(study):
    table = dg.compare(study, "settled-dg-etc", "rgl", pool="instance")
    x, y = study["regret"].mean("seed").transpose("policy", ...).values
    np.testing.assert_allclose(table["p_value"], scipy.stats.ttest_rel(x, y).pvalue)
    np.testing.assert_allclose(table["rank_p_value"], scipy.stats.wilcoxon(x, y).pvalue)
    np.testing.assert_allclose(table["chance_less"], np.mean(x < y, axis=0))
    rows = dg.latex_table(study, pool="instance").splitlines()
    assert rows[2].startswith("$T$ &") and rows[6] == r"\bottomrule" and "14 instances" in rows[7]
    assert [r"\mathbf" in row for row in rows[4:6]] == list(table["p_value"] < 0.05)


def test_pooled_intervals_cover_at_their_level():
    random, studies = np.random.default_rng(0), 300  # Each horizon is one.
    of_instances = random.normal(100, 10, (5, 1, studies, 1)) + random.normal(
        0, 3, (5, 2, studies, 1)
    )
    regrets = of_instances + random.normal([[[0]], [[2]]], 1, (5, 2, studies, 6))
    data, options = (
        planted(regrets, 1 + np.arange(studies)),
        {"pool": "instance", "confidence": 0.8},
    )
    table = dg.summarize(data.isel(policy=[0]), measure="regret", **options)
    test = dg.compare(data, "a", "b", **options)
    for low, true, high in (
        (table["regret_ci_low"], 100, table["regret_ci_high"]),
        (test["ci_low"], -2, test["ci_high"]),
    ):
        covered = int(((low < true) & (true < high)).sum())
        assert scipy.stats.binomtest(covered, studies, 0.8).pvalue > 1e-4


def test_pooled_figures_have_one_panel_of_the_instances_means(study):
    def drawn(figure, **options):
        ax = figure(study.sel(policy=["rgl"]), Figure(), pool="instance", **options)
        assert len(ax.figure.axes) == 1 and ax.get_title().startswith("14 instances")
        return ax.lines[0]

    own = study.sel(policy="rgl").mean("seed")
    last = own.sel(horizon=1e9)
    line = drawn(dg.plot.regret_by_horizon, measure="a_round")
    np.testing.assert_allclose(line.get_ydata(), own["a_round"].mean("instance"))
    half = drawn(dg.plot.regret_by_round, measure="half_regret").get_ydata()
    assert half[-1] == pytest.approx(last["half_regret"].mean().item())
    earned = (last["optimum"] * last["rounds"] - last["curve"]).mean("instance")
    reward = np.diff(earned)[-1] / np.diff(last["rounds"])[-1]
    assert drawn(dg.plot.reward_by_round).get_ydata()[-1] == pytest.approx(reward)
    assert set(drawn(dg.plot.regret_distribution).get_xdata()) == set(last["regret"].values)
    at_four_items = drawn(dg.plot.regret_by_parameter, parameter="d").get_ydata()
    assert at_four_items == pytest.approx([last["regret"].mean().item()])


def test_a_variable_of_the_users_is_a_measure_wherever_it_has_a_value():
    data = planted(np.random.default_rng(0).normal([[[9.0]], [[20]]], 1, (1, 2, 1, 40)))
    data["my_regret"] = (-data["regret"]).where(data["seed"] >= 10).transpose()
    x, y = -data["regret"].values[0, :, 0, 10:]
    row = dg.compare(data, "a", "b", measure="my_regret").iloc[0]
    assert row["p_value"] == pytest.approx(scipy.stats.ttest_ind(x, y, equal_var=False).pvalue)
    assert dg.summarize(data, measure="my_regret")["my_regret_runs"].tolist() == [30, 30]
    table = dg.latex_table(data, measure="my_regret")
    assert rf"\mathbf{{{y.mean():.1f}}}" in table and "no value are left out" in table
    ax = dg.plot.regret_distribution(data, Figure(), measure="my_regret")
    assert (
        set(ax.lines[0].get_xdata()) == set(x)
        and "no value" in ax.get_legend().get_title().get_text()
    )
    data["endless"] = data["regret"].where(data["seed"] > 0, np.inf)
    row = dg.summarize(data).iloc[0]
    assert row["endless_mean"] == np.inf and row["endless_flag"] == "some runs infinite"


def test_what_cannot_be_a_measure_or_a_pool_is_refused(study):
    with pytest.raises(ValueError, match="one number for each run, and 'tau' holds"):
        dg.summarize(study, measure="tau")
    with pytest.raises(ValueError, match="each run and checkpoint"):
        dg.plot.regret_by_round(study, Figure(), measure="a_round")
    with pytest.raises(ValueError, match="pool"):
        dg.summarize(study, pool="seed")


def test_only_the_instances_that_count_are_named_and_averaged(study):
    is_large = study["optimum"] > study["optimum"].median()
    ax = dg.plot.reward_by_round(study.where(is_large), Figure(), pool="instance")
    assert ax.get_title().startswith("7 instances")
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(study["optimum"][is_large].mean().item())
    study = study.assign(large=study["regret"].where(is_large))
    assert "of 7 instances" in dg.latex_table(study, measure="large", pool="instance")
    with pytest.warns(UserWarning, match="share a name"):
        dg.summarize(study.isel(instance=[0, 0, 1]), pool="instance")
    with pytest.raises(ValueError, match="checkpoints agree"):
        moved = study.assign_coords(rounds=study["rounds"].variable + is_large.variable)
        dg.plot.regret_by_round(moved, Figure(), pool="instance")
