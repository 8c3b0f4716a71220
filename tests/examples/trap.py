"""An instance on which greedy misses the best pair."""

import numpy as np
import pytest

import jaxdg as dg

# Greedy takes item 0 and ends on 5. Items 1 and 2 together cover 6.
TRAP = dg.Coverage(np.array([[1, 1, 0]] * 2 + [[1, 0, 1]] * 2 + [[0, 1, 0], [0, 0, 1]]))


@pytest.fixture(scope="module")
def trap():
    return dg.Problem(TRAP, dg.Gaussian(0.1), max_size=2)
