import numpy as np
import pytest

import jaxdg as dg
from jaxdg._src.engines.leap import whole_run


def test_a_function_whose_prefixes_are_enumerated_is_read_from_a_table(monkeypatch):
    seen = []

    def noted(problem, is_random, *_):
        seen.append((type(problem.f), problem.f.d, is_random))
        raise InterruptedError

    monkeypatch.setattr(whole_run, "choose_laws", noted)
    problem = dg.Problem(dg.random_functions("concave-over-modular", 11, 1)[0])
    with pytest.raises(InterruptedError):
        dg.sweep(problem, "dg-etc", 1e6, 2, engine="leap")
    assert set(seen) == {(dg.Table, 11, True)}


@pytest.mark.long
@pytest.mark.parametrize(("engine", "horizon"), [("batch", 5003), ("leap", 1e9 + 3)])
def test_leaving_out_the_curve_changes_no_result(engine, horizon):
    problem, policy = dg.Problem(dg.Table([0, 1, 0.9, 0.5]), dg.Gaussian(0.3)), dg.DGETC(scale=0.02)
    whole, bare = (
        dg.sweep(problem, policy, horizon, 64, 0, engine, keep=x) for x in (["curve"], [])
    )
    np.testing.assert_allclose(bare["regret"], whole["regret"], rtol=1e-12)
