"""The best fixed set of a changing function: the best for its average over a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.stacks import by_structure, joined, row_of
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.functions.base import SetFunction, Shortcuts
from jaxdg._src.functions.changing import Changing, schedule_of
from jaxdg._src.functions.modular import Modular
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE, shared_table_of
from jaxdg._src.functions.table import Table
from jaxdg._src.problems.optimum import Best, best_allowed


class BestFixed(NamedTuple):
    """The set that regret is measured against, at one horizon.

    Attributes:
        mask: bool[d], the set A*.
        value: float[], the mean of f_t(A*) over the rounds.
        source: "exact", "best found" or "greedy".

    Example:
        >>> f = dg.Changing([dg.Table([0, 1]), dg.Table([1, 0])], at_rounds=[3])
        >>> dg.Problem(f).best_fixed(4)
        BestFixed(mask=array([ True]), value=np.float64(0.75), source='exact')
    """

    mask: Any
    value: Any
    source: str


def best_fixed_set(
    f: Changing, own: Best, own_source: str | None, constraint: AllowedSets, horizon: Any
) -> BestFixed:
    """Looks for the best fixed set.

    Args:
        f: The function, with the digests of any code.
        own: The stack of each function's own best set.
        own_source: Where the least certain of those came from, or None if that is traced.
        constraint: Which sets may be played.
        horizon: The number of rounds.
    """
    shares = schedule_of(f, horizon).rounds_of_each(0.0, horizon) / horizon
    average = _average(f.functions, shares)
    mask, source = best_allowed(average, constraint, is_greedy=own_source == "greedy")
    if source == "best found":
        candidates = (jnp if is_traced(mask, own) else np).vstack([mask, own.mask])
        best = average(candidates).argmax()
        mask = jnp.asarray(candidates)[best] if is_traced(best) else candidates[int(best)]
    value = shares @ values_of(f, mask)
    # No fixed set can earn more than each phase's own best.
    if own_source == "exact" and not is_traced(value) and value >= shares @ (own.value - own.slack):
        source = "exact"
    return BestFixed(mask, value, source)


def values_of(f: Changing, mask: Any) -> Any:
    """Returns each function's value of one set, as float[functions]."""
    values = [part(mask) for part in f.functions]
    return jnp.stack(values) if is_traced(values) else np.array(values)


def _average(functions: tuple[SetFunction, ...], shares: Any) -> SetFunction:
    """Returns a function that differs from the weighted mean of some others by only a constant."""
    if functions[0].d <= TABULATED_TO_ENUMERATE:
        return Table(sum(x * shared_table_of(f) for x, f in zip(shares, functions, strict=True)))
    if all(type(f) is Modular for f in functions):  # It then has a formula for its best set.
        return Modular(shares @ joined(functions).weights)  # type: ignore[attr-defined]
    return _Average(functions, shares)


class _Average(SetFunction):
    """A weighted mean of functions, in which those of one structure share their compiled code."""

    def __init__(self, functions: tuple[SetFunction, ...], shares: Any) -> None:
        groups = by_structure(functions)
        self.d = functions[0].d
        self.stacks = tuple(joined([functions[k] for k in group]) for group in groups)
        self.shares = tuple(shares[group] for group in groups)
        self.has_mean = all(f.has_shortcut.mean for f in functions)

    @property
    def has_shortcut(self) -> Shortcuts:
        return Shortcuts(mean=self.has_mean)

    def _weighted(self, method: str, argument: Array) -> Array:
        """Returns the mean of what a method gives. It holds one function's numbers at a time."""

        @jax.checkpoint
        def add(total: Array, term: tuple[SetFunction, Array]) -> tuple[Array, None]:
            f, share = term
            return total + share * getattr(f, method)(argument), None

        total = jnp.zeros(())
        for terms in zip(self.stacks, self.shares, strict=True):
            total, _ = jax.lax.scan(add, total, terms)
        return total

    def value(self, mask: Array) -> Array:
        return self._weighted("__call__", mask)

    def _closed_mean(self, x: Array) -> Array:
        return self._weighted("mean", x)

    def numbers_touched(self) -> int:
        # Those of one function, so that a search goes as far as it would for that one alone.
        return max(row_of(stack, 0).numbers_touched() for stack in self.stacks)
