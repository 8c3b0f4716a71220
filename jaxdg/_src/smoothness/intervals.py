"""Arithmetic on closed intervals of real numbers, whose ends may be infinite."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    """The numbers from `low` to `high`."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Any) -> "Interval":
        """Returns the least interval that holds these numbers. NaN may be anything."""
        values = np.asarray(values, float)
        if not values.size or np.isnan(values).any():
            return ANY
        return cls(float(values.min()), float(values.max()))

    @property
    def has_both_signs(self) -> bool:
        """Whether the interval holds a negative number and a positive one."""
        return self.low < 0 < self.high

    @property
    def is_finite(self) -> bool:
        """Whether both of the interval's ends are finite."""
        return math.isfinite(self.low) and math.isfinite(self.high)

    def negated(self) -> "Interval":
        """Returns the values of -x."""
        return Interval(-self.high, -self.low)

    def plus(self, other: "Interval") -> "Interval":
        """Returns the values of x + y."""
        low, high = self.low + other.low, self.high + other.high
        return Interval(ANY.low if math.isnan(low) else low, ANY.high if math.isnan(high) else high)

    def times(self, other: "Interval") -> "Interval":
        """Returns the values of x·y. An infinite end is never reached, so 0 times it is 0."""
        corners = [x * y if x and y else 0.0 for x in self for y in other]
        return Interval(min(corners), max(corners))

    def reciprocal(self) -> "Interval":
        """Returns the values of 1/x."""
        if self.has_both_signs:
            return ANY
        if self.low < 0:
            return self.negated().reciprocal().negated()
        return Interval(*(1 / x if x else math.inf for x in (self.high, self.low)))

    def through(self, monotone: Callable[[Any], Any]) -> "Interval":
        """Returns the values of a monotone function."""
        with np.errstate(all="ignore"):
            return Interval.around(monotone(np.array(self)))

    def hull(self, other: "Interval") -> "Interval":
        """Returns the least interval that holds both."""
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def within(self, other: "Interval") -> "Interval":
        """Returns the common part of two that hold the same number, even if rounding parts them."""
        return Interval(*sorted([max(self.low, other.low), min(self.high, other.high)]))


ANY = Interval(-math.inf, math.inf)
ZERO, ZERO_TO_ONE = Interval(0.0, 0.0), Interval(0.0, 1.0)
NOT_NEGATIVE, NOT_POSITIVE = Interval(0.0, math.inf), Interval(-math.inf, 0.0)
