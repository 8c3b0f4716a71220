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
from jaxdg._src.functions.base import SetFunction, in_order_of, projected, reordered
from jaxdg._src.functions.schedule import Listed, Periodic, Schedule
from jaxdg._src.xla.control import raise_if

SCHEDULE_KEYS = ("at_shares", "at_rounds", "every")


class Changing(SetFunction):
    """Functions of the same items that take turns: phase k plays function k modulo their number.

    Give one of the three schedules. Regret is then against the best fixed set for the horizon. It
    has no value of its own, so only a `Problem` takes it, and the theory refuses that problem.

    Args:
        functions: Up to 1,000 functions, of any families. Named items are matched by their names,
            but those of a function that `reorder` has made go by their places.
        at_shares: A change comes after each of these shares of T, to the nearest round.
        at_rounds: A change comes after each of these numbers of rounds.
        every: A change comes after every so many rounds.

    Notes:
        - `[f, f.reorder(order)]` swaps the items' roles. A noise that draws from its function, as
          `Cascade` does, follows each phase's.
        - Where gains and losses cancel, a regret is right only to about 1e-16 of their size.
        - Up to 16 items, all families share compiled code. Beyond, each family and shape has its
          own.
        - Under `jit`, a bad traced schedule raises inside JAX's own error. `every` must there be a
          Python int, and with a traced horizon it cannot use `leap`.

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
            self.at_shares = changes = _checked_changes("at_shares", at_shares)
        else:
            self.at_rounds = changes = _checked_changes("at_rounds", at_rounds)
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

    def project(self) -> Self:
        return self._replace(functions=tuple(map(projected, self.functions)))

    def _reordered(self, order: Array) -> Self:
        return self._replace(functions=tuple(reordered(f, order) for f in self.functions))


def phases_of(f: SetFunction) -> tuple[SetFunction, ...]:
    """Returns the functions that take turns in f, or f alone if it does not change."""
    return f.functions if isinstance(f, Changing) else (f,)


def schedule_of(f: Changing, horizon: Any) -> Schedule:
    """Returns the phases of a run of so many rounds."""
    if f.every is not None:
        return Periodic(len(f.functions), f.every)
    if f.at_shares is None:
        return Listed(len(f.functions), _raising_if_wrong("at_rounds", f.at_rounds))
    rounds = _raising_if_wrong("at_shares", f.at_shares) * horizon
    return Listed(len(f.functions), rounds.round())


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
    moved = [f for f in functions if isinstance(f._labels, named.MovedLabels)]
    given = [f for f in functions if f._labels and not isinstance(f._labels, named.MovedLabels)]
    if not given:
        return tuple(functions), functions[0]._labels
    first = min(given, key=lambda f: isinstance(f._labels, named.CountedLabels))
    if any(f.labels != first.labels and set(f.labels) != set(named.numbered(f.d)) for f in moved):
        warnings.warn(
            "a function that reorder has made is matched to the others by its items' places, and "
            "not by their names. If that is meant, give it the others' names by with_labels.",
            stacklevel=3,
        )

    def refuse(own: str, other: str) -> None:
        raise ValueError(
            f"a changing function keeps its items, but one of its functions has {own!r} where "
            f"another has {other!r}: give all the same names, in their files or by with_labels"
        )

    return tuple(in_order_of(first, f, refuse) for f in functions), first._labels


def _checked_changes(name: str, changes: Any) -> Any:
    """Returns the places of some changes as float[changes]. One number will do for a list."""
    if not isinstance(changes, list | tuple | range) and np.ndim(changes) == 0:
        changes = [changes]
    checks.count("the number of changes", len(changes), 0, MAX_CHANGES)
    if is_traced(changes := checks.real_array(name, changes, 1)):
        return changes
    for rule, is_broken in _broken_rules(name, changes).items():
        for k in np.flatnonzero(is_broken):
            raise ValueError(f"{name} must {rule}, but entry {k} is {changes[k]:.16g}")
    return changes


def _broken_rules(name: str, changes: Any) -> dict[str, Any]:
    """Returns each rule for the places of changes, with bool[changes] for those that break it."""
    most = 1 if name == "at_shares" else MAX_HORIZON
    before = changes[np.arange(len(changes)) - 1]
    rules = {f"be from 0 to {most:g}": ~((changes >= 0) & (changes <= most))}
    if name == "at_rounds":
        rules["be whole numbers"] = changes != changes.round()
    return rules | {"increase": (changes <= before) & (np.arange(len(changes)) > 0)}


def _raising_if_wrong(name: str, changes: Any) -> Any:
    """Returns the places of some changes. Traced ones are checked when the compiled code runs."""
    if not is_traced(changes):
        return changes
    rules = _broken_rules(name, changes)
    error = ValueError(f"{name} must {', and '.join(rules)}")
    return raise_if(jnp.array([*rules.values()]).any(), error, changes)
