import numpy as np
import pytest
import scipy.stats

from jaxdg._src.kernels.binomial import binomial


@pytest.mark.parametrize(
    ("n", "p"), [(0, 0.3), (1, 0.5), (95, 0.5), (97, 0.6), (1e12, 4.7e-11), (1e12, 5e-11)]
)
def test_binomial_inverts_its_law(n, p):
    counts, times = np.unique(
        binomial((np.arange(200_000) + 0.5) / 2e5, float(n), p), return_counts=True
    )
    np.testing.assert_allclose(
        times.cumsum() / 2e5, scipy.stats.binom.cdf(counts, int(n), p), atol=1e-5
    )
