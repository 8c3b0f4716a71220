"""Works out a problem's bound c and its optimum, and checks those that were given."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, machine
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import ROUNDING_ULPS, as_arrays, in_x64, is_traced
from jaxdg._src.base.stacks import joined
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.constraints.best_set import best_set, greedy_set, upper_bound
from jaxdg._src.functions.base import SetFunction, maximiser_of, projected, upper_bound_of
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE, shared_table_of, with_shared_size
from jaxdg._src.problems.offline import search
from jaxdg._src.problems.submodularity import warn_if_not_submodular
from jaxdg._src.xla.control import with_slope_of
from jaxdg._src.xla.jit import cached_jit

SOURCES = ("exact", "given", "best found", "upper bound", "greedy")
_BY_DOUBT = ("greedy", "best found", "upper bound", "given", "exact")  # The least certain first.
TYPED = 1e-9  # A given number this near a computed one, relatively, is taken to mean it.
_SINGLE = 5e-7  # The rounding of a float32, whether it is given or a user's code returns it.
_UNVERIFIED = 1e-11  # The same for a given optimum that no known set attains.


class Settled(NamedTuple):
    """What a problem knows of its function's range."""

    c: Any
    optimum: Any
    sources: tuple[str, str]
    best: Any  # bool[d], the best set found.
    found: Any  # Its value, or NaN if none was looked for.
    slack: Any  # Gaps this small are only rounding.


class Best(NamedTuple):
    """The best allowed set that a problem has found."""

    mask: Any  # bool[d]
    value: Any  # It is NaN if no set was looked for.
    slack: Any  # A gap to the optimum that is this small is only rounding.
    is_greedy: Any  # Whether the optimum is only greedy's value, which a policy may beat.


class _Survey(NamedTuple):
    """The best that a look at some sets has found."""

    best: Any  # bool[d]
    found: Any  # Its value.
    source: str  # "exact", "best found" or "greedy".
    table: Any = None  # Every value, if they were worked out.


@in_x64
def settle(f: SetFunction, c: Any, optimum: Any, constraint: AllowedSets) -> Settled:
    """Checks whichever of c and the optimum is a number, and works out the other."""
    rounding, is_greedy = _rounding(f), isinstance(optimum, str)
    typed_c, typed_optimum = c, None if is_greedy else optimum
    c = None if typed_c is None else checks.real("c", typed_c, 0)
    optimum = None if typed_optimum is None else checks.real("optimum", typed_optimum, 0)
    if is_traced(f) and c is not None and optimum is not None:
        slack, sources = max(rounding, _UNVERIFIED) * optimum, ("given", "given")
        return Settled(c, optimum, sources, np.zeros(f.d, bool), np.nan, slack)
    if constraint:
        whole = _survey_for_c(f, is_given=c is not None)
        allowed = _survey_within(f, constraint, whole.table, is_greedy, optimum is not None)
    else:
        allowed = whole = _survey(f, is_only_a_check=optimum is not None)
    needs_bound = c is None and whole.source != "exact"
    bound = _upper_bound(f, skip_optimisation=True) if needs_bound else None
    best, found, source, _ = allowed
    is_exact = source == "exact"
    near = max(TYPED, 2 * rounding)
    if not is_traced(found):
        if optimum is not None and not is_traced(optimum) and abs(optimum - found) > near * found:
            optimum = found if _is_rounded(typed_optimum, allowed, f) else optimum
        if c is not None and not is_traced(c) and c < found * (1 - near):
            c = found if _is_rounded(typed_c, allowed, f) else c
    if not is_traced(found, c, optimum):
        ceiling = found if is_exact else np.inf
        if constraint and optimum is not None and not is_exact:
            ceiling = float(upper_bound(f, constraint))
        _check_given(allowed, ceiling, constraint, c, optimum, near)
    if optimum is None:
        optimum = found
    elif is_traced(found, optimum):
        near = 2 * _SINGLE if _is_single(typed_optimum) else near
        source, is_meant = "given", jnp.abs(optimum - found) <= near * found
        optimum = with_slope_of(jnp.where(is_meant, found, optimum), jnp.asarray(optimum))
    elif abs(optimum - found) <= near * found:
        source, optimum = "given", found
    else:
        source, rounding = "given", rounding if is_exact else max(rounding, _UNVERIFIED)
    c, c_source = (c, "given") if c is not None else _bound(bound, whole, found, optimum, source)
    return Settled(c, optimum, (c_source, source), best, found, rounding * optimum)


