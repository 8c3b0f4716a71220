import pytest
from examples.variants import PROBLEM


@pytest.mark.parametrize("items", [[0, 2], {0, 1}, [0.5, 1], [0]])
def test_items_in_place_of_a_mask_are_refused(items):
    with pytest.raises((ValueError, TypeError), match=r"mask of d = 2 booleans.*np\.isin"):
        PROBLEM.f(items)
    assert PROBLEM.f([1, 1]) == 0.5
