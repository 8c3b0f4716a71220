import numpy as np

import jaxdg as dg


def test_generators_are_seeded_by_position():
    few, many = (dg.random_functions("cut", 5, n, seed=7) for n in (2, 3))
    np.testing.assert_array_equal(few[1].weights, many[1].weights)
    assert not np.array_equal(many[1].weights, many[2].weights)
