import copy
import pickle

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from examples.editable import Capped, Linear, on_host, sweep

import jaxdg as dg
from jaxdg._src.cell.instance import Instance

TABLE = dg.Table([0, 1, 2, 0.5])


def test_a_problem_owns_its_data():
    weights, f, noise = np.array([2.0]), dg.Modular([2.0]), dg.Gaussian(1.0)
    problems = [dg.Problem(Linear(weights), noise), dg.Problem(f, noise)]
    weights[0] = f.weights[0] = noise.sigma = 5.0
    data = sweep(problems, Capped())
    assert [problem.f([True]) for problem in problems] == [2, 2] and data["sigma"].max() == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: problem.f.weights.fill(5),
        lambda problem: setattr(problem.f, "weights", np.array([5.0])),
        lambda problem: setattr(problem, "f", dg.Modular([5.0])),
    ],
    ids=["in place", "attribute", "function"],
)
def test_a_problem_notices_a_change_to_its_own_data(change):
    problem = dg.Problem(dg.Modular([2.0]))
    change(changed := copy.deepcopy(problem))
    with pytest.raises(ValueError, match=r"data has changed.*build the Problem again"):
        sweep([problem, changed], "uniform")
    with pytest.raises(ValueError, match="data has changed"):
        dg.predict(changed, dg.RGL(), 100)
    with pytest.raises(ValueError, match="data has changed"):
        dg.stack([problem, changed])


def test_a_problem_owns_lists_and_takes_any_type_of_array():
    class Listed(dg.Gaussian):
        def sub_gaussian(self, c):
            return self.widths[0]

    noise = Listed(1.0)
    noise.widths = [1]
    problem = dg.Problem(Linear(jnp.ones(1, jnp.bfloat16)), noise)
    noise.widths[0] = 2
    assert (problem.sigma, problem.optimum) == (1, 1)


def test_a_problem_notices_a_new_maximum_behind_a_callback(edit):
    problem = dg.Problem(dg.FromCallable(lambda mask: on_host(mask.sum()), 1))
    edit(2.0)
    with pytest.raises(ValueError, match="build the Problem again"):
        sweep(problem, "uniform")


def test_pickling_a_problem_keeps_64_bits():
    with jax.enable_x64(True):
        problem = dg.Problem(Linear(jnp.array([0.1])))
    with jax.enable_x64(False):
        for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
            assert sweep(twin, "uniform").equals(sweep(problem, "uniform"))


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


def test_policies_are_told_a_subclasss_own_sigma():
    class Wary(dg.Problem):
        sigma = 2.0

    f = dg.Modular([1.0, -1.0])
    wary, loud = Wary(f, dg.Gaussian(0)), dg.Problem(f, dg.Gaussian(2))
    tau = dg.predict(loud, dg.DGETC(), 1e9).tau
    np.testing.assert_allclose(dg.predict(wary, dg.DGETC(), 1e9).tau, tau)
    np.testing.assert_allclose(dg.sweep(wary, "dg-etc", 1e9, 1)["tau"].squeeze(), tau, atol=1)
