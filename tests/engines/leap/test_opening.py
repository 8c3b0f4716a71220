import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import LEVEL, optimise

import jaxdg as dg
from jaxdg._src.engines.leap.opening import Opening
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.xla.streams import Stream, counters


def opening(alpha, beta, g, variances=(1.0, 1.0, 0.0), limit=1e12):
    law = BlockLaw((), *map(jnp.asarray, (alpha, beta, *variances)))
    return Opening.of(law, jnp.asarray(g), limit, may_stop=True)


def played(alpha, beta, g, variances, runs, first):
    """Returns τ and the centred sums of walks that take each block from the `first` on."""
    var_alpha, var_beta, covariance = variances
    factor = np.linalg.cholesky([[var_alpha, covariance], [covariance, var_beta]])

    def draw(tau):
        return factor @ jnp.stack(Stream.from_seed(1).child(tau).normal_pair(counters(runs)))

    def step(state):
        t, tau, sums = state
        sums += jnp.where(tau == 0, draw(t), 0)
        stops = dg.smallest_loss(alpha + sums[0] / t, beta + sums[1] / t)[1] * t**0.5 + g <= 0
        return t + 1, jnp.where((tau == 0) & stops, t, tau), sums

    start = first + 1, jnp.zeros(runs), first**0.5 * draw(0)
    _, tau, sums = jax.lax.while_loop(lambda state: (state[1] == 0).any(), step, start)
    return tau, *sums


# α, β, g, the second moments, and a τ before any stop. Each is near one of the method's limits.
CASES = {
    "the noisiest block": (0.25, -0.4, 6.6, (1.0, 0.2, 0.1), 700),
    "the least spread": (1.0, -1.0, 30.0, (0.002, 0.003, 0.0), 3500),
    "zone 2": (0.3, 2.0, 28.0, (0.2, 0.5, -0.25), 1100),
    "the curved zone": (2.0, 1.0, 17.0, (0.02, 0.02, 0.01), 9000),
}


@pytest.mark.parametrize("case", CASES)
def test_a_stop_in_one_draw_has_the_law_of_the_walk(case, runs=20_000):
    optimise()
    *law, first = CASES[case]
    found = opening(*law)
    assert found.is_stop
    walk = found.draw(Stream.from_seed(2).normal_pair(counters(20 * runs)))
    for ours, real in zip((walk.tau, *walk.gains), played(*law, runs, first), strict=True):
        assert scipy.stats.ks_2samp(ours, real).pvalue > LEVEL
        assert scipy.stats.ttest_ind(ours, real, equal_var=False).pvalue > LEVEL


def test_the_series_has_the_exact_density():
    found, (nodes, weights) = opening(1.0, -1.0, 5.0), np.polynomial.hermite_e.hermegauss(20)
    walk = found._replace(is_stop=True, blocks=1e12, epsilon=0.1, delay=0).draw((nodes, 0 * nodes))
    z = (1 - np.sqrt(walk.tau / 1e12)) / 0.1
    for n in (1, 2, 3):  # The martingales that fix the law.
        martingale = np.polynomial.hermite_e.HermiteE.basis(n)(z) * (1 - 0.1 * z) ** n
        assert abs(weights @ martingale / weights.sum()) < 1e-3


@pytest.mark.parametrize(
    "law",
    [
        {"alpha": 0.1, "beta": 0.0, "g": 30.0},  # On a border.
        {"alpha": 0.1, "beta": 0.1, "g": 30.0},  # A tie.
        {"alpha": 1.0, "beta": 0.9, "g": 0.5},  # ℓ* bends.
        {"alpha": 0.01, "beta": -0.1, "g": 4.0},  # Too noisy.
        {"alpha": 0.1, "beta": -0.1, "g": 30.0, "variances": (1e-12, 1e-12, 0.0)},
        {"alpha": 0.1, "beta": -0.1, "g": 30.0, "limit": 3.7e5},
    ],
)
def test_any_other_item_only_leaps_and_keeps_all_its_noise(law):
    found, (var_alpha, var_beta, _) = opening(**law), law.get("variances", (1, 1, 0))
    factor = np.array([found.across, found.along])
    assert not found.is_stop and found.epsilon == found.delay == 0
    np.testing.assert_allclose(factor.T @ factor, np.diag([var_alpha, var_beta]))
