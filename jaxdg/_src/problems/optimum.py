"""Works out a problem's bound c and its optimum, and checks those that were given."""

import contextlib
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.control import with_slope_of
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import ROUNDING_ULPS, as_arrays, in_x64, is_traced, on_host
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.compiling.jit import cached_jit
from jaxdg._src.functions.base import SetFunction, maximiser_of, table_of, upper_bound_of
from jaxdg._src.functions.padding import TABULATED_UP_TO, with_shared_size
from jaxdg._src.problems.search import search
from jaxdg._src.problems.submodularity import warn_if_not_submodular

SOURCES = ("exact", "given", "best found", "upper bound")
TYPED = 1e-9  # A given number this near a computed one, relatively, is taken to mean it.
_SINGLE = 5e-7  # The rounding of a user's code that returns float32.
_UNVERIFIED = 1e-11  # The same for a given optimum that no known set attains.


class Settled(NamedTuple):
    """What a problem knows of its function's range."""

    c: Any
    optimum: Any
    sources: tuple[str, str]
    best: Any  # bool[d], the best set found.
    found: Any  # Its value, or NaN if none was looked for.
    slack: Any  # Gaps this small are only rounding.


@in_x64
def settle(f: SetFunction, c: Any, optimum: Any) -> Settled:
    """Works out whichever of c and the optimum is None."""
    rounding = _rounding(f)
    if is_traced(f) and c is not None and optimum is not None:
        slack, sources = max(rounding, _UNVERIFIED) * optimum, ("given", "given")
        return Settled(c, optimum, sources, np.zeros(f.d, bool), np.nan, slack)
    with contextlib.nullcontext() if is_traced(f) else on_host():
        best, found, is_exact = _survey(f, is_only_a_check=optimum is not None)
        bound = None if is_exact or c is not None else _upper_bound(f, skip_optimisation=True)
    source = "exact" if is_exact else "best found"
    near = max(TYPED, 2 * rounding)
    if not is_traced(found, c, optimum):
        _check_given(found, is_exact, c, optimum, near)
    if optimum is None:
        optimum = found
    elif is_traced(found, optimum):
        source, is_meant = "given", jnp.abs(optimum - found) <= near * found
        optimum = with_slope_of(jnp.where(is_meant, found, optimum), jnp.asarray(optimum))
    elif abs(optimum - found) <= near * found:
        source, optimum = "given", found
    else:
        source, rounding = "given", rounding if is_exact else max(rounding, _UNVERIFIED)
    c, c_source = (c, "given") if c is not None else _bound(bound, found, is_exact, optimum, source)
    sources = (c_source, source)
    return Settled(c, optimum, sources, best, found, rounding * optimum)


def _bound(bound: Any, found: Any, is_exact: bool, optimum: Any, source: str) -> tuple[Any, str]:
    if is_exact:
        return found, "exact"
    if bound is None:
        return optimum, source
    if not is_traced(bound, optimum):
        if bound < found * (1 - TYPED):
            raise ValueError(f"upper_bound gives {bound:.10g}, but a set is worth {found:.10g}")
        bound = max(float(bound), found)
        if optimum > bound * (1 + TYPED):
            raise ValueError(f"optimum = {optimum:.10g} is above {bound:.10g}, which bounds f")
    return bound, "upper bound"


def _rounding(f: SetFunction) -> float:
    """Returns by what share two ways to work out one value may differ."""
    if holds_code(f):
        mask = jax.ShapeDtypeStruct((f.d,), bool)
        if jax.eval_shape(lambda m: jnp.asarray(f.value(m)), mask).dtype == np.float32:
            return _SINGLE
    return np.finfo(float).eps * max(ROUNDING_ULPS, min(f.numbers_touched() ** 0.5, 4096))


def _survey(f: SetFunction, is_only_a_check: bool) -> tuple[Any, Any, bool]:
    """Returns the best set found, its value and whether it is the maximum, and checks f."""
    table: Any = None
    shared = f if is_traced(f) else with_shared_size(f) or f  # Many sizes share its compiled code.
    if f.has_shortcut.maximiser and (known := _maximum(shared, skip_optimisation=True)) is not None:
        best, most = known
        best, least, is_exact = _first(best, f.d), most, True
    elif f.d <= MAX_ENUMERATED_ITEMS:
        table = table_of(shared if f.d <= TABULATED_UP_TO else f)
        table = _first(table, 1 << f.d)
        best = table.argmax() >> np.arange(f.d) & 1 == 1
        least, most, is_exact = table.min(), table.max(), True
    else:
        least, best = search(
            jax.lax.stop_gradient(shared) if is_traced(f) else shared,
            is_only_a_check=is_only_a_check,
        )
        most = _evaluate(shared, best, skip_optimisation=True)
        best, is_exact = _first(best, f.d), False
    if is_traced(most):
        return best, most, is_exact
    least, most = float(least), float(most)
    if not np.isfinite([least, most]).all():
        raise ValueError("the function has NaN or infinite values")
    if least < -1e-12 * abs(most):
        raise ValueError(f"the function has a negative value, {least:g}: add a constant to it")
    warn_if_not_submodular(f, table, stacklevel=6)
    return best, most, is_exact


def _first(values: Any, count: int) -> Any:
    return (values if is_traced(values) else np.asarray(values))[:count]


@cached_jit
def _maximum(f: SetFunction) -> tuple[Array, Array] | None:
    best = maximiser_of(as_arrays(f))
    return None if best is None else (best, f(best))


_evaluate = cached_jit(lambda f, mask: f(mask))
_upper_bound = cached_jit(lambda f: upper_bound_of(as_arrays(f)))


def _check_given(
    found: float, is_exact: bool, c: float | None, optimum: float | None, near: float
) -> None:
    what = "the function's maximum" if is_exact else "a value that was found"
    for name, value in (("c", c), ("optimum", optimum)):
        if value is not None and value < found * (1 - near):
            raise ValueError(f"{name} = {value:.15g} is below {what}, {found:.15g}")
    if optimum is not None and is_exact and optimum > found * (1 + near):
        warnings.warn(
            f"optimum = {optimum:.15g} is above the function's maximum, {found:.15g}, so every "
            "round adds the difference to the regret",
            stacklevel=5,
        )
    elif c is not None and optimum is not None and c < optimum * (1 - near):
        raise ValueError(f"c = {c:.15g} is below the optimum, {optimum:.15g}")
