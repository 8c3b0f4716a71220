import numpy as np

import jaxdg as dg


def test_estimates_are_running_means():
    rewards, state = np.random.default_rng(0).normal(size=(20, 4)), (0.0, 0.0, 0)
    for block in rewards:
        state = dg.estimate_gains(*state, block)
    means = rewards.mean(axis=0)
    np.testing.assert_allclose(state, [means[1] - means[0], means[3] - means[2], 20])
