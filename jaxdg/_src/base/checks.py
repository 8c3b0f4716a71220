"""Argument checks. Traced values pass unchecked, as their contents are unknown."""

import difflib
import inspect
import itertools
import math
import numbers
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdg._src.base.limits import MAX_HORIZON, MAX_ITEMS
from jaxdg._src.base.precision import is_traced


def real_array(name: str, data: Any, ndim: int, *, non_negative: bool = False) -> Any:
    """Returns finite data as a private float64 NumPy array, or traced data as a JAX array."""
    if scipy.sparse.issparse(data):
        data = data.toarray()
        data = data.ravel() if ndim == 1 and 1 in data.shape else data
    if is_traced(data):
        array: Any = jnp.asarray(data, float)
    else:
        try:
            if np.iscomplexobj(data):
                raise TypeError("it is complex")
            array = np.array(data, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), but has shape {array.shape}")
    if not is_traced(array):
        _refuse(name, array, np.isnan(array), "must not contain NaN")
        _refuse(name, array, np.isinf(array), "must be finite")
        if non_negative:
            _refuse(name, array, array < 0, "must not be negative")
    return array


def _refuse(name: str, array: np.ndarray, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        where = np.argwhere(bad)[0]
        raise ValueError(f"{name} {rule}, but entry {where.tolist()} is {array[tuple(where)]}")


def real(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> Any:
    """Returns a finite float in [low, high], or in (low, high] if `above`."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        if isinstance(value, str | bool) or np.ndim(value):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {'NaN' if math.isnan(number) else number}")
    if not low <= number <= high or (above and number == low):
        if high == math.inf:
            rule = f"above {low:g}" if above else f"at least {low:g}"
            rule += " (it cannot be negative)" if low == 0 and number < 0 else ""
        else:
            rule = f"in {'(' if above else '['}{low:g}, {high:g}]"
        raise ValueError(f"{name} must be {rule}, not {number:g}")
    return number


def count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Returns a whole number in [low, high]. A float such as 1e6 will do."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = int(value) if exact else real(name, value)
    if number > high:
        raise ValueError(f"{name} is {number:,}, past the limit of {high:,}")
    if number < low or number != int(number):
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value}")
    return int(number)


def flag(name: str, value: Any) -> bool:
    """Returns True or False, and refuses anything that Python would only take for one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def items(value: Any) -> int:
    """Returns a function's number of items."""
    return count("the number of items d", value, 1, MAX_ITEMS)


def max_size(value: Any, d: int) -> int | None:
    """Returns the most items that a set may hold, or None for no limit."""
    if value is None:
        return None
    if is_traced(value):
        raise ValueError("max_size must be a Python int: it cannot be traced by jit or vmap")
    if (most := count("max_size", value)) > d:
        raise ValueError(f"max_size is {most:,}, but there are only d = {d:,} items")
    return most


def sets(value: Any, d: int) -> Any:
    """Returns sets as bool[..., d]. Numbers will do if each is 0 or 1."""
    rule = f"a set is a mask of d = {d} booleans"
    hint = f"For the set of items 0 and 2, write np.isin(np.arange({d}), [0, 2])"
    if isinstance(value, set | frozenset):
        raise TypeError(f"{rule}, not a Python set. {hint}")
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.shape[-1:] != (d,):
        raise ValueError(f"{rule}, not shape {array.shape}. {hint}")
    if not is_traced(array) and array.dtype != bool and (odd := (array != 0) & (array != 1)).any():
        raise ValueError(f"{rule}, but this one holds {array[odd][0]}. {hint}")
    return jnp.asarray(array, bool)


def seed(value: Any) -> int:
    """Returns a random seed that fits in 63 bits."""
    return count("seed", value, 0, 2**63 - 1)


def horizon(value: Any) -> Any:
    """Returns a number of rounds as a float, which holds it exactly."""
    if is_traced(value):
        return jnp.asarray(value, float)
    if (rounds := real("horizon", value)) > MAX_HORIZON:
        raise ValueError(f"horizon {rounds:.16g} is past the limit of 1e15 rounds")
    return float(count("horizon", value))


def permutation(order: Any, d: int) -> Any:
    """Returns an order of the d items as int32[d]."""
    if is_traced(order):
        return jnp.asarray(order, jnp.int32)
    array = np.asarray(order)
    if array.dtype.kind not in "iu" or not np.array_equal(np.sort(array, axis=None), np.arange(d)):
        raise ValueError(f"order must list each of the items 0 to {d - 1} once")
    return array.astype(np.int32).reshape(d)


def one_of(kind: str, value: Any, options: Iterable[str]) -> str:
    """Returns `value` if it is an option, and otherwise raises with the nearest one."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {kind} {value!r}.{hint} Choose from: {', '.join(options)}")


def instance_of(name: str, value: Any, kind: type, example: str) -> None:
    """Raises unless `value` is an instance of `kind`."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a jaxdg.{kind.__name__}, such as {example}; got {got}")


def warn_the_caller(message: str) -> None:
    """Warns at the nearest line that is not jaxdg's own, however deep the call has gone."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    own = itertools.takewhile(
        lambda file: Path(file).is_relative_to(Path(__file__).parents[2]), files
    )
    warnings.warn(message, stacklevel=1 + len(list(own)))
