"""Figures show the right numbers, can be read in grey, and hide no data."""

import itertools

import numpy as np
import pytest
import xarray as xr
from examples.sweeps import A
from matplotlib.figure import Figure

import jaxdg as dg
from jaxdg._src.cli.main import main
from jaxdg._src.store.on_disk import OnDisk

FIGURES = sorted(set(dg.plot.__all__) - {"gains", "walk", "regret_by_parameter"})
PROBLEMS = {"a": dg.Problem(dg.Table([0, 1])), "b": dg.Problem(dg.Table([0, 2]))}
POLICIES = {"dg-etc": "dg-etc", "rgl": "rgl", "mine": dg.DGETC(scale=0.5), "yours": dg.DGETC(0.5)}


@pytest.fixture(scope="module")
def data():
    return dg.sweep(PROBLEMS, POLICIES, [1e6, 1e9], 16)


def shapes(ax):
    """Returns what tells each line in grey."""
    return {
        line.get_label().split(":")[0]: (line.get_marker(), line._unscaled_dash_pattern[1] or ())
        for line in ax.lines
        if line.get_label().split(":")[0] in POLICIES
    }


def test_each_policy_has_its_own_marker_and_dash_in_every_figure(data):
    first = shapes(dg.plot.regret_by_round(data, Figure()))
    markers, dashes = zip(*first.values(), strict=True)
    assert len(set(markers)) == len(set(map(tuple, dashes))) == len(POLICIES)
    for name in FIGURES:
        panels = getattr(dg.plot, name)(data, Figure()).figure.axes
        assert [ax.get_title()[0] for ax in panels] == ["a", "b"]
        assert all(shapes(ax) == first for ax in panels)
    some = shapes(dg.plot.regret_by_horizon(data.sel(policy=["yours", "rgl"]), Figure()))
    assert some == {name: first[name] for name in ("yours", "rgl")}


