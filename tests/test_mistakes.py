"""A beginner's mistake is named, and gives no number in silence."""

import math
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdg as dg

PROBLEM = dg.Problem(dg.Table([0, 1, 1, 0.5]))


def variant(parent, *arguments, **methods):
    return type("Mine", (parent,), methods)(*arguments)


def start(thing):
    """Hands a function, a noise or a policy to jaxdg, with little to compile."""
    if isinstance(thing, dg.SetFunction):
        return dg.Problem(thing)
    if isinstance(thing, dg.Noise):
        return dg.trace(dg.Problem(PROBLEM.f, thing), dg.UniformRandom(), 1)
    return dg.Live(thing, 2, 100, 1, 1)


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


@pytest.mark.parametrize("items", [[0, 2], {0, 1}, [0.5, 1], [0]])
def test_items_in_place_of_a_mask_are_refused(items):
    with pytest.raises((ValueError, TypeError), match=r"mask of d = 2 booleans.*np\.isin"):
        PROBLEM.f(items)
    assert PROBLEM.f([1, 1]) == 0.5


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (variant(dg.SetFunction, value=lambda s, m: 1), "set self.d to the number of items"),
        (variant(dg.SetFunction, value=lambda s, m: 1, d=2.0), "d must be a Python int"),
        (variant(dg.Cut, __init__=lambda s: None), r"call super\(\).__init__"),
        (variant(dg.DGETC, __init__=lambda s: None), r"'scale'.*call super\(\).__init__"),
        (variant(dg.Gaussian, __init__=lambda s: None), r"'sigma'.*call super\(\).__init__"),
    ],
    ids=["no d", "a float", "function", "policy", "noise"],
)
def test_a_constructor_that_leaves_something_out_is_named(thing, message):
    with pytest.raises(TypeError, match=message):
        start(thing)


@pytest.mark.parametrize(
    ("thing", "advice"),
    [
        (variant(dg.DGETC, stop=lambda s, a, b, tau, c: tau > 5 and a > 0), "Mine.stop.*jnp.where"),
        (variant(dg.RGL, max_blocks=lambda s, c: math.log(c.horizon)), "max_blocks.*math module"),
        (variant(dg.Gaussian, 1, sample=lambda s, k, v, c: np.sqrt(v)), "Mine.sample.*jax.numpy"),
        (dg.FromCallable(lambda mask: jnp.ones(2)[mask].sum(), 2), r"tabulate.*jnp.where\(mask"),
    ],
    ids=["if", "math", "numpy", "mask"],
)
def test_python_on_a_traced_value_shows_the_users_line_and_not_jaxdgs_program(thing, advice):
    with pytest.raises(TypeError, match=advice) as caught:
        start(thing)
    shown = "".join(traceback.format_exception(caught.value))
    assert "test_mistakes.py, line" in str(caught.value) and "jax.errors" not in shown


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fraction_of_tau_is_not_cut_off_in_silence():
    def reporting(tau):
        policy = variant(dg.UniformRandom, read_progress=lambda self, *_: (self.tau, 1, 0, 0))
        return policy._replace(tau=tau)

    calls = [
        lambda policy: dg.sweep(PROBLEM, policy, 4, 1)["tau"].values,
        lambda policy: dg.simulate(jax.random.key(0), PROBLEM, policy, 4).tau,
        lambda policy: dg.Live(dg.Anytime(policy), 2, 4, 1, 1).progress.tau,
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="not a whole number"):
            call(reporting(2.9))
        assert (tau := call(reporting(3 - 1e-12))).dtype == int and (tau == 3).all()
