import numpy as np
import pytest
from support import FORMULAS

import jaxdg as dg


@pytest.mark.parametrize("case", FORMULAS["smallest_loss"])
def test_smallest_loss_matches_the_reference(case):
    found = dg.smallest_loss(case["alpha"], case["beta"])
    np.testing.assert_allclose(found, [case["p"], case["loss"]], atol=1e-9)


def test_no_p_beats_the_closed_form_anywhere_on_the_plane():
    alpha, beta = np.random.default_rng(0).normal(size=(2, 2000, 1))
    p, least = dg.smallest_loss(alpha, beta)
    assert np.all((p >= 0) & (p <= 1))
    assert np.all(least <= dg.loss(alpha, beta, np.linspace(0, 1, 501)[None]) + 1e-15)


def test_ties_go_to_the_end_point():
    assert dg.smallest_loss(np.array([3.0, 1, 0]), np.array([1.0, 3, 0]))[0].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("alpha", "beta", "tau", "expected"),
    [
        (1, -0.5, 399, (0.5, False)),
        (1, -0.5, 400, (1, True)),
        (0.3, 0.1, 1000, (0.5, False)),
        (0.3, 0.1, 1001, (0.75, True)),
        (-0.1, -0.1, 1001, (1, True)),
        (-0.1, 0.1, 1001, (0, True)),
        (9, 1, 1001, (1, True)),
    ],
)
def test_update_exploration(alpha, beta, tau, expected):
    p, done = dg.update_exploration(alpha, beta, tau, g=10.0, tau_max=1000.5)
    assert (float(p), bool(done)) == pytest.approx(expected)
