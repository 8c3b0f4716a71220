"""Set functions that take turns."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.limits import MAX_CHANGES, MAX_FUNCTIONS, MAX_HORIZON
from jaxdg._src.base.precision import is_traced
from jaxdg._src.functions import named
from jaxdg._src.functions.base import SetFunction, in_order_of, reordered
from jaxdg._src.functions.schedule import Listed, Periodic, Schedule

SCHEDULE_KEYS = ("at_shares", "at_rounds", "every")


class Changing(SetFunction):
    """Functions of the same items that take turns: phase k plays function k modulo their number.

    Give one of the three schedules. Regret is then against the best fixed set for the horizon. It
    has no value of its own, so only a `Problem` takes it, and the theory refuses that problem.

    Args:
        functions: Up to 1,000 functions, of any families. Named items are matched by their names.
        at_shares: A change comes after each of these shares of T, to the nearest round.
        at_rounds: A change comes after each of these numbers of rounds.
        every: A change comes after every so many rounds.

    Example:
        >>> f = dg.Changing([dg.Table([0, 1]), dg.Table([1, 0])], at_rounds=[3])
        >>> dg.trace(dg.Problem(f), dg.RETCG(k=0), 5)["regret"].item()
        1.0
    """

    _declared = Declared("changing", ("functions", *SCHEDULE_KEYS))
    at_shares: Any = None
    at_rounds: Any = None
    every: int | None = None

    def __init__(
        self,
        functions: Iterable[SetFunction],
        *,
        at_shares: Any = None,
        at_rounds: Any = None,
        every: int | None = None,
    ) -> None:
        self.functions, self._labels = _of_the_same_items(_checked_functions(functions))
        self.d = self.functions[0].d
        if sum(x is not None for x in (at_shares, at_rounds, every)) != 1:
            raise ValueError(
                "a changing function needs exactly one of at_shares, at_rounds and every"
            )
        if every is not None:
            if is_traced(every):
                raise ValueError("every must be a Python int: it cannot be traced by jit or vmap")
            self.every = checks.count("every", every, 1, MAX_HORIZON)
            return
        if at_shares is not None:
            self.at_shares = changes = _checked_changes("at_shares", at_shares, most=1)
        else:
            self.at_rounds = changes = _checked_changes("at_rounds", at_rounds, most=MAX_HORIZON)
        if len(changes) + 1 < len(self.functions):
            warnings.warn(
                f"the schedule has fewer phases than the {len(self.functions)} functions, so "
                f"function {len(changes) + 1} and any after it are never played",
                stacklevel=2,
            )

    def value(self, mask: Array) -> Array:
        raise ValueError(
            "a Changing function has no one value for a set, as that depends on the round: use one "
            "of its .functions, or give it as it is to a Problem"
        )

    def _scaled(self, factor: Any) -> Self:
        return self._replace(functions=tuple(factor * f for f in self.functions))

    def _reordered(self, order: Array) -> Self:
        return self._replace(functions=tuple(reordered(f, order) for f in self.functions))


def schedule_of(f: Changing, horizon: Any) -> Schedule:
    """Returns the phases of a run of so many rounds."""
    if f.every is not None:
        return Periodic(len(f.functions), f.every)
    if f.at_shares is None:
        return Listed(len(f.functions), f.at_rounds)
    rounds = f.at_shares * horizon
    return Listed(len(f.functions), rounds.round() if is_traced(rounds) else np.round(rounds))


def _checked_functions(functions: Any) -> list[SetFunction]:
    if not isinstance(functions, Iterable) or isinstance(functions, str):
        raise TypeError(
            f"functions must be a list of set functions, not {type(functions).__name__}"
        )
    listed = list(functions)
    checks.count("the number of functions", len(listed), 1, MAX_FUNCTIONS)
    for number, f in enumerate(listed):
        checks.instance_of(f"function {number}", f, SetFunction, "jaxdg.Table(values)")
        if isinstance(f, Changing):
            raise ValueError(f"function {number} is itself Changing: list all the phases in one")
        if f.d != listed[0].d:
            raise ValueError(
                f"a changing function keeps its items, but function 0 has {listed[0].d} and "
                f"function {number} has {f.d}"
            )
    return listed


def _of_the_same_items(functions: list[SetFunction]) -> tuple[tuple[SetFunction, ...], Any]:
    """Returns the functions with their items in one order, and those items' names, if any."""
    given = [f for f in functions if f._labels]
    first = min(given, key=lambda f: isinstance(f._labels, named.CountedLabels), default=None)
    if first is None:
        return tuple(functions), None

    def refuse(own: str, other: str) -> None:
        raise ValueError(
            f"a changing function keeps its items, but one of its functions has {own!r} where "
            f"another has {other!r}. To match them by position, give all the same names by "
            "with_labels."
        )

    return tuple(in_order_of(first, f, refuse) for f in functions), first._labels


def _checked_changes(name: str, changes: Any, most: float) -> Any:
    """Returns the places of some changes as float[changes]. One number will do for a list."""
    if not isinstance(changes, list | tuple | range) and np.ndim(changes) == 0:
        changes = [changes]
    checks.count("the number of changes", len(changes), 0, MAX_CHANGES)
    if is_traced(changes := checks.real_array(name, changes, 1)):
        return jnp.asarray(changes)
    if (outside := (changes < 0) | (changes > most)).any():
        raise ValueError(f"{name} must be from 0 to {most:g}, not {changes[outside][0]:.16g}")
    if name == "at_rounds" and (is_broken := changes != np.round(changes)).any():
        raise ValueError(f"at_rounds must be whole numbers, not {changes[is_broken][0]:.16g}")
    for k in np.flatnonzero(np.diff(changes) <= 0):
        raise ValueError(
            f"{name} must increase, but {changes[k + 1]:.16g} follows {changes[k]:.16g}"
        )
    return changes
