"""Each engine against the reference laws, and the engines against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import (
    FAMILIES,
    LAWS,
    assert_deciles,
    assert_engines_agree,
    assert_mean,
    assert_same_law,
    cell,
    columns,
    golden_problem,
)

import jaxdg as dg

pytestmark = pytest.mark.long
HORIZONS = {"leap": (1, 1e15), "batch": (1, 1e7), "step": (1, 2e5)}
SEEDS = {"leap": 4096, "batch": 400, "step": 64}
CASES = [
    (engine, name)
    for engine, (low, high) in HORIZONS.items()
    for name, case in LAWS.items()
    if low <= case["horizon"] <= high
] + [("step", "averaged-tie")]


@pytest.mark.parametrize(("engine", "name"), CASES)
def test_engine_matches_the_reference(engine, name):
    case = LAWS[name]
    policy = dg.RGL() if case["policy"] == "rgl" else dg.DGETC(case["delta"])
    runs = cell(golden_problem(name), policy, case["horizon"], SEEDS[engine], engine)
    for field in ("tau", "p", "regret"):
        assert_mean(runs[field], case[field]["mean"], case[field]["sd"], case["runs"])
        assert_deciles(runs[field], case[field]["deciles"], case["runs"])
    assert np.all(runs["committed"] == (name != "horizon-ends-exploring"))


def test_curves_agree_in_law():
    problem = golden_problem("directed-cut-5")
    leap, batch = assert_engines_agree(problem, dg.DGETC(), 1e6)
    assert_same_law(leap["curve"], batch["curve"])
    # Increments too, as a curve could be right point by point and wrong as a path.
    assert_same_law(np.diff(leap["curve"]), np.diff(batch["curve"]))
    batch, step = assert_engines_agree(problem, dg.DGETC(scale=0.1), 20_001, 128, ("batch", "step"))
    assert batch["stopped_early"].any()
    assert_same_law(batch["curve"], step["curve"])


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(x, marks=[pytest.mark.longest] * (x in ("signed-power", "facility-location")))
        for x in [*FAMILIES, "sum"]
    ],
)
def test_leap_agrees_with_batch_on_each_family(family):
    # At d = 11, each family's own way to the mean gains is used in place of a table.
    if family == "sum":
        f = sum(dg.random_functions(name, 11, 1)[0] for name in ("directed-cut", "coverage"))
    else:
        f = dg.random_functions(family, 11, 1)[0]
    # The noise is so low that the prefix makes nearly all the variance.
    exact = dg.Problem(dg.Table(f.table()), dg.Gaussian(12.0 if "po" in family else 0.03))
    policy = dg.DGETC(scale=0.3)
    leap = cell(dg.Problem(f, exact.noise), policy, 1e6, 512, "leap", seed=1)
    assert_same_law(columns(leap), columns(cell(exact, policy, 1e6, 1024, "batch", seed=2)))


def test_leap_agrees_with_batch_on_a_32_node_cut():
    arcs = scipy.sparse.random_array((32, 32), density=0.08, random_state=0)
    problem = dg.Problem(dg.Cut(arcs, directed=True), dg.Gaussian(0.5))
    leap, _ = assert_engines_agree(problem, dg.DGETC(scale=0.005), 2e5, 64)
    assert leap["committed"].any() and np.any(leap["p"][leap["committed"]] % 1)


class Coin(dg.Noise):
    unbiased = True

    def sample(self, key, values, c):
        return values + jax.random.rademacher(key, jnp.shape(values), float)

    def sub_gaussian(self, c):
        return 1.0

    def moments(self, values, c):
        return values, 1.0


@pytest.mark.parametrize("noise", [dg.ClippedGaussian(1.0), dg.Bernoulli(), Coin()], ids=repr)
def test_leap_agrees_with_batch_under_other_noise(noise):
    problem = dg.Problem(golden_problem("directed-cut-5").f, noise)
    assert_engines_agree(problem, dg.DGETC(scale=0.3), 2e5, 200)


def test_anytime_agrees_across_engines():
    problem, policy = golden_problem("averaged-tie"), dg.Anytime(dg.DGETC(scale=0.1), 10_000)
    problem = dg.Problem(problem.f, dg.Gaussian(1.0))
    assert_engines_agree(problem, policy, 100_000, 128)
    assert_engines_agree(problem, policy, 100_000, 128, ("batch", "step"))