def settle_each(
    functions: Sequence[SetFunction], c: Any, optimum: Any, constraint: AllowedSets
) -> Settled:
    """Settles the functions that take turns in one problem. All but c and the sources are stacks.

    The optimum's source is the least certain of theirs.
    """
    if not isinstance(optimum, str | None):
        raise ValueError(
            "a changing function has no one optimum, as its best fixed set depends on the horizon: "
            "give none, or use one of its .functions"
        )
    each = [settle(f, c, optimum, constraint) for f in functions]
    stacked = joined([x._replace(sources=None) for x in each])  # type: ignore[arg-type]
    c_sources, sources = ({x.sources[k] for x in each} for k in range(2))
    if not is_traced(stacked.c) and "best found" not in c_sources:  # The others are sure bounds.
        c_sources = {each[stacked.c.argmax()].sources[0]}
    least_certain = (next(x for x in _BY_DOUBT if x in found) for found in (c_sources, sources))
    most = stacked.c.max()
    return stacked._replace(c=most if is_traced(most) else float(most), sources=(*least_certain,))  # type: ignore[arg-type]


def best_allowed(f: SetFunction, constraint: AllowedSets, is_greedy: bool) -> tuple[Any, str]:
    """Returns the best set of a function that needs no check, as bool[d], and its source."""
    survey = _survey_within(f, constraint, None, is_greedy, False) if constraint else _look(f)[0]
    return survey.best, survey.source


def _is_single(given: Any) -> bool:
    """Tells whether a given number is a float32."""
    return getattr(given, "dtype", None) == np.float32


def _is_rounded(given: Any, survey: _Survey, f: SetFunction) -> bool:
    """Tells whether a given number is the best value found, but for the rounding of 32 bits.

    That is JAX's default precision. The number either has that type, or is exactly what
    `float(f(best))` gives in it, on a device that the caller may have used: they round apart.
    """
    if _is_single(given) and abs(float(given) - survey.found) <= 2 * _SINGLE * survey.found:
        return True
    for device in machine.devices_in_use():
        # A user's code may need 64 bits, and raise.
        with contextlib.suppress(Exception), jax.enable_x64(False), jax.default_device(device):
            if float(given) == float(f(survey.best)):
                return True
    return False


def _bound(bound: Any, whole: _Survey, found: Any, optimum: Any, source: str) -> tuple[Any, str]:
    """Returns c and its source, from the family's bound and the survey of all sets."""
    if whole.source == "exact":
        return whole.found, "exact"
    larger: Any = jnp.maximum if is_traced(whole.found, found, optimum) else max
    if bound is None:
        is_given = source == "given" and (larger is not max or optimum >= whole.found)
        return larger(optimum, whole.found), "given" if is_given else "best found"
    if not is_traced(bound, optimum):
        bound, found = float(bound), larger(found, whole.found)
        if bound < found * (1 - TYPED):
            raise ValueError(f"upper_bound gives {bound:.10g}, but a set is worth {found:.10g}")
        bound = max(bound, found)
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


def _survey_for_c(f: SetFunction, is_given: bool) -> _Survey:
    """Looks at all sets for a problem with a constraint, which needs them only for its c.

    Past 16 items it does not enumerate them if c is given, or if a set reaches the family's bound.
    Past 24 it could then only check f, which a valid member of a built-in family does not need.
    """
    has = f.has_shortcut
    has_bound = is_given or has.upper_bound
    could_only_check = has_bound and not has.maximiser and f.d > MAX_ENUMERATED_ITEMS
    if could_only_check and has.submodularity and has.project and _is_in_its_family(f):
        return _Survey(np.zeros(f.d, bool), 0.0, "best found")
    if has_bound and TABULATED_TO_ENUMERATE < f.d <= MAX_ENUMERATED_ITEMS and not is_traced(f):
        quick = _survey(f, is_only_a_check=True, may_enumerate=False)
        if is_given or quick.source == "exact":
            return quick
        bound = _upper_bound(f, skip_optimisation=True)
        if bound is not None and abs(float(bound) - quick.found) <= _rounding(f) * quick.found:
            return quick._replace(source="exact")
    return _survey(f, is_only_a_check=has_bound)


def _is_in_its_family(f: SetFunction) -> bool:
    """Tells whether f's data is valid, as its constructor saw to unless it was edited since."""
    return not is_traced(f) and bool(_is_its_own_projection(f, skip_optimisation=True))


