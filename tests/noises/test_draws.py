import jax
import pytest
import scipy.sparse
import scipy.stats
from examples.variants import rule
from support import LEVEL, cell

import jaxdg as dg

long = pytest.mark.long


class OnlyItemZero(dg.Noise):
    unbiased = is_normal = True

    def sample(self, key, values, c, *, mask):
        return values + mask[0] * jax.random.normal(key)

    def moments(self, values, c, *, mask):
        return values, 1.0 * mask[0]

    def sub_gaussian(self, c):
        return 1.0


@long
@pytest.mark.parametrize("engine", ["step", "batch", "leap"])
def test_noise_sees_the_set_in_the_functions_own_order(engine):
    # Item 1 comes first. Its α has no noise, and its β, with item 0 in both sets, has variance 2.
    policy = rule(
        max_blocks=lambda self, s: 50, probability=lambda self, a, b, stopped: 0.5 + b / 8
    )
    problem = dg.Problem(dg.Modular([1.0, 0.0]), OnlyItemZero(), order=[1, 0])
    beta = 8 * (cell(problem, policy, 200, 512, engine)["p"][:, 1] - 0.5)
    assert scipy.stats.kstest(beta / (2 / 50) ** 0.5, "norm").pvalue > LEVEL
