import warnings

import jax
import numpy as np
import pytest
import scipy.stats
from examples.hard_cases import Bernstein
from support import LEVEL, assert_same_law, cell, resolved

import jaxdg as dg
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.laws.variances import with_precise_variances
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.xla.streams import Stream

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def variances_at_last_item(f, p):
    """Returns its gains' exact variances, the measured ones, and whether those are imprecise."""
    table, sets = np.asarray(f.table()), np.arange(1 << f.d - 1)
    chances = np.where(sets[:, None] >> np.arange(f.d - 1) & 1, p[None], 1 - p[None]).prod(axis=1)
    gains = table[sets + len(sets)] - table[sets]
    mean, problem = chances @ gains, resolved(dg.Problem(f, dg.Gaussian(0)))
    first_guess = BlockLaw((), mean, -mean, 1.0, 1.0, -1.0)
    law, is_imprecise = jax.jit(with_precise_variances)(
        problem, first_guess, np.append(p, 0), f.d - 1, Stream.from_seed(0)
    )
    return chances @ (gains - mean) ** 2, np.array(law.variances), is_imprecise


@long
def test_the_variance_that_a_rule_sees_is_exact_near_or_marked(monkeypatch):
    rng = np.random.default_rng(0)
    p = rng.uniform(0.1, 0.9, 17)
    sparse = dg.Coverage(np.eye(18) + np.eye(18, k=-3) + np.eye(18, k=1))
    exact, found, is_imprecise = variances_at_last_item(sparse, p)
    assert exact > 0 and found == pytest.approx([exact] * 2, rel=1e-9) and not is_imprecise

    dense = dg.ConcaveOverModular(rng.random((2, 18)), 0.5)
    dense = dg.Table(dense.table())  # All its coins matter.
    exact, found, is_imprecise = variances_at_last_item(dense, p)
    assert is_imprecise  # Its table is too large to afford many prefixes.
    monkeypatch.setattr(tolerances, "MOST_NUMBERS_A_RUN", 1 << 60)
    monkeypatch.setattr(tolerances, "MOST_PREFIXES", 1 << 20)
    jax.clear_caches()
    exact, found, is_imprecise = variances_at_last_item(dense, p)
    limit = scipy.stats.norm.isf(LEVEL / 2) * tolerances.VARIANCE_ERROR
    assert found == pytest.approx([exact] * 2, rel=limit) and not is_imprecise


@long
@pytest.mark.parametrize("d", [12, 18])
def test_a_rule_with_variances_gives_what_it_does_on_a_table(d):
    rng = np.random.default_rng(1)
    covers = np.eye(d) + np.eye(d, k=1) + np.eye(d, k=3)
    f, noise = dg.Coverage(covers, rng.uniform(0.8, 1.2, d), 0.9), dg.Gaussian(0.05)

    class Enumerated(dg.Gaussian):  # Without `unbiased`, every prefix is summed over.
        unbiased = False

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "predict leaves out")
        found, exact = (
            dg.predict(dg.Problem(f, x), Bernstein(), 1e12) for x in (noise, Enumerated(0.05))
        )
    assert np.sum(exact.p % 1 > 0) > 3
    np.testing.assert_allclose(found.tau, exact.tau, rtol=1e-6)


@long
def test_a_rule_with_variances_on_rare_clicks_is_exact_and_leaps():
    class Keeping(Bernstein):
        def probability(self, alpha, beta, stopped, *, var_alpha):
            return var_alpha

    problem = dg.Problem(dg.Table([3e-5, 1e-4]), dg.Bernoulli(), c=1.0)
    rng = np.random.default_rng(0)
    runs = cell(problem, Keeping(), 1e9, 1024, "leap")
    n = runs["tau"].max()
    assert (runs["tau"] == n).all() and n > 2e6
    up, down, _ = rng.multinomial(n, [1e-4 * (1 - 3e-5), 3e-5 * (1 - 1e-4), 0], 100_000).T
    assert_same_law(runs["p"], (up + down - (up - down) ** 2 / n) / (n - 1))
