"""Looks for a counterexample to submodularity."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import in_x64
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.table import second_differences
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.xla.jit import cached_jit

_SAMPLES = 4096  # They find a fault that one case in a thousand shows, with a chance of 98%.
_SAMPLES_AT_ONCE = 64  # Their four sets each fit in memory at the largest d.
# Excesses under these shares of the largest value count as rounding. The first allows for values
# typed with ten digits, and the second for four values that are each off by 4 units of float32.
_ROUNDING, _ROUNDING_IN_FLOAT32 = 1e-9, 2e-6


class Violation(NamedTuple):
    """A set S and items i, j outside it with f(S + i + j) - f(S + j) > f(S + i) - f(S).

    Attributes:
        mask: S, as bool[d].
        i: One item.
        j: The other item.
        excess: By how much the left side is larger.

    Example:
        >>> dg.find_violation(dg.Table([0, 1, 1, 3])).excess
        1.0
    """

    mask: np.ndarray
    i: int
    j: int
    excess: float


@in_x64
def find_violation(f: SetFunction) -> Violation | None:
    """Checks that f is submodular, and returns a counterexample if it is not.

    Up to d = 24 every case is checked. Beyond, 4,096 random cases are, so None proves nothing.
    Excesses under 1e-9 of the largest value (2e-6 for float32 values) count as rounding.

    Example:
        >>> dg.find_violation(dg.Table([0, 1, 1, 3]))
        Violation(mask=array([False, False]), i=0, j=1, excess=1.0)
    """
    checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
    f = with_code_digest(f)
    if f.d > MAX_ENUMERATED_ITEMS:
        return _sample(f)
    return _in_table(np.asarray(table_of(f)), f.d)


def warn_if_not_submodular(
    f: SetFunction, table: np.ndarray | None = None, may_enumerate: bool = True
) -> None:
    """Warns of a counterexample. Give f's table if it is at hand."""
    if f.has_shortcut.submodularity:
        return
    if table is not None:
        found = _in_table(table, f.d)
    else:
        found = find_violation(f) if may_enumerate else _sample(f)
    if found:
        checks.warn_the_caller(
            "the function is not submodular, so the paper's guarantee is void: on the set "
            f"{np.flatnonzero(found.mask).tolist()}, items {found.i} and {found.j} gain "
            f"{found.excess:g} more together than apart",
        )


def _tolerance(values: np.ndarray) -> float:
    is_single = np.all(values == values.astype(np.float32)) and np.any(values % 1)
    return (_ROUNDING_IN_FLOAT32 if is_single else _ROUNDING) * np.abs(values).max()


def _in_table(values: np.ndarray, d: int) -> Violation | None:
    """Returns a counterexample to submodularity from a table of all 2**d values, or None."""
    tolerance = _tolerance(values)
    for i, j, excess in second_differences(values, d):
        if excess.max() > tolerance:
            above, between, below = np.unravel_index(excess.argmax(), excess.shape)
            index = above << (j + 1) | between << (i + 1) | below
            return Violation(index >> np.arange(d) & 1 == 1, i, j, float(excess.max()))
    return None


def _values(f: SetFunction, masks: np.ndarray) -> jax.Array:
    return f(masks)


def _sample(f: SetFunction) -> Violation | None:
    """Returns a counterexample to submodularity among some random cases, or None."""
    rng, rows = np.random.default_rng(0), np.arange(_SAMPLES_AT_ONCE)
    evaluate = cached_jit(_values)  # A new one each time, as a user's callback has no digest.
    for _ in range(_SAMPLES // len(rows)):
        i = rng.integers(f.d, size=len(rows))
        j = (i + rng.integers(1, f.d, size=len(rows))) % f.d
        sets = rng.random((len(rows), f.d)) < rng.random((len(rows), 1))  # Of all sizes.
        masks = np.tile(sets, (4, 1, 1))
        masks[:, rows, i] = np.array([[0], [1], [0], [1]])
        masks[:, rows, j] = np.array([[0], [0], [1], [1]])
        with_neither, with_i, with_j, with_both = values = np.asarray(evaluate(f, masks))
        excess = (with_both - with_j) - (with_i - with_neither)
        if excess[k := excess.argmax()] > _tolerance(values):
            return Violation(masks[0, k], int(i[k]), int(j[k]), float(excess[k]))
    return None
