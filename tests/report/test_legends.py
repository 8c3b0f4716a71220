"""Figures at the width of a paper's column."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxdg as dg


@pytest.fixture(scope="module")
def data():
    problem = dg.Problem(dg.Modular([1.0, 0.5, 0.2]), max_size=2, optimum="greedy")
    policies = {"mine": dg.RETCG(k=1), "etcg": dg.ETCG(), "yours": dg.RETCG(k=2)}
    return dg.sweep(
        problem, policies, [1e4, 1e6, 1e12], seeds=32, checkpoints=np.linspace(0, 1e6, 7)
    )


def in_a_column(draw, data, **options):
    figure = Figure(figsize=(3.25, 2.4), layout="constrained")
    draw(data, ax := figure.subplots(), **options)
    FigureCanvasAgg(figure).draw()
    return ax


def test_the_legend_leaves_the_axes_half_of_the_figure(data):
    guided = in_a_column(dg.plot.regret_by_horizon, data, guides=["T^(2/3)", "log T"])
    rewards = in_a_column(dg.plot.reward_by_round, data, horizon=1e6)
    for ax in (guided, rewards):
        assert ax.get_position().height > 0.5 and ax.get_position().width > 0.7
        assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().min)
    assert not any("^(" in text.get_text() for text in guided.get_legend().get_texts())
    assert "black: greedy's value" in rewards.get_legend().get_title().get_text()
    assert len({line.get_color() for line in rewards.lines[:3]}) == 3


def test_ticks_keep_apart_where_a_band_dips_under_zero(data):
    data = data.sel(policy=["etcg"]).copy(deep=True)
    data["regret"].values[0, 0] = [[4e3], [1e5], [1e9]]
    data["regret"].values[0, 0, 1, :3] = -3e4
    ax = in_a_column(dg.plot.regret_by_horizon, data)
    low, high = ax.get_ylim()
    shown = [x for x in ax.get_yticklabels() if low <= x.get_position()[1] <= high]
    boxes = [x.get_window_extent() for x in shown]
    assert len(boxes) > 2 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_evenly_spaced_checkpoints_go_to_the_nearest_round(data):
    wanted = [166667, 333333, 500000, 666667, 833333, 10**6, 10**6]
    assert data["rounds"].sel(horizon=1e6).values.tolist() == wanted
    with pytest.raises(ValueError, match="not shares"):
        dg.sweep(dg.Problem(dg.Table([0, 1])), "rgl", 1e6, checkpoints=np.linspace(0, 1, 5))
