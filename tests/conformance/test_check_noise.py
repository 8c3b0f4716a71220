import jax
import pytest
from examples.variants import variant

import jaxdg as dg


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (variant(dg.Gaussian, 1.0, moments=lambda self, v, c: (v, 1.1)), "gives the variance 1.1"),
        (variant(dg.Gaussian, 1.0, moments=lambda self, v, c: (v + 0.1, 1)), "gives the mean"),
        (variant(dg.Gaussian, 1.0, sub_gaussian=lambda self, c: 0.9), "sub_gaussian gives σ = 0.9"),
        (variant(dg.ClippedGaussian, 1.0, unbiased=True), "unbiased is True"),
        (variant(dg.Uniform, 1.0, is_normal=True), "not normal"),
        (variant(dg.Bernoulli, sample_mean=lambda self, key, v, c, n: v), "sample_mean is not"),
        (
            variant(dg.Gaussian, 1.0, sample=lambda self, key, v, c: v + jax.random.normal(key)),
            "each other",
        ),
        (
            variant(dg.Gaussian, 1.0, sample=lambda self, key, v, c: v.sum()),
            "a reward for each value",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_noise_catches_faults(noise, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_noise(noise)
