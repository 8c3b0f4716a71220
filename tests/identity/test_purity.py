"""Code that changes Python's state is never frozen in silence, and a memo is left alone."""

import functools
import itertools
import logging
import random
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdg as dg
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.identity.tracing import with_code_digest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
F, CALLS = dg.Modular([1.0, -0.5]), 0


def noise_that(also, **attributes):
    """Returns a noise whose `sample` calls `also(self, values)`, and adds what that gives."""

    class Mine(dg.Noise):
        def sample(self, key, values, c):
            return values + (0.0 if (shift := also(self, values)) is None else shift)

        def sub_gaussian(self, c):
            return 0.1

    noise = Mine()
    vars(noise).update(attributes)
    return noise


def count(self, values):
    self.t += 1


def add_up(self, values):
    self.total = self.total + values.sum()


def keep(self, values):
    self.last = values


def flag(self, values):
    was_started, self.is_started = self.is_started, True
    return 1.0 * was_started


def count_in_a_dict(self, values):
    self.counts["t"] += 1


def count_in_the_class(self, values):
    type(self).t = getattr(type(self), "t", 0) + 1


def count_globally(self, values):
    global CALLS
    CALLS += 1


def using(state, use):
    """Returns a noise that uses an object in its closure, and gives the same program each time."""
    return noise_that(lambda self, values: use(state) and None)


def count_in_place(array):
    array += 1


def seeded_distribution():
    (distribution := scipy.stats.norm()).random_state = 0
    return distribution


IMPURE = {
    "an int": (lambda: noise_that(count, t=0), "self.t"),
    "a float": (lambda: noise_that(add_up, total=0.0), "self.total"),
    "an argument": (lambda: noise_that(keep, last=0.0), "self.last"),
    "a flag": (lambda: noise_that(flag, is_started=False), "self.is_started"),
    "a dict": (lambda: noise_that(count_in_a_dict, counts={"t": 0.0}), "self.counts"),
    "the class": (lambda: noise_that(count_in_the_class), "Mine.t"),
    "a global": (lambda: noise_that(count_globally), "CALLS"),
    "NumPy's generator": (lambda: using(np.random.default_rng(0), lambda x: x.random()), "state"),
    "its older one": (lambda: using(np.random.RandomState(0), lambda x: x.rand()), "state"),
    "its bound method": (lambda: using(np.random.default_rng(0).random, lambda x: x()), "state"),
    "Python's": (lambda: using(random.Random(0), lambda x: x.random()), "state"),
    "SciPy's": (lambda: using(seeded_distribution(), lambda x: x.rvs()), "state"),
    "a counter": (lambda: using(itertools.count(), next), "state"),
    "an iterator": (lambda: using(iter(range(99)), next), "state"),
    "one that draws on another": (lambda: using(map(abs, range(99)), next), "state"),
    "a list": (lambda: using([], lambda x: x.append(1)), "state"),
    "an array": (lambda: using(np.zeros(1), count_in_place), "state"),
    "a namespace": (lambda: using(types.SimpleNamespace(t=0), lambda x: count(x, 0)), "state.t"),
}


@pytest.mark.parametrize("name", IMPURE)
def test_a_change_of_state_warns_by_name_and_fails_the_check(name):
    build, what = IMPURE[name]
    with pytest.warns(UserWarning, match=f"Mine is not pure: a call changes {what}"):
        with_code_digest(build(), ActionSet(2))
    with pytest.raises(AssertionError, match="not pure"):
        dg.check_noise(build(), F)


class Late(dg.UniformRandom):
    t = 0

    def tell(self, state, mask, reward):
        self.t += 1
        return state


class Told(dg.UniformRandom):
    def init(self, setting):
        self.horizon = setting.horizon
        return super().init(setting)


class Counting(dg.DGETC):
    checks = 0

    def loss_width(self, setting):
        self.checks += 1
        return 1.0


class Streak(dg.DGETC):
    streak = 0

    def stop(self, alpha, beta, tau, setting):
        self.streak = jnp.where(super().stop(alpha, beta, tau, setting), self.streak + 1, 0)
        return self.streak >= 3


@pytest.mark.parametrize(
    "policy", [Late(), Told(), Counting(), Streak(), dg.Anytime(Late())], ids=repr
)
def test_a_policy_that_keeps_its_state_in_itself_warns_and_fails_the_check(policy):
    with pytest.warns(UserWarning, match="not pure"):
        dg.Live(policy, 2, 10, 1, 1)
    with pytest.raises(AssertionError, match="not pure"):
        dg.check_policy(policy)


def test_a_fast_path_that_keeps_its_memo_in_itself_warns():
    class Gains(dg.LocalGains):
        taken = 0.0

        def gains(self, memo, item):
            return 1.0 - self.taken, self.taken

        def settle(self, memo, item, p):
            self.taken = self.taken + p
            return memo

    class AnyItem(dg.SetFunction):
        d = 2

        def value(self, mask):
            return 1.0 * mask.any()

        def mean_gains(self, order):
            return Gains()

    with pytest.warns(UserWarning, match="AnyItem is not pure.*taken"):
        dg.Problem(AnyItem())


def fill_once(self, values):
    if self.doubled is None:
        self.doubled = 2 * self.shift
    return self.doubled


def fill_each_time(self, values):
    self.doubled = 2 * self.shift
    return self.doubled


def fill_with_a_flag(self, values):
    if not self.is_ready:
        self.doubled, self.is_ready = 2 * self.shift, True
    return self.doubled


def fill_a_dict(self, values):
    return self.known.setdefault(values.shape, 2 * self.shift)


def fill_a_closure():
    known = {}
    return lambda self, values: known.setdefault(values.shape, np.float64(1))


@functools.cache
def cached(shape):
    return 1.0


def log(self, values):
    logging.getLogger(__name__).warning("traced")
    return 1.0


@pytest.mark.parametrize(
    "memo",
    [
        *(fill_once, fill_each_time, fill_with_a_flag, fill_a_dict, fill_a_closure(), log),
        lambda self, values: cached(values.shape),
        lambda self, values: jax.jit(jnp.negative)(-2 * self.shift),
    ],
)
def test_a_memo_runs_in_silence(memo):
    noise = noise_that(memo, shift=0.5, doubled=None, is_ready=False, known={})
    rounds = dg.trace(dg.Problem(F, noise), dg.UniformRandom(), 4)
    assert (rounds["reward"] == rounds["value"] + 1).all()


def test_a_generator_that_is_only_held_is_no_change():
    rng = np.random.default_rng(0)
    weights = rng.random(2)
    f = dg.FromCallable(lambda mask: weights @ mask + 0 * len(repr(rng)), 2)
    assert dg.Problem(f).optimum == pytest.approx(weights.sum())


def test_a_rule_may_keep_a_memo():
    class Squared(dg.DGETC):
        def margin(self, alpha, beta, tau, setting):
            self.square = self.scale**2
            return self.square - tau

    assert dg.predict(dg.Problem(F, dg.Gaussian(0)), Squared(scale=3), 1e9).tau[0].round() == 9


def test_what_cannot_be_looked_at_stops_nothing():
    held = [10**5000, weakref.proxy(set()), float("nan")]
    assert dg.Problem(dg.FromCallable(lambda mask: len(held) * mask.sum(), 1)).optimum == 3