@cached_jit
def _is_its_own_projection(f: SetFunction) -> Array:
    own, near = map(jax.tree.leaves, (f, projected(as_arrays(f))))
    return jnp.array([jnp.array_equal(*pair) for pair in zip(own, near, strict=True)]).all()


def _look(
    f: SetFunction, is_only_a_check: bool = False, may_enumerate: bool = True
) -> tuple[_Survey, Any]:
    """Looks for the best of all sets. Returns also the least value that it has met."""
    table: Any = None
    shared = f if is_traced(f) else with_shared_size(f) or f  # Many sizes share its compiled code.
    if f.has_shortcut.maximiser and (known := _maximum(shared, skip_optimisation=True)) is not None:
        best, most = known
        best, least, source = _first(best, f.d), most, "exact"
    elif may_enumerate and f.d <= MAX_ENUMERATED_ITEMS:
        table = shared_table_of(f)
        best = (place := table.argmax()) >> np.arange(f.d) & 1 == 1
        # Not `max`, whose gradient is NaN if XLA works the values out twice and they round apart.
        least, most, source = table.min(), table[place], "exact"
    else:
        least, best = search(
            jax.lax.stop_gradient(shared) if is_traced(f) else shared,
            is_only_a_check=is_only_a_check,
        )
        most = _evaluate(shared, best, skip_optimisation=True)
        best, source = _first(best, f.d), "best found"
    return _Survey(best, most, source, table), least


def _survey(f: SetFunction, is_only_a_check: bool, may_enumerate: bool = True) -> _Survey:
    """Looks for the best of all sets, and checks f."""
    survey, least = _look(f, is_only_a_check, may_enumerate)
    if is_traced(survey.found):
        return survey
    least, most = float(least), float(survey.found)
    if not np.isfinite([least, most]).all():
        raise ValueError("the function has NaN or infinite values")
    if least < -1e-12 * abs(most):
        raise ValueError(f"the function has a negative value, {least:g}: add a constant to it")
    warn_if_not_submodular(f, survey.table, may_enumerate)
    return survey._replace(found=most)


def _survey_within(
    f: SetFunction, constraint: AllowedSets, table: Any, is_greedy: bool, is_only_a_check: bool
) -> _Survey:
    """Looks for the best set that a constraint allows."""
    fixed = jax.lax.stop_gradient(f) if is_traced(f) else f
    if is_greedy:
        best, source = greedy_set(fixed, constraint), "greedy"
    else:
        best, is_exact = best_set(fixed, constraint, table, is_only_a_check)
        source = "exact" if is_exact else "best found"
    if is_traced(found := _evaluate(f, best, skip_optimisation=True)):
        return _Survey(best, found, source)
    if not 0 <= (found := float(found)) < np.inf:
        items = np.flatnonzero(best).tolist()
        raise ValueError(f"the function has the value {found} on the set {items}")
    return _Survey(np.asarray(best), found, source)


def _first(values: Any, count: int) -> Any:
    """Returns the first entries, which leaves out those of a padded function's idle items."""
    return (values if is_traced(values) else np.asarray(values))[:count]


@cached_jit
def _maximum(f: SetFunction) -> tuple[Array, Array] | None:
    best = maximiser_of(as_arrays(f))
    return None if best is None else (best, f(best))


_evaluate = cached_jit(lambda f, mask: f(mask))
_upper_bound = cached_jit(lambda f: upper_bound_of(as_arrays(f)))


def _check_given(
    survey: _Survey, ceiling: float, constraint: AllowedSets, c: Any, optimum: Any, near: float
) -> None:
    """Holds c and the optimum to the best set found, and to what no allowed set can pass."""
    found, is_exact = survey.found, survey.source == "exact"
    most = f"the most for {constraint}" if constraint else "the function's maximum"
    for name, value in (("c", c), ("optimum", optimum)):
        if value is not None and value < found * (1 - near):
            what = most if is_exact else "a value that was found"
            raise ValueError(f"{name} = {value:.15g} is below {what}, {found:.15g}")
    if optimum is not None and optimum > ceiling * (1 + near):
        what = most if is_exact else f"a bound on {most}"
        warnings.warn(
            f"optimum = {optimum:.15g} is above {what}, {ceiling:.15g}, so every round adds the "
            "difference to the regret",
            stacklevel=5,
        )
    elif c is not None and optimum is not None and c < optimum * (1 - near):
        raise ValueError(f"c = {c:.15g} is below the optimum, {optimum:.15g}")
