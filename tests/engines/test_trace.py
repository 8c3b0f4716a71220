import numpy as np
from examples.studies import EXAMPLE
from matplotlib.figure import Figure

import jaxdg as dg


def test_a_trace_shows_the_estimates_of_its_own_rewards():
    problem = dg.Problem(EXAMPLE.f, EXAMPLE.noise, order=[2, 0, 1, 3])
    found = dg.trace(problem, dg.DGETC(scale=0.1), 1e9, 4000)
    np.testing.assert_allclose(found["value"], EXAMPLE.f(found["mask"].values))
    first = found.isel(round=(found["exploring"] == 2).values)
    rewards, ends = first["reward"].values.reshape(-1, 4), first.isel(round=slice(3, None, 4))
    np.testing.assert_allclose(
        ends["alpha"], np.cumsum(rewards[:, 1] - rewards[:, 0]) / ends["tau"]
    )
    assert (ends["margin"][:-1] > 0).all() and ends["margin"][-1] <= 0
    assert dg.plot.walk(found, Figure().subplots()).lines[0].get_xdata()[-1] == len(rewards)
