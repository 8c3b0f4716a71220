"""What an interval cannot see."""

import numpy as np
import pytest
import scipy.stats
from examples.results import FEW_OUTCOMES, planted

import jaxdg as dg


def test_the_bound_covers_a_rare_loss_and_falls_to_a_hundredth_at_the_seeds_that_it_names():
    is_lost = np.random.default_rng(0).random((500, 1, 1, 16)) < 0.1
    data = planted(np.where(is_lost, 2e6, 1000.0))
    table = dg.summarize(data, 0.9, measure="regret")
    np.testing.assert_allclose(table["regret_unseen"], (1 - 0.1 ** (1 / 16)) * 2e6)
    missed = int((table["regret_mean"] + table["regret_unseen"] < 2e5 + 900).sum())
    assert scipy.stats.binomtest(missed, 500, 0.1, alternative="greater").pvalue > 1e-4
    for seeds, is_settled in (
        (table["seeds_to_settle"], True),
        (table["seeds_to_settle"] - 1, False),
    ):
        assert set((1 - 0.1 ** (1 / seeds)) * 2e6 <= table["regret_mean"] / 100) == {is_settled}


@pytest.mark.long
def test_endings_are_alike_only_where_every_run_of_a_committing_policy_shows_it():
    problems = {"one": dg.Problem(dg.Table([0, 1, 0.5, 1.5])), "few": FEW_OUTCOMES}
    problems["tied"] = dg.Problem(dg.Table([0, 1, 1, 0]))  # Either item is as good.
    data = dg.sweep(problems, ["rgl", "anytime-dg-etc"], [100, 1e9], 256)

    def endings(data):
        table = dg.summarize(data).set_index(["instance", "policy", "horizon"])["endings"]
        return {name: x for (name, *_), x in table[table != ""].items()}, (table != "").sum()

    assert endings(data) == ({"one": "all alike", "tied": "all alike"}, 2)
    assert endings(data.drop_vars("curve")) == ({"one": "all alike"}, 1)
    assert endings(data.drop_vars(["curve", "p"])) == (dict.fromkeys(problems, "not kept"), 3)
    assert endings(data.assign(p=0 * data["p"] + 0.5)) == endings(data)  # It reports no p.
    assert endings(data.assign(curve=data["curve"].isel(checkpoint=0, drop=True)))[1] == 1
    table = dg.latex_table(data)
    assert table.count(r"{}^\S$") == 3 and "holds only for that ending" in table
    assert r"could add at most 1\%" in table and r"^\S" not in dg.latex_table(
        data, measure="exploration"
    )
    # With a loss as large as any can be, 299 runs leave under 1% unseen.
    worst = data.sel(instance=["one"]).isel(seed=[*range(256), *range(44)])
    worst = worst.assign(regret=0 * worst["regret"] + 1.5e9).assign_coords(seed=np.arange(300))
    assert [endings(worst.isel(seed=slice(n)))[1] for n in (298, 299)] == [1, 0]


@pytest.mark.parametrize("pool", [None, "instance"])
def test_a_cell_with_no_runs_has_no_bound(pool):
    row = dg.summarize(planted(np.full((2, 1, 1, 4), np.nan)), pool=pool).iloc[0]
    assert np.isnan(row["regret_unseen"]) and row["runs"] == 0 and row["endings"] == ""
