import numpy as np
import pytest
from examples.hard_cases import Gap
from support import assert_same_law, cell, columns

import jaxdg as dg

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@long
def test_a_gain_that_needs_many_coins_to_miss_is_not_taken_for_normal():
    # Items 0 to 8 share an element with item 10, whose β is never positive.
    covers = np.zeros((19, 11))
    covers[0, [*range(9), 10]] = covers[1:10, 9] = 1
    covers[1:10, :9] = covers[10:, :9] = np.eye(9)
    f = dg.Coverage(covers, np.r_[0.2, np.ones(9), np.zeros(9)], np.r_[np.full(9, 0.28), 0, 0])
    exact = dg.Problem(dg.Table(f.table()), dg.Gaussian(0))
    leap = cell(dg.Problem(f, exact.noise), Gap(1e9, 5000.0), 1e6, 128, "leap")
    assert (leap["p"][:, -1] == 1).all()
    assert_same_law(columns(leap), columns(cell(exact, Gap(1e9, 5000.0), 1e6, 512, "batch", 1)))
