import numpy as np
import pytest
from examples.hard_cases import ONE, RareJumps, Told
from support import assert_same_law, cell, resolved

import jaxdg as dg
from jaxdg._src.cell.noise_tails import tail_scale

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_tails_come_from_the_noise_and_not_from_what_policies_are_told():
    def scale(noise):
        return tail_scale(resolved(dg.Problem(ONE.f, noise)))

    assert scale(Told()) == 0.5 and scale(RareJumps(0.002)) == pytest.approx(0.5, rel=0.01)
    assert scale(RareJumps(1e-9)) > 100  # No sample shows its jumps, which may be of any size.


@long
def test_rare_successes_are_counted_whatever_policies_are_told():
    problem, rng = dg.Problem(dg.Table([3e-5, 1e-4]), Told(), c=1.0), np.random.default_rng(0)
    runs = cell(problem, dg.DGETC(), 1e5, 4096, "leap")
    wins = rng.binomial(runs["tau"].max(), [3e-5, 1e-4, 1e-4, 3e-5], (100_000, 4))
    alpha, beta = wins[:, 1] - wins[:, 0], wins[:, 3] - wins[:, 2]
    assert_same_law(runs["p"], dg.update_exploration(alpha, beta, 1, 1e9, 1)[0])
