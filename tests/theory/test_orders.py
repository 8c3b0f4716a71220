import numpy as np
import pytest

import jaxdg as dg


@pytest.mark.long
def test_order_search_cuts_simulated_exploration():
    f, noise = dg.random_functions("coverage", 8, 1)[0], dg.Gaussian(0.1)
    found = dg.search_order(dg.Problem(f, noise), dg.DGETC(), 1e12)
    problems = [dg.Problem(f, noise, order=order) for order in (np.arange(8), found.order)]
    before, after = dg.summarize(dg.sweep(problems, "dg-etc", 1e12, 256)).to_dict("records")
    assert after["exploration_ci_high"] < before["exploration_ci_low"]
    assert after["exploration_mean"] == pytest.approx(found.after, rel=0.02)
