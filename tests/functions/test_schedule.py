import jax
import numpy as np
import pytest
from examples.changes import FIRST, plays

import jaxdg as dg
from jaxdg._src.functions.changing import schedule_of


@pytest.mark.filterwarnings("ignore:the schedule has fewer phases")
def test_schedules_count_as_the_definition_does():
    rng = np.random.default_rng(0)
    for case in range(300):
        count, horizon = int(rng.integers(1, 5)), int(rng.integers(1, 40))
        given = [
            {"at_rounds": np.unique(rng.integers(50, size=rng.integers(8)))},
            {"at_shares": np.unique(rng.random(rng.integers(8)).round(2))},
            {"every": int(rng.integers(1, 12))},
        ][case % 3]
        offset, start, end = np.sort(rng.integers(horizon + 1, size=3))
        schedule = schedule_of(dg.Changing([FIRST] * count, **given), float(horizon)).after(offset)
        expected = plays(count, horizon, **given)
        found = schedule.function_at(np.arange(horizon - offset))
        np.testing.assert_array_equal(found, expected[offset:])
        found = schedule.rounds_of_each(start - offset, end - offset)
        np.testing.assert_array_equal(found, np.bincount(expected[start:end], minlength=count))


@pytest.mark.parametrize("every", [3, 49, 10**9 + 7])
def test_a_period_keeps_to_the_round_at_the_longest_horizon(every):
    schedule = schedule_of(dg.Changing([FIRST] * 5, every=every), 1e15)
    rounds = [10**15 // every * every - k * every + j for k in range(1, 200) for j in (-1, 0)]
    found = jax.jit(lambda x, t: x.function_at(t))(schedule, np.array(rounds, float))
    assert found.tolist() == [t // every % 5 for t in rounds]
