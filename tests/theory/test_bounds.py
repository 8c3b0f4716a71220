import jax
import numpy as np
import pytest
from examples.hard_cases import ONE, Told
from support import (
    FORMULAS,
    golden_problem,
)

import jaxdg as dg


class WithoutMoments(dg.Noise):
    unbiased = True

    def sample(self, key, values, c):
        return values + 3 * jax.random.normal(key, values.shape)

    def sub_gaussian(self, c):
        return 0.01


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("noise", "reason"),
    [
        (dg.ClippedGaussian(1.0), "shift the mean"),
        (Told(), "above the σ"),
        (WithoutMoments(), "above the σ"),
    ],
)
def test_bounds_warn_where_the_noise_voids_the_proof(noise, reason):
    with pytest.warns(UserWarning, match=f"not proved.*{reason}"):
        dg.bounds(dg.Problem(ONE.f, noise), 1e9, policy=dg.SettledDGETC())
    assert dg.bounds(dg.Problem(ONE.f, dg.Bernoulli()), 1e9).tau > 0


def test_bounds_and_the_averaged_tie_that_breaks_one():
    problem, reference = golden_problem("averaged-tie"), FORMULAS["constants"][0]
    bounds = dg.bounds(problem, [1e6, 100])
    expected = (reference["g"] + reference["gamma"]) ** 2 * np.array([36, 4])
    np.testing.assert_allclose(bounds.tau[0], expected)
    factor = 2 + reference["g"] / np.log(2e6) ** 0.5
    assert bounds.half_regret[0] == pytest.approx(factor * expected.sum())
    assert bounds.condition_holds.tolist() == [True, False]
    run = dg.predict(problem, dg.DGETC(), 1e6)
    assert run.tau[1] > bounds.tau[0, 1] and run.hardness[1] == run.stops_from[1] == np.inf
