import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import assert_mean

import jaxdg as dg
from jaxdg._src.cell.instance import Instance

TABLE = dg.Table([0, 1, 2, 0.5])


def test_sources_are_labelled():
    def facts(problem):
        return problem.c, problem.c_source, problem.optimum, problem.optimum_source

    assert facts(dg.Problem(TABLE)) == (2, "exact", 2, "exact")
    assert facts(dg.Problem(TABLE, c=3, optimum=2)) == (3, "given", 2, "given")
    assert facts(dg.Problem(dg.SignedPower([1, -1] * 400, 1))) == (800, "exact", 800, "exact")
    ring = scipy.sparse.eye_array(31, k=1) + scipy.sparse.eye_array(31, k=30)
    assert facts(dg.Problem(dg.Cut(ring + ring.T))) == (31, "upper bound", 30, "best found")
    with pytest.raises(ValueError, match="below a value that was found"):
        dg.Problem(dg.Cut(ring + ring.T), optimum=20)
    arch = dg.FromCallable(lambda mask: mask.sum() * (~mask).sum(), 30)
    assert facts(dg.Problem(arch)) == (225, "best found", 225, "best found")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dg.Problem(TABLE, c=1.5), "c = 1.5 is below the function's maximum"),
        (lambda: dg.Problem(TABLE, optimum=1.5), "optimum = 1.5 is below"),
        (lambda: dg.Problem(TABLE, c=np.nan), "NaN"),
        (lambda: dg.Problem(dg.FromCallable(lambda m: m.sum() - 1.0, 2)), "negative"),
        (lambda: dg.Problem(dg.FromCallable(lambda m: jnp.sqrt(m.sum() - 1.0), 2)), "NaN"),
        (lambda: dg.Problem(TABLE, order="randm"), "Did you mean 'random'"),
        (lambda: dg.Gaussian(-0.1), "sigma must be at least 0"),
        (lambda: dg.DGETC(delta=0), r"delta must be in \(0, 1\]"),
        (lambda: dg.DGETC(delta=1.1), r"delta must be in \(0, 1\]"),
        (lambda: dg.DGETC(scale=0), "scale must be above 0"),
    ],
)
def test_bad_problems_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.filterwarnings("error")
def test_float32_rounding_is_neither_a_violation_nor_regret():
    weights = jnp.array([0.1, 0.2, 0.3, 0.7], jnp.float32)
    problem = dg.Problem(dg.FromCallable(lambda mask: weights @ mask, 4))
    assert Instance.of(problem).gap(np.nextafter(np.float32(problem.optimum), 0).item()) == 0


def test_doubtful_problems_warn():
    with pytest.warns(UserWarning, match="guarantee is void"):
        dg.Problem(dg.Table([0, 1, 1, 3]))
    with pytest.warns(UserWarning, match="above the function's maximum"):
        dg.Problem(TABLE, optimum=5)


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
