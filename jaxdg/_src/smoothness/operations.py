"""Follows τ through a traced program, one operation at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxdg._src.base.precision import is_key, is_traced
from jaxdg._src.smoothness import trends
from jaxdg._src.smoothness.intervals import ANY, ZERO, ZERO_TO_ONE
from jaxdg._src.smoothness.trends import Trend, constant
from jaxdg._src.xla.jaxprs import Operation, Walker

_MOST_TERMS = 16  # A longer sum over an axis is taken as unknown, as its terms are met in pairs.
# Each entry of the result is an entry of the first argument. Any other arguments are indices.
_REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "copy", "copy_p"),
    *("stop_gradient", "gather", "dynamic_slice"),
}
_EXTREMES = {"reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_RISING = {
    "tanh": np.tanh,
    "logistic": scipy.special.expit,
    "erf": scipy.special.erf,
    "erf_inv": scipy.special.erfinv,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "cbrt": np.cbrt,
    "expm1": np.expm1,
}
_STAIRCASES = {"floor": np.floor, "ceil": np.ceil, "sign": np.sign}
_SMOOTH: dict[str, Callable[..., Trend]] = {
    "add": trends.plus,
    "add_any": trends.plus,
    "sub": trends.minus,
    "neg": trends.negated,
    "mul": trends.times,
    "div": trends.divided,
    "abs": trends.absolute,
    "pow": trends.raised,
    "square": lambda x: trends.raised(x, constant(2)),
    "sqrt": lambda x: trends.raised(x, constant(0.5)),
    "rsqrt": lambda x: trends.raised(x, constant(-0.5)),
    "log": trends.logarithm,
    "log1p": lambda x: trends.logarithm(trends.plus(x, constant(1))),
    "exp": trends.exponential,
    "exp2": lambda x: trends.raised(constant(2), x),
    "erfc": lambda x: trends.minus(constant(1), trends.through(scipy.special.erf, x)),
    # One comparison ends every rule. It makes a step only where its result is used again.
    "lt": lambda x, y: trends.is_negative(trends.minus(x, y), or_zero=False),
    "le": lambda x, y: trends.is_negative(trends.minus(x, y), or_zero=True),
    "gt": lambda x, y: trends.is_negative(trends.minus(y, x), or_zero=False),
    "ge": lambda x, y: trends.is_negative(trends.minus(y, x), or_zero=True),
    "eq": lambda x, y: trends.is_zero(trends.minus(x, y)),
    "ne": lambda x, y: trends.opposite(trends.is_zero(trends.minus(x, y))),
    **{name: functools.partial(trends.through, rising) for name, rising in _RISING.items()},
}
# These switch between their arguments, unless the ranges show which one is the result.
_SWITCHES: dict[str, Callable[..., Trend]] = {
    "max": trends.maximum,
    "min": trends.minimum,
    "clamp": lambda low, x, high: trends.minimum(trends.maximum(x, low), high),
}
_ON_BOOLEANS: dict[str, Callable[..., Trend]] = {
    "and": trends.minimum,
    "or": trends.maximum,
    "select_n": trends.chosen,
}


class TrendAnalysis(Walker[Trend]):
    """Works out the trend of each result of a program from those of its arguments.

    Attributes:
        met_step: Whether τ has passed through a jump or a kink, as a least number of blocks makes.
    """

    def __init__(self) -> None:
        self.met_step = False
        self._kinked_below_zero: list[Trend] = []

    def constant(self, value: Any) -> Trend:
        return trends.fixed(ANY) if is_key(value) or is_traced(value) else constant(value)

    def results(self, operation: Operation, operands: list[Trend]) -> list[Trend]:
        if operation.name == "cond" and len(branches := operation.parameters["branches"]) == 2:
            return self._either_branch(branches, *operands)
        if (result := self._apply(operation, operands)) is None:
            return [_unknown(kind, operands) for kind in operation.result_types]
        self._note_kinks(operation.name, operands, result)
        return [result]

    def _note_kinks(self, name: str, operands: list[Trend], result: Trend) -> None:
        """Notes a step if an operation uses more than the sign of a maximum with a negative."""
        if any(x is kinked for x in operands for kinked in self._kinked_below_zero):
            is_sign = name in ("lt", "le", "gt", "ge") and any(x.range == ZERO for x in operands)
            self.met_step |= not (is_sign or any(result is x for x in operands))

    def _either_branch(self, branches: Any, index: Trend, *operands: Trend) -> list[Trend]:
        flag = trends.is_negative(trends.negated(index), or_zero=False)
        pairs = zip(*(self.run(branch, operands) for branch in branches), strict=True)
        results = [trends.chosen(flag, if_false, if_true) for if_false, if_true in pairs]
        self.met_step |= any(result.moves for result in results)
        return results

    def _apply(self, operation: Operation, operands: list[Trend]) -> Trend | None:
        """Returns the trend of an operation's one result, or None if nothing is known of it."""
        if not operands or len(operation.result_types) != 1:
            return None
        name, (first, *others) = operation.name, operands
        (given, *_), (result,) = operation.operand_types, operation.result_types
        is_whole = jax.dtypes.issubdtype(result.dtype, np.integer)
        if jax.dtypes.issubdtype(result.dtype, np.unsignedinteger):  # These wrap around at 0.
            return None
        if name == "convert_element_type":
            return self._converted(first, given.dtype, result.dtype)
        if name in _SMOOTH:
            found = _SMOOTH[name](*operands)
            return self._staircase(np.trunc, found) if name == "div" and is_whole else found
        if name == "integer_pow":
            return trends.raised(first, constant(operation.parameters["y"]))
        if name in _STAIRCASES:
            return self._staircase(_STAIRCASES[name], first)
        if name == "not" and given.dtype == bool:
            return trends.opposite(first)
        if name in _SWITCHES or (name in _ON_BOOLEANS and given.dtype == bool):
            found = (_SWITCHES | _ON_BOOLEANS)[name](*operands)
            is_decided = any(found is operand for operand in operands)
            if name == "max" and not is_decided and any(x.range.high < 0 for x in operands):
                if found.moves:
                    self._kinked_below_zero.append(found)
            else:
                self.met_step |= found.moves and not is_decided
            return found
        if name in _REARRANGING and not any(index.moves for index in others):
            return first
        if name in _EXTREMES:
            self.met_step |= first.moves
            return first._replace(terms=())
        if name in ("concatenate", "stack"):
            return functools.reduce(trends.either, operands)
        if name == "reduce_sum" and 0 < (count := given.size // max(result.size, 1)) <= _MOST_TERMS:
            return functools.reduce(trends.plus, [first] * count)
        return None

    def _staircase(self, rising: Callable[[Any], Any], x: Trend) -> Trend:
        self.met_step |= x.moves
        return trends.through(rising, x)

    def _converted(self, x: Trend, old: Any, new: Any) -> Trend:
        if new == np.bool_:
            return trends.opposite(trends.is_zero(x))
        if jax.dtypes.issubdtype(old, np.floating) and jax.dtypes.issubdtype(new, np.integer):
            return self._staircase(np.trunc, x)
        self.met_step |= x.moves and old == np.bool_
        return x


def _unknown(result_type: Any, operands: list[Trend]) -> Trend:
    """Returns the trend of a result of which nothing is known but its type."""
    range = ZERO_TO_ONE if getattr(result_type, "dtype", None) == np.bool_ else ANY
    return trends.trend(range) if any(x.moves for x in operands) else trends.fixed(range)
