"""Whether a rule is smooth in τ is read from its traced program, and never claimed wrongly."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri

import jaxdg as dg
from jaxdg._src.cell.cell import resolve
from jaxdg._src.smoothness import trends
from jaxdg._src.smoothness.intervals import ANY, NOT_NEGATIVE, Interval
from jaxdg._src.smoothness.operations import TrendAnalysis
from jaxdg._src.smoothness.proof import RuleShape

PROBLEM = dg.Problem(dg.Modular([1.0, -1.0]))


class Seen:
    """What a rule is given, with the two usual tests."""

    def __init__(self, **given):
        vars(self).update(given)
        _, self.loss = dg.smallest_loss(self.alpha, self.beta)
        self.gap = abs(self.alpha - self.beta)
        self.margin = self.loss * jnp.sqrt(self.tau) + self.g
        self.test = self.margin <= 0


def rule_from(holds):
    class Rule(dg.DGETC):
        def stop(self, alpha, beta, tau, setting, *, var_alpha, item, memory):
            g, given = self.loss_width(setting), {"alpha": alpha, "beta": beta, "tau": tau}
            others = {"var": var_alpha, "item": item, "memory": memory, "delta": self.delta}
            return holds(Seen(**given, **others, g=g, horizon=setting.horizon))

        def init_memory(self, setting):
            return 1.0

        def update_memory(self, memory, alpha, beta, tau, setting):
            return memory + abs(alpha)

    return Rule()


def shape(policy, horizon=1e12):
    return resolve(PROBLEM, policy, horizon).proved().rule_shape


def bernstein(x):
    log = jnp.log(8 * x.horizon**2 / x.delta)
    return x.loss + jnp.sqrt(2 * x.var * log / x.tau) + 7 * log / x.tau <= 0


def after_100(tau, test):
    return jax.lax.cond(tau < 100, lambda: False, lambda: test)


SMOOTH = {
    "the paper's": lambda x: x.test,
    "over the root": lambda x: x.loss + x.g / x.tau**0.5 <= 0,
    "on sums": lambda x: x.loss * x.tau + x.g * jnp.sqrt(x.tau) + 5 < 0,
    "as a number of blocks": lambda x: x.tau >= (x.g / x.gap) ** 2,
    "Bernstein": bernstein,
    "a t-test": lambda x: x.gap / jnp.sqrt(x.var / (x.tau - 1) + 1e-12) > ndtri(1 - 1e-9),
    "elimination": lambda x: x.gap > jnp.sqrt(2 * jnp.log(100 * x.tau**2) / x.tau),
    "iterated logarithm": lambda x: (
        x.loss + jnp.sqrt((9 + 2 * jnp.log(jnp.log(3 * x.tau))) / x.tau) <= 0
    ),
    "a likelihood": lambda x: jnp.exp(-x.tau * x.gap**2) < 1e-9,
    "a width from memory": lambda x: x.loss + x.memory * x.g / jnp.sqrt(x.tau) <= 0,
    "scaled back, less a bank": lambda x: x.margin / jnp.sqrt(x.tau) <= x.memory / (2 - x.item),
    "the rounds left": lambda x: x.gap * x.tau > 1e-9 * (x.horizon - 4 * x.tau),
}
FLOORS = {
    "and": lambda x: x.test & (x.tau >= 100),
    "whole": lambda x: x.test & (x.tau.astype(int) > 100 * (x.item + 1)),
    "maximum": lambda x: jnp.maximum(x.margin, x.memory - x.tau) <= 0,
    "where": lambda x: jnp.where(x.tau < 100, 1.0, x.margin) <= 0,
    "infinite": lambda x: x.loss + jnp.where(x.tau < 100, jnp.inf, x.g / jnp.sqrt(x.tau)) <= 0,
    "cond": lambda x: jnp.vectorize(after_100)(x.tau, x.test),
    "or a cap": lambda x: x.test | ~(x.tau < 1e6),
    "stacked": lambda x: jnp.stack([x.margin, 100 - x.tau]).max(axis=0) <= 0,
}
# Each with the first power of 16 from which it is smooth.
GAPS = {
    "every 100": (lambda x: x.test & (x.tau % 100 == 0), math.inf),
    "doubling": (lambda x: x.test & (x.tau == 2 ** jnp.round(jnp.log2(x.tau))), math.inf),
    "by floor": (lambda x: x.test & (x.tau - 7 * jnp.floor(x.tau / 7) < 1), math.inf),
    "by bits": (lambda x: x.test & (x.tau.astype(int) & 64 > 0), math.inf),
    "a wave": (lambda x: x.margin + 9 * jnp.sin(x.tau) <= 0, math.inf),
    "a table": (lambda x: x.test & jnp.array([True, False])[x.tau.astype(int) % 2], math.inf),
    "listed looks": (lambda x: x.test & jnp.isin(x.tau, jnp.array([100.0, 1000.0])), 4096),
    "a window": (lambda x: x.test & (x.tau > 1000) & (x.tau < 1100), 4096),
    "a window by abs": (lambda x: x.test & (abs(x.tau - 5000) < 10), 65536),
    "a window by max": (lambda x: jnp.maximum(x.margin, x.tau - 200) <= 0, 256),
    "a narrower start": (lambda x: x.margin + jnp.where(x.tau < 200, -5, 0) <= 0, 256),
    "a valley": (lambda x: 100 / x.tau + x.tau / 100 < x.gap, math.inf),
    "only early": (lambda x: x.gap * jnp.sqrt(x.tau) < 0.1, math.inf),
    "0 after one block": (lambda x: x.gap > jnp.sqrt(2 * jnp.log(x.tau) / x.tau), 16),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_usual_rules_are_smooth(name):
    assert shape(rule_from(SMOOTH[name])) == RuleShape(smooth_from=1, steps_until=1)


@pytest.mark.parametrize("name", FLOORS)
def test_a_least_number_of_blocks_is_smooth_with_a_step(name):
    found = shape(rule_from(FLOORS[name]))
    assert found.smooth_from == 1 and found.has_steps


def test_steps_end_past_a_floor_unless_its_kink_is_used():
    def floored(x):
        return jnp.maximum(x.margin, 100 - x.tau)

    rules = [FLOORS["and"], lambda x: floored(x) <= 0, lambda x: floored(x) * x.var <= 0]
    assert [shape(rule_from(x)).steps_until for x in rules] == [256, 256, math.inf]


@pytest.mark.parametrize("name", GAPS)
def test_looks_and_windows_are_not(name):
    holds, smooth_from = GAPS[name]
    assert shape(rule_from(holds)).smooth_from == smooth_from


def test_traced_attributes_and_horizons_tell_the_same():
    def starts(policy, horizon):
        return shape(policy, horizon).smooth_from

    def anytime(x):
        return x.gap > jnp.sqrt(jnp.log(9 * x.tau**2 / x.delta) / x.tau)

    def moving_window(x):
        return x.test & (abs(x.tau + 100 * jnp.log(x.delta)) < 3)

    rules = [bernstein, anytime, FLOORS["and"], GAPS["a window"][0], moving_window]
    found = [jax.jit(starts)(rule_from(x), 1e9).item() for x in rules]
    assert found == [1, 1, 1, 4096, math.inf]


class Window(dg.DoubleGreedyPolicy):
    """With a slope of -1 it holds from 1,000 to 1,010 blocks, and with 1 from 1,000 on."""

    def __init__(self, slope):
        self.slope, self.offset = slope, -1.0  # The offset's sign does not matter.

    def max_blocks(self, setting):
        return 1e6

    def stop(self, alpha, beta, tau, setting):
        return (tau + self.offset >= 999) & (self.slope * tau >= -1010.0)


def test_a_traced_attribute_of_the_wrong_sign_marks_the_run_and_voids_the_prediction():
    def results(rule):
        run = dg.simulate(jax.random.key(0), PROBLEM, rule, 1e9, checkpoints=1)
        return run.tau[0], run.approximate, dg.predict(PROBLEM, rule, 1e9).tau[0]

    tau, is_marked, predicted = jax.jit(jax.vmap(results))(dg.stack([Window(1.0), Window(-1.0)]))
    assert tau[0] == 1000 and is_marked.tolist() == [False, True]
    assert predicted[0] == pytest.approx(1000, abs=1) and np.isnan(predicted[1])


def expression(rng, depth):
    """Returns a random function of τ, a number of either sign and one that is not negative."""
    if depth == 0:
        number, k = rng.choice([-300, -2, -0.5, 0, 0.5, 1, 3, 40.0]), rng.integers(5)
        return lambda tau, x, v: [tau, tau, x, v, number + 0 * x][k]
    a, b, c = (expression(rng, rng.integers(depth)) for _ in range(3))
    operations = [
        *(lambda a, b, c: a + b, lambda a, b, c: a - b, lambda a, b, c: a * b) * 2,
        *(lambda a, b, c: a / b, lambda a, b, c: jnp.sqrt(abs(a)), lambda a, b, c: a**2),
        *(lambda a, b, c: a**3, lambda a, b, c: abs(a) ** -0.7, lambda a, b, c: jnp.floor(a)),
        *(lambda a, b, c: jnp.log(abs(a)), lambda a, b, c: jnp.exp(-abs(a) / 99)),
        *(lambda a, b, c: jnp.maximum(a, b), lambda a, b, c: jnp.minimum(a, b)),
        *(lambda a, b, c: jnp.where(a < b, c, a), lambda a, b, c: jnp.where(a >= 9, b, c)),
        *(lambda a, b, c: (a <= b) * c, lambda a, b, c: 1.0 * ((a > 0) & (b < c))),
    ]
    operation = operations[rng.integers(len(operations))]
    return lambda *given: operation(a(*given), b(*given), c(*given))


@pytest.mark.long
def test_what_is_claimed_of_random_programs_is_true():
    rng, claims = np.random.default_rng(0), 0
    tau, x, v = np.meshgrid(
        np.arange(1.0, 601), [-47.3, -1.1, 0.13, 7.7], [0.3, 57.0], indexing="ij"
    )
    moving = trends.trend(Interval(1.0, 600.0), power=Interval(1.0, 1.0))
    for _ in range(600):
        margin = expression(rng, 4)
        program = jax.make_jaxpr(lambda *given, margin=margin: margin(*given) <= 0)(tau, x, v)
        (holds,) = TrendAnalysis().run(
            program, [moving, trends.fixed(ANY), trends.fixed(NOT_NEGATIVE)]
        )
        values = np.asarray(margin(*map(jnp.asarray, (tau, x, v))))
        if np.isfinite(values).all():
            # Rounding aside, a stop must not come or go where that was ruled out.
            is_clear = np.abs(values[1:]) + np.abs(values[:-1]) > 1e-9
            changes = np.diff(1 * (values <= 0), axis=0) * is_clear
            assert holds.slope.low < 0 or changes.min() >= 0, program
            assert holds.slope.high > 0 or changes.max() <= 0, program
            claims += changes.any() and not holds.slope.has_both_signs
    assert claims > 20
