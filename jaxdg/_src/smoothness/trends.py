"""How a number in a rule moves as τ rises with the estimates held fixed, whatever those are.

Each function takes what is known of an operation's arguments, and returns what follows for its
result. It may know too little, and never claims too much. A boolean is a number that is 0 or 1.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdg._src.smoothness.intervals import (
    ANY,
    NOT_NEGATIVE,
    NOT_POSITIVE,
    ZERO,
    ZERO_TO_ONE,
    Interval,
)


class Trend(NamedTuple):
    """What is known of a number x, or of each entry of an array. A jump is an infinite slope."""

    range: Interval
    slope: Interval  # dx / d(log τ).
    power: Interval  # d(log |x|) / d(log τ), as ½ is for √τ.
    sign_never_rises: bool
    sign_never_falls: bool
    terms: tuple["Trend", ...] = ()  # If x is a sum.

    @property
    def moves(self) -> bool:
        """Whether x may depend on τ."""
        return self.slope != ZERO

    @property
    def keeps_sign(self) -> bool:
        """Whether x is positive at every τ, negative at every τ, or always 0."""
        return self.sign_never_rises and self.sign_never_falls


def trend(
    range: Interval,
    slope: Interval = ANY,
    power: Interval = ANY,
    sign_never_rises: bool = False,
    sign_never_falls: bool = False,
) -> Trend:
    """Returns a trend with these facts and all that they imply. The default knows only a range."""
    if slope == ZERO or range.low == range.high:
        slope = power = ZERO
    if power != ANY:
        slope = slope.within(range.times(power))
    if not range.has_both_signs:
        power = power.within(slope.times(range.reciprocal()))
    keeps_sign = power.is_finite or range.low > 0 or range.high < 0
    sign_never_rises |= keeps_sign or slope.high <= 0
    sign_never_falls |= keeps_sign or slope.low >= 0
    return Trend(range, slope, power, sign_never_rises, sign_never_falls)


def fixed(range: Interval) -> Trend:
    """Returns a number that does not depend on τ."""
    return trend(range, slope=ZERO)


def constant(value: Any) -> Trend:
    """Returns a number, or an array, that is known."""
    return fixed(Interval.around(value))


def negated(x: Trend) -> Trend:
    """Returns -x."""
    return Trend(
        range=x.range.negated(),
        slope=x.slope.negated(),
        power=x.power,
        sign_never_rises=x.sign_never_falls,
        sign_never_falls=x.sign_never_rises,
        terms=tuple(map(negated, x.terms)),
    )


def plus(x: Trend, y: Trend) -> Trend:
    """Returns x + y, by Descartes' rule of signs.

    If no negative term has a lower power than a positive one, the ratio of the negative terms to
    the positive ones never falls. So the sum can cross 0 only downward.
    """
    if ZERO in (x.range, y.range):
        return y if x.range == ZERO else x
    terms, range = (x.terms or (x,)) + (y.terms or (y,)), x.range.plus(y.range)
    opposite = tuple(map(negated, terms))
    falls, rises = _negative_terms_lead(terms), _negative_terms_lead(opposite)
    power = ANY
    if len({term.power for term in terms}) == 1 and x.power.low == x.power.high:
        power = x.power
    elif range.low >= 0:
        power = _power_of_positive_sum(terms, falls, rises)
    elif range.high <= 0:
        power = _power_of_positive_sum(opposite, rises, falls)
    return trend(range, x.slope.plus(y.slope), power, falls, rises)._replace(terms=terms)


def _negative_terms_lead(terms: tuple[Trend, ...]) -> bool:
    """Tells whether a sum's negative terms grow at least as fast as its positive ones."""
    leaves_zero_upward = any(x.range.high > 0 and x.power.high == math.inf for x in terms)
    reaches_zero_upward = any(x.range.low < 0 and x.power.low == -math.inf for x in terms)
    return not (leaves_zero_upward or reaches_zero_upward) and all(
        positive.power.high <= negative.power.low
        for positive, negative in itertools.permutations(terms, 2)
        if positive.range.high > 0 and negative.range.low < 0
    )


def _power_of_positive_sum(terms: tuple[Trend, ...], falls: bool, rises: bool) -> Interval:
    """Returns the powers of τ as which a sum can grow, where it is positive.

    The sum is its positive terms times a share, which falls or rises as its sign would.
    """
    powers = [end for term in terms if term.range.high > 0 for end in term.power]
    of_share = Interval(0.0 if rises else -math.inf, 0.0 if falls else math.inf)
    return Interval.around(powers).plus(of_share)


def minus(x: Trend, y: Trend) -> Trend:
    """Returns x - y."""
    return plus(x, negated(y))


def times(x: Trend, y: Trend) -> Trend:
    """Returns x·y. If nothing is known of how it grows, a sum in it is multiplied out."""
    whole = _times_whole(x, y)
    total, factor = (x, y) if x.terms else (y, x)
    if whole.power != ANY or not total.terms:
        return whole
    by_terms = functools.reduce(plus, (_times_whole(term, factor) for term in total.terms))
    both = trend(
        whole.range.within(by_terms.range),
        whole.slope.within(by_terms.slope),
        by_terms.power,
        whole.sign_never_rises or by_terms.sign_never_rises,
        whole.sign_never_falls or by_terms.sign_never_falls,
    )
    return both._replace(terms=by_terms.terms)


