import time

import numpy as np
import pytest
from examples.hard_cases import TIE, Bernstein, Doubling, RareJumps

import jaxdg as dg
from jaxdg._src.sweep import remarks


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("noise", "policy"),
    [(RareJumps(1e-6), Bernstein()), (dg.Gaussian(1.0), Doubling(38.0))],
    ids=["rare rewards", "looks"],
)
def test_the_warning_of_a_long_sweep_counts_single_blocks(noise, policy):
    with pytest.raises(UserWarning, match="may take up to about"):
        dg.sweep(dg.Problem(TIE.f, noise), policy, 1e9, seeds=500_000, keep=[])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_sweep_that_is_slower_than_estimated_says_so(monkeypatch):
    monkeypatch.setattr(remarks, "_FIRST_LOOK", 0.01)
    with (
        pytest.warns(UserWarning, match="0 of 9 runs are done") as heard,
        remarks.watching_the_pace(9, expected_seconds=0),
    ):
        for _ in range(1000):
            time.sleep(0 if heard else 0.01)


@pytest.mark.parametrize(
    ("policy", "engine"), [("rgl", "leap"), ("rgl", "batch"), ("rgl", "step"), ("r-etcg", "step")]
)
def test_runs_that_beat_the_optimum_are_reported_whatever_the_checkpoints(policy, engine):
    # Exploring loses more than the commit gains, so the regret never falls between checkpoints.
    low = dg.Problem(dg.Table([0, 1]), dg.Gaussian(0.1))
    low = low._replace(optimum=0.999, _sources=np.int8([0, 2]))
    with pytest.warns(UserWarning, match="worth more than its optimum"):
        dg.sweep(low, policy, 1e4, 2, engine=engine, checkpoints=[1e4])
