import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdg as dg

RATIO = 1 - 1 / math.e


@pytest.fixture(scope="module")
def data(trap):
    return dg.sweep(trap, ["uniform", "etcg"], [100, 1000], 16)


def test_a_summary_adds_the_regret_against_a_share(data):
    table = dg.summarize(data, ratio=RATIO)
    shift = table["horizon"] * 6 / math.e
    for column in ("mean", "q05", "ci_high"):
        right = table[f"regret_{column}"] - shift
        np.testing.assert_allclose(table[f"ratio_regret_{column}"], right, rtol=1e-12)
    plain = dg.summarize(data)
    assert table[plain.columns].equals(plain) and (table["ratio"] == RATIO).all()
    for ratio in (0, 1.5, "half"):
        with pytest.raises(ValueError, match="ratio must be"):
            dg.summarize(data, ratio=ratio)


@pytest.mark.parametrize("name", ["by_round", "by_horizon", "by_parameter", "distribution"])
def test_each_figure_of_regret_takes_a_share(data, name):
    uniform = data.sel(policy=["uniform"])
    regret = uniform["regret"].sel(horizon=1000) - 6000 / math.e
    options = {"parameter": "max_size"} if name == "by_parameter" else {}
    ax = getattr(dg.plot, f"regret_{name}")(uniform, Figure(), ratio=RATIO, **options)
    x, y = ax.lines[0].get_xydata()[-1]
    found, right = (x, regret.max()) if name == "distribution" else (y, regret.mean())
    assert found == pytest.approx(float(right))
    assert "(1 − 1/e)-regret" in ax.get_xlabel() + ax.get_ylabel()


def test_a_table_takes_a_share_and_says_which(data):
    mean = dg.summarize(data, ratio=0.7)["ratio_regret_mean"][0]
    text = dg.latex_table(data, ratio=0.7)
    assert f"{mean:.0f}" in text.splitlines()[4] and "against 0.7 of the optimum" in text
    with pytest.raises(ValueError, match="cannot go with 'exploration'"):
        dg.latex_table(data, measure="exploration", ratio=0.7)


def test_a_flagged_mean_has_no_floor_against_greedy(data):
    regret = data["regret"].where(data["policy"] == "uniform", 1e6)
    far_behind = data.assign(regret=regret)
    assert "mathbf" in dg.latex_table(far_behind)
    against_greedy = far_behind.assign_coords(optimum_source=("instance", ["greedy"]))
    assert "mathbf" not in dg.latex_table(against_greedy)
