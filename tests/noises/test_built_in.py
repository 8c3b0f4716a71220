import jax
import numpy as np
import pytest
from support import assert_mean

import jaxdg as dg


@pytest.mark.parametrize(
    "noise", [dg.Gaussian(0.7), dg.Uniform(0.7), dg.ClippedGaussian(0.7), dg.Bernoulli()], ids=repr
)
def test_noise_has_its_stated_moments_and_is_sub_gaussian(noise):
    values, c = np.tile([0.1, 0.6, 1.9], (200_000, 1)), 2.0
    rewards = np.asarray(noise.sample(jax.random.key(0), values, c))
    mean, variance = (np.broadcast_to(x, 3) for x in noise.moments(values[0], c))
    assert_mean(np.hstack([rewards, (rewards - mean) ** 2]), np.hstack([mean, variance]))
    for slope in (-2, 2):
        growth = np.exp(slope * (rewards - mean) - slope**2 * float(noise.sub_gaussian(c)) ** 2 / 2)
        assert np.all(growth.mean(axis=0) <= 1 + 4.5 * growth.std(axis=0) / len(growth) ** 0.5)
