import numpy as np
import pytest
from support import assert_same_law, cell

import jaxdg as dg


@pytest.mark.long
@pytest.mark.parametrize("engine", ["leap", "batch"])
def test_it_is_the_published_test(engine):
    """The first item is clear, and the second is so near a tie that either test may end it."""
    weights, sigma, epsilon, delta, d = np.array([-0.2, -0.01]), 0.3, 0.03, 0.01, 2
    e = 3 * epsilon / d
    tau = np.arange(1, np.ceil(8 * sigma**2 / e**2 * np.log(4 * d / delta)) + 1)[None, None]
    noise = np.random.default_rng(0).normal(0, 2 * sigma, (1000, d, tau.size))
    x = 2 * weights[None, :, None] + noise.cumsum(axis=2) / tau
    width = 2 * sigma * np.sqrt(2 / tau * np.log(8 * tau**2 * d / delta))
    takes, leaves = x - width >= -e, x + width <= e
    last = (takes | leaves | (tau == tau.size)).argmax(axis=2, keepdims=True)
    taken = np.take_along_axis(takes | ~leaves & (x >= 0), last, axis=2)
    problem = dg.Problem(dg.Modular(weights), dg.Gaussian(sigma))
    runs = cell(problem, dg.ConfidentDoubleGreedy(epsilon, delta), 1e12, 1024, engine)
    expected = np.hstack([last[..., 0] + 1, taken[..., 0]])
    assert_same_law(np.hstack([runs["tau"], runs["p"]]), expected)
