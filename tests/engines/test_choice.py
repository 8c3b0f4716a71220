import jax
import jax.numpy as jnp
import pytest
from support import (
    golden_problem,
)

import jaxdg as dg

KEY = jax.random.key(0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cells_engine_does_not_depend_on_its_neighbours():
    class EveryHundred(dg.DGETC):
        def stop(self, alpha, beta, tau, setting):
            return super().stop(alpha, beta, tau, setting) & (tau % 100 == 0)

    quiet, loud = (dg.Problem(dg.Table([0, 1]), dg.Gaussian(sigma)) for sigma in (1.0, 1e4))
    data = dg.sweep({"loud": loud, "quiet": quiet}, EveryHundred(), 1e5, 2)
    assert (data["engine"] == "batch").all()
    assert (data["tau"].sel(instance="quiet") % 100 == 0).all()


def test_auto_leaps_only_where_that_is_accurate():
    def engine(problem, policy, horizon):
        return jax.eval_shape(lambda: dg.simulate(KEY, problem, policy, horizon)).engine

    problem = golden_problem("example-4")
    assert engine(problem, dg.DGETC(), 1e6) == "leap"
    assert engine(problem, dg.DGETC(), 1e4) == "batch"
    # With almost no noise, `leap` itself counts the rare coins: see test_small_counts.py.
    assert engine(dg.Problem(problem.f, dg.Gaussian(1e-4)), dg.DGETC(), 1e6) == "leap"
    assert engine(problem, dg.UniformRandom(), 1e6) == "step"
    opaque = dg.Problem(dg.FromCallable(lambda mask: jnp.sqrt(mask.sum()), 25))
    with pytest.warns(UserWarning, match="up to 1e.14 rounds.*Ctrl-C cannot stop"):
        assert engine(opaque, dg.DGETC(), 1e14) == "batch"
    with pytest.raises(ValueError, match="no formula for its mean"):
        dg.simulate(KEY, opaque, dg.DGETC(), 1e6, "leap")
