"""Searches in slices: the same answers, a warning from the clock, and room for Ctrl-C."""

import numpy as np
import pytest

import jaxdg as dg
from jaxdg._src.xla import slices
from jaxdg._src.xla.slices import SliceSize


def test_a_slice_grows_to_a_second_and_shrinks_back():
    size = SliceSize(1)
    for a_step in (1e-4, 1e-2):
        for _ in range(5):
            size.note(size.amount, size.amount * a_step)
        assert size.amount == pytest.approx(1 / a_step)


def test_a_slice_that_is_dear_to_set_up_still_gets_on():
    size = SliceSize(1, setups_a_slice=4)
    for _ in range(20):
        size.note(size.amount, 3 + size.amount * 1e-3)
    assert size.amount == pytest.approx(9000, rel=0.1)


@pytest.fixture
def slow_steps(monkeypatch):
    """Has every step of a search seem to take a second, and lists them."""
    steps, timed = [], slices._advance.timed

    def slow(advance, data, state, start, stop, **options):
        steps.append(stop - start)
        return timed(advance, data, state, start, stop, **options)[0], float(stop - start)

    monkeypatch.setattr(slices._advance, "timed", slow)
    return steps


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:at its pace")
@pytest.mark.parametrize(
    ("family", "d", "max_size"), [("coverage", 18, None), ("cut", 200, None), ("coverage", 60, 20)]
)
def test_single_steps_find_the_same_set(family, d, max_size, request):
    (f,) = dg.random_functions(family, d, 1)
    whole = dg.Problem(f, max_size=max_size)
    steps = request.getfixturevalue("slow_steps")
    sliced = dg.Problem(f, max_size=max_size)
    assert sliced.optimum == whole.optimum and np.array_equal(sliced._best, whole._best)
    assert len(steps) > 4 and set(steps) == {1}


@pytest.mark.filterwarnings("error::UserWarning")
def test_greedy_with_a_huge_k_warns_at_its_second_step(slow_steps):
    with pytest.raises(UserWarning, match=r"another 8 minutes.*max_size"):
        dg.Problem(dg.Modular(np.ones(1000)), max_size=500, optimum="greedy")
    assert len(slow_steps) == 2