PLACES = {
    "a figure": Figure,
    "one pair of axes": lambda: Figure().subplots(),
    "a list of axes": lambda: Figure((9, 4), layout="constrained").subplots(1, 2),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", FIGURES)
def test_legends_lie_inside_the_figure_and_outside_all_axes(data, name, place):
    figure = getattr(dg.plot, name)(data, PLACES[place]()).figure
    figure.draw_without_rendering()
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    assert legends
    for legend, ax in itertools.product(legends, figure.axes):
        box = legend.get_window_extent()
        assert (
            not box.overlaps(ax.bbox) and figure.bbox.padded(1).count_contains(box.corners()) == 4
        )


def test_regret_by_round_starts_late_or_is_linear(data):
    ax = dg.plot.regret_by_round(data, Figure())
    assert 300 < ax.get_xlim()[0] <= 1000 and ax.get_ylim()[0] > 10 and ax.get_xscale() == "log"
    ax = dg.plot.regret_by_round(data, Figure(), linear=True)
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear") and ax.get_xlim()[0] <= 1


def legend_title(data):
    return dg.plot.regret_by_horizon(data, Figure()).get_legend().get_title().get_text()


def test_only_a_policy_that_commits_can_be_cut_short():
    policies = ["uniform", "balancer", dg.Anytime(), "rgl"]
    data = dg.sweep(PROBLEMS["a"], policies, [8, 16], 2, engine="step")
    assert not data["committed"].any()
    assert "never committed" not in legend_title(data.isel(policy=slice(3)))
    assert "never committed" in legend_title(data)


def test_a_join_does_not_make_a_policy_look_cut_short():
    policies = [{"first": "balancer"}, {"rgl": "uniform"}, "anytime-dg-etc", {"uniform": "rgl"}]
    sweeps = [dg.sweep(PROBLEMS["a"], x, [8, 10**5], 2, engine="step") for x in policies]
    joined = xr.merge(sweeps, join="outer", compat="no_conflicts")
    legend = dg.plot.regret_by_horizon(joined.drop_sel(policy="uniform"), Figure()).get_legend()
    labels = [text.get_text().strip() for text in legend.get_texts()]
    assert labels == ["anytime-dg-etc", "first", "rgl"]
    assert "never committed" not in legend.get_title().get_text()
    assert "never committed" in legend_title(joined.sel(policy=["uniform"]))


def test_a_joined_policy_keeps_its_look_in_every_selection(data):
    first = dg.sweep(PROBLEMS, {"rgl": "rgl"}, [1e6, 1e9], 16)
    joined = xr.merge([first, data.drop_sel(policy="rgl")], join="outer", compat="no_conflicts")
    alone = {}
    for name in ("yours", "mine"):
        alone |= shapes(dg.plot.regret_by_round(joined.sel(policy=[name]), Figure()))
    assert alone.items() <= shapes(dg.plot.regret_by_round(joined, Figure())).items()
    assert alone["yours"] != alone["mine"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_legend_fits_a_figure_of_one_column_or_warns(data):
    named = data.assign_coords(instance=["a sparse graph", "a dense graph"])
    ax = dg.plot.regret_by_horizon(named, Figure((3.5, 2.6)).subplots())
    box = ax.get_legend().get_window_extent()
    assert ax.figure.bbox.count_contains(box.corners()) == 4 and ax.bbox.height > box.height
    with pytest.warns(UserWarning, match="a legend of 8 series does not fit"):
        dg.plot.regret_by_horizon(named, Figure((1.5, 1.2)).subplots())
    with pytest.warns(UserWarning, match="a legend of 4 series does not fit"):
        dg.plot.regret_distribution(data, Figure((3.3, 2.5)))


def test_drawing_in_turn_on_one_pair_of_axes_is_like_drawing_at_once(data):
    one, ax = data.sel(instance="a"), Figure().subplots()
    for name in POLICIES:
        dg.plot.regret_by_round(one.sel(policy=[name]), ax)
    at_once = dg.plot.regret_by_round(one, Figure().subplots())
    assert ax.bbox.height == pytest.approx(at_once.bbox.height)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == list(POLICIES)


def test_an_approximate_series_has_a_star(data):
    marks = xr.where(data["policy"] == "mine", "assumed", data["approximate"]).drop_vars(
        "approximate"
    )
    marked = data.assign_coords(approximate=marks.variable).sel(instance="a")
    labels = [line.get_label() for line in dg.plot.regret_by_round(marked, Figure()).lines]
    assert labels == ["dg-etc", "rgl", "mine*", "yours"] and "* approx" in legend_title(marked)


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.filterwarnings("ignore:the sweep in")
def test_a_partial_sweep_is_reported(tmp_path, monkeypatch, capsys, shards):
    write, left = OnDisk.write, iter(range(shards))

    def write_a_few(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(*arguments)

    monkeypatch.setattr(OnDisk, "write", write_a_few)
    with pytest.raises(KeyboardInterrupt):
        dg.sweep(
            PROBLEMS, ["dg-etc", "rgl"], [1e6, 1e9], 16, paired=True, out=tmp_path, shard_size=16
        )
    assert main(["report", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "UNFINISHED" in printed and "nan" not in printed
    # Shards come back in any order, so any one series may be missing.
    panels = dg.plot.regret_by_round(dg.open_results(tmp_path), Figure()).figure.axes
    assert any(np.isfinite(line.get_ydata()).all() for ax in panels for line in ax.lines)


def test_joined_grids_make_one_series():
    grids = (dg.grid(dg.DGETC, scale=scales) for scales in ([0.25, 0.5], [1.0, 2.0]))
    joined = xr.concat([dg.sweep(PROBLEMS["a"], x, 1e6, 16) for x in grids], "policy")
    (line,) = dg.plot.regret_by_parameter(joined, Figure()).lines
    assert line.get_xdata().tolist() == [0.25, 0.5, 1, 2]


@pytest.mark.parametrize("shape", [(1, 2), (2, 2)])
def test_legends_keep_to_their_own_part_of_a_users_figure(data, shape):
    figure = Figure(figsize=(8, 4 * shape[0]))
    axes = figure.subplots(*shape, squeeze=False)
    floor = axes[0, 0].bbox.y0 - 0.15 * figure.dpi
    for row in axes:
        dg.plot.regret_by_round(data, row)
    assert axes[0, 0].get_legend().get_window_extent().y0 > floor > 0
    chosen = dg.plot.regret_by_round(data, Figure(figsize=(3.3, 2.5))).figure
    assert chosen.get_size_inches().tolist() == [3.3, 2.5]


def test_one_problems_bounds_beside_other_instances_are_warned_of(data):
    with pytest.warns(UserWarning, match="bounds are one problem's"):
        dg.plot.exploration_by_item(data, Figure(), bounds=dg.bounds(PROBLEMS["a"], 1e9))


def test_figures_show_the_right_numbers(study):
    def lines(draw, data, **options):
        ax = draw(data, Figure().subplots(), **options)
        ax.figure.draw_without_rendering()
        return {line.get_label(): line.get_xydata() for line in ax.lines}

    means = study["regret"].mean("seed")
    drawn = lines(dg.plot.regret_by_parameter, study, parameter="sigma")
    np.testing.assert_allclose(drawn["gap=2.0 · dg-etc"].T, [[0.1, 1], means[1::2, 0, 1]])
    one = study.isel(instance=[0])
    drawn = lines(dg.plot.regret_by_parameter, one, parameter="scale")
    np.testing.assert_allclose(drawn["dg-etc"].T, [[1, 2], means[0, :2, 1]])
    drawn = lines(dg.plot.regret_by_horizon, one, over="log T", guides="T^(2/3)")
    np.testing.assert_allclose(drawn["rgl"][:, 1], means[0, 2] / np.log([1e9, 1e12]))
    np.testing.assert_allclose(drawn[r"∝ $\mathregular{T^{2/3}}$"][-1], drawn["rgl"][-1])
    assert lines(dg.plot.reward_by_round, one)["dg-etc"][[0, -1], 1].tolist() == [0.5, 1]
    drawn = lines(dg.plot.regret_distribution, one).values()
    for points, runs in zip(drawn, one["regret"].values[0, :, 1], strict=True):
        assert points[[0, -1]].tolist() == [[runs.min(), 0], [runs.max(), 1]]


@pytest.mark.parametrize(
    "name", sorted(set(dg.plot.__all__) - {"gains", "walk", "regret_by_parameter"})
)
def test_plots_take_and_return_axes(swept, name):
    for selection in (swept, swept.sel(instance="a", policy="rgl")):
        ax = Figure().subplots()
        assert getattr(dg.plot, name)(selection, ax) is ax
        assert len(ax.get_legend().get_texts()) == selection["engine"].size // 2
        ax.figure.draw_without_rendering()


def test_plots_show_negative_values_and_bounds(swept):
    one, bounds = swept.sel(instance=["a"]), dg.bounds(A, [1e5, 1e9])
    ax = dg.plot.regret_by_horizon(one, Figure().subplots(), measure="half_regret", bounds=bounds)
    means = one["half_regret"].mean("seed").values[0, 0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means)
    assert ax.get_ylim()[0] < means.min() < 0 < bounds.half_regret.max() < ax.get_ylim()[1]
    ax = dg.plot.exploration_by_item(one, Figure().subplots(), bounds=bounds)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), bounds.tau[1])
    ax = dg.plot.regret_by_round(one, Figure().subplots(), measure="half_regret")
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(means[1])
