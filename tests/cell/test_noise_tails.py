import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.hard_cases import ONE, RareJumps, Told
from support import assert_same_law, cell, resolved

import jaxdg as dg
from jaxdg._src.cell.noise_tails import largest_deviation, largest_normal_variance, tail_scale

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


class RareOnFewSets(dg.Noise):
    """Pays the value a thousand times over now and then, on sets that are not among those tried."""

    unbiased = True

    def sample(self, key, values, c, *, mask):
        rare = 1000 * values * jax.random.bernoulli(key, 0.001)
        return jnp.where(mask[0] & ~mask[1], rare, values)

    def moments(self, values, c, *, mask):
        return values, 999 * values**2 * (mask[0] & ~mask[1])

    def sub_gaussian(self, c):
        return 500 * c


class LoudOnFewSets(RareOnFewSets):
    unbiased = is_normal = True

    def sample(self, key, values, c, *, mask):
        return values + jnp.sqrt(self.moments(values, c, mask=mask)[1]) * jax.random.normal(key)

    moments = RareOnFewSets.moments


def test_the_stated_sigma_stands_for_the_sets_that_are_not_tried():
    f = dg.Modular([0.5, 0.2, 0.3, 0.3, 0.3])
    rare, loud = (resolved(dg.Problem(f, noise)) for noise in (RareOnFewSets(), LoudOnFewSets()))
    assert largest_deviation(rare) == largest_deviation(loud) == 0
    assert tail_scale(rare) == pytest.approx(800)
    assert largest_normal_variance(loud) == pytest.approx(800**2)
