import numpy as np
import pytest

import jaxdg as dg


def test_a_violation_is_real():
    rng = np.random.default_rng(5)
    convex = dg.FromCallable(lambda mask: mask.sum() ** 2, 30)
    for f in (dg.Table(rng.random(64)), convex):
        mask, i, j, excess = dg.find_violation(f)
        a, b = (np.arange(f.d) == k for k in (i, j))
        assert f(mask | a | b) - f(mask | a) - f(mask | b) + f(mask) == pytest.approx(excess)
        assert excess > 0


@pytest.mark.parametrize("options", [{}, {"max_size": 2, "c": 1e3}])
def test_the_warning_points_at_the_users_line(options):
    with pytest.warns(UserWarning, match="not submodular") as heard:
        dg.Problem(dg.FromCallable(lambda mask: mask.sum() ** 2.0, 17 if options else 2), **options)
    assert heard[0].filename == __file__
