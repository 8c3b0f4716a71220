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