def _times_whole(x: Trend, y: Trend) -> Trend:
    """Returns x·y, without multiplying out any sum in it."""
    slope = x.slope.times(y.range).plus(y.slope.times(x.range))
    never_rises = never_falls = False
    for factor, other in ((x, y), (y, x)):
        if factor.keeps_sign and not factor.range.has_both_signs:
            signed = other if factor.range.low >= 0 else negated(other)
            never_rises |= signed.sign_never_rises
            never_falls |= signed.sign_never_falls
    return trend(x.range.times(y.range), slope, x.power.plus(y.power), never_rises, never_falls)


def divided(x: Trend, y: Trend) -> Trend:
    """Returns x / y."""
    return times(x, trend(y.range.reciprocal(), power=y.power.negated()))


def absolute(x: Trend) -> Trend:
    """Returns |x|."""
    if not x.range.has_both_signs:
        return x if x.range.low >= 0 else negated(x)
    return trend(Interval(0.0, max(-x.range.low, x.range.high)), power=x.power)


def _where_positive(x: Trend) -> Trend:
    """Returns the argument of a root or a logarithm. Elsewhere those are NaN, which never stops."""
    if x.range.low >= 0:
        return x
    return trend(x.range.within(NOT_NEGATIVE), x.slope, x.power) if x.keeps_sign else trend(ANY)


def logarithm(x: Trend) -> Trend:
    """Returns log x."""
    x = _where_positive(x)
    return trend(x.range.through(np.log), slope=x.power)


def exponential(x: Trend) -> Trend:
    """Returns exp x."""
    return trend(x.range.through(np.exp), power=x.slope)


def raised(x: Trend, exponent: Trend) -> Trend:
    """Returns x ** exponent."""
    n = exponent.range.low
    if n != exponent.range.high:
        if x.range.low < 0:  # The exponent may be a whole number, and the result negative.
            return trend(ANY) if x.moves or exponent.moves else fixed(ANY)
        return exponential(times(exponent, logarithm(x)))
    if n % 2 == 1 and x.range.low < 0:
        return times(x, raised(absolute(x), constant(n - 1)))
    x = absolute(x) if n % 2 == 0 else _where_positive(x)
    if x.range.low < 0:
        return trend(ANY)
    return trend(x.range.through(lambda x: np.abs(x) ** n), power=x.power.times(exponent.range))


def through(rising: Callable[[Any], Any], x: Trend) -> Trend:
    """Returns a function of x that never falls, and that may jump."""
    return trend(x.range.through(rising), slope=x.slope.times(NOT_NEGATIVE))


def either(x: Trend, y: Trend) -> Trend:
    """Returns a number that is x or y, and that does not jump from one to the other."""
    never_rises = x.sign_never_rises and y.sign_never_rises
    never_falls = x.sign_never_falls and y.sign_never_falls
    powers = [each.power for each in (x, y) if each.range != ZERO] or [ZERO]
    power, slope = powers[0].hull(powers[-1]), x.slope.hull(y.slope)
    return trend(x.range.hull(y.range), slope, power, never_rises, never_falls)


def maximum(x: Trend, y: Trend) -> Trend:
    """Returns max(x, y), which is also `x or y`."""
    if x.range.low >= y.range.high or y.range.low >= x.range.high:
        return x if x.range.low >= y.range.high else y
    both, range = either(x, y), Interval(*map(max, x.range, y.range))
    return trend(range, both.slope, both.power, both.sign_never_rises, both.sign_never_falls)


def minimum(x: Trend, y: Trend) -> Trend:
    """Returns min(x, y), which is also `x and y`."""
    if x.range.high <= y.range.low or y.range.high <= x.range.low:
        return x if x.range.high <= y.range.low else y
    return negated(maximum(negated(x), negated(y)))


def is_negative(x: Trend, or_zero: bool) -> Trend:
    """Returns x < 0, or x ≤ 0."""
    at_low, at_high = (end < 0 or (or_zero and end == 0) for end in x.range)
    if at_low == at_high:
        return constant(at_low)
    least_slope = 0.0 if x.sign_never_rises else -math.inf
    return trend(ZERO_TO_ONE, Interval(least_slope, 0.0 if x.sign_never_falls else math.inf))


def is_zero(x: Trend) -> Trend:
    """Returns x == 0."""
    return minimum(is_negative(x, or_zero=True), is_negative(negated(x), or_zero=True))


def opposite(flag: Trend) -> Trend:
    """Returns `not flag`."""
    return trend(Interval(1 - flag.range.high, 1 - flag.range.low), flag.slope.negated())


def chosen(flag: Trend, if_false: Trend, if_true: Trend) -> Trend:
    """Returns one of two numbers. If the flag moves, the result jumps when it does."""
    if flag.range.low == flag.range.high:
        return if_true if flag.range.low else if_false
    both = either(if_false, if_true)
    if not flag.moves:
        return both
    if flag.slope.has_both_signs:
        return trend(both.range)
    before, after = (if_false, if_true) if flag.slope.low >= 0 else (if_true, if_false)
    is_down, is_up = before.range.low >= after.range.high, before.range.high <= after.range.low
    jump = NOT_POSITIVE if is_down else NOT_NEGATIVE if is_up else ANY
    never_rises = both.sign_never_rises and (before.range.low > 0 or after.range.high < 0)
    never_falls = both.sign_never_falls and (before.range.high < 0 or after.range.low > 0)
    return trend(both.range, both.slope.hull(jump), ANY, never_rises, never_falls)
