import numpy as np
import pytest

import jaxdg as dg


@pytest.mark.parametrize(
    ("policy", "engine"), [("rgl", "leap"), ("rgl", "batch"), ("rgl", "step"), ("r-etcg", "step")]
)
def test_runs_that_beat_the_optimum_are_reported_whatever_the_checkpoints(policy, engine):
    # Exploring loses more than the commit gains, so the regret never falls between checkpoints.
    low = dg.Problem(dg.Table([0, 1]), dg.Gaussian(0.1))
    low = low._replace(optimum=0.999, _sources=np.int8([0, 2]))
    with pytest.warns(UserWarning, match="worth more than its optimum"):
        dg.sweep(low, policy, 1e4, 2, engine=engine, checkpoints=[1e4])
