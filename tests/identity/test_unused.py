import warnings

import pytest
from examples.variants import PROBLEM, start, variant

import jaxdg as dg


class Stopping(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return tau >= 5


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (variant(dg.DGETC, margin=lambda s, a, b, t, c, item=0: item - t), "never receives item"),
        (variant(dg.UniformRandom, tell=lambda s, x, m, r, rounds=1: x), "never receives rounds"),
        (variant(dg.Gaussian, 1, sample=lambda s, k, v, c, mask=0: v), "never receives mask"),
        (variant(dg.DGETC, finished=lambda s, a, b, t, c: t > 9), "finished is never called"),
        (variant(Stopping, max_block=lambda s, c: 3), "mean to override max_blocks"),
        (variant(dg.Cut, [[0]], maximizer=lambda s: True), "mean to override maximiser"),
        (variant(Stopping, margin=lambda s, a, b, t, c: 3 - t), "the stop that it inherits"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_code_that_is_passed_over_gets_a_warning(thing, message):
    with pytest.warns(UserWarning, match=message):
        start(thing)


def test_a_report_that_an_engine_passes_over_gets_a_warning():
    policy = variant(dg.RGL, read_progress=lambda self, key, state: None)
    with pytest.warns(UserWarning, match="read_progress is never called on engine 'batch'"):
        dg.sweep(PROBLEM, policy, 100, 1)


def test_helpers_get_no_warning():
    class Helped(dg.DoubleGreedyPolicy):
        def stop(self, alpha, beta, tau, setting):
            return self.should_stop(alpha, beta, tau, setting)

        def should_stop(self, alpha, beta, tau, setting):
            return tau >= self.max_block()

        def max_block(self):
            return 1

        def distance(self, alpha, beta, tau, setting):
            return 1 - tau

        def stops(self, rows):
            return rows[-1]

        def regret_bound(self, setting):
            return setting.horizon

    class Tuned(dg.DGETC):
        def __init__(self):
            super().__init__(scale=self.pick_scale(2))

        def pick_scale(self, d):
            return 1 / d

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert start(Helped()).played == start(Tuned()).played == 0
    assert not Helped.__subclasses__()
    with pytest.raises(AttributeError, match=r"no attribute 'scael'$"):
        _ = Tuned().scael
