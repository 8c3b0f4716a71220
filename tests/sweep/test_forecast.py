"""What a sweep says of its time comes from the clock."""

import pytest
from support import golden_problem

import jaxdg as dg
from jaxdg._src.base.waiting import Work

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIE = golden_problem("averaged-tie")


def test_a_sweep_that_soon_commits_to_one_set_does_not_warn(slices_of):
    slices_of(1e-4, lambda lanes: 1.0)
    assert dg.sweep(
        dg.Problem(dg.Table([0, 1, 0, 1]) + dg.Table([1, 1, 0, 0]), dg.Gaussian(0.5)),
        "dg-etc",
        1e15,
        3,
        engine="batch",
        shard_size=3,
    )["done"].all()


def test_a_long_sweep_warns_of_its_own_engine_before_it_reaches_the_long_cell(slices_of, calls):
    slices_of(1e-6, lambda lanes: 1.0)
    with pytest.raises(UserWarning, match=r"pace so far.* days: engine 'step'") as heard:
        dg.sweep(TIE, "gradient", [100, 200, 1e9], 3, shard_size=3)
    assert "leap" not in str(heard.value) and len(calls) <= 3


def test_a_resumed_sweep_counts_only_what_is_left(tmp_path, slices_of):
    dg.sweep(TIE, "gradient", 1e5, 3, shard_size=3, out=tmp_path)
    slices_of(1e-6, lambda lanes: 5.0)
    assert dg.sweep(TIE, "gradient", [100, 1e5], 3, shard_size=3, out=tmp_path)["done"].all()


def test_progress_moves_within_a_run(slices_of, monkeypatch):
    lines, foresee = [], Work.foresee
    monkeypatch.setattr(
        Work, "foresee", lambda work, *x: foresee(work, *x) or lines.append(str(work))
    )
    slices_of(4e-6, lambda lanes: 1.0)
    dg.sweep(TIE, "gradient", 300, 3, shard_size=3)
    assert "[#####---" in lines[0] and "0/3 runs (at round 7" in lines[0] and "to go" in lines[0]
    assert "[####################] 3/3 runs" in lines[-1] and "round" not in lines[-1]
