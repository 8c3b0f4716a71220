"""A problem whose function changes, as the engines play it at one horizon.

Each function makes a still instance, whose optimum is its own value of the best fixed set. An
engine's work on that instance then gives the regret against that set. So an engine needs only to
ask, by the methods that every instance has, for the still instance of each round that it plays.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.stacks import by_structure, joined, row_of
from jaxdg._src.cell.facts import InstanceFacts
from jaxdg._src.cell.instance import VALUE_ROUNDING, Instance, Share, sets_to_play
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.changing import Changing, schedule_of
from jaxdg._src.functions.flips import numbers_for_value
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE, TABULATED_UP_TO
from jaxdg._src.functions.schedule import Schedule
from jaxdg._src.problems.best_fixed import values_of
from jaxdg._src.problems.problem import Problem, still_problems
from jaxdg._src.xla.control import in_any_lane
from jaxdg._src.xla.jit import is_transforming

T = TypeVar("T")


class Phases(SetFunction):
    """Stands for the function in a changing instance. It holds the still instances.

    Attributes:
        stacks: The still instances, in one stack for each structure. Each has its own optimum.
        stack_of, row_of: int[functions], where each function's instance lies.
        own_optima: float[functions], the value of each function's own best set.
        slacks: float[functions], the gaps to those values that are only rounding.
        values: float[functions], each function's value of the best fixed set.
        schedule: Which function each round plays.
        order: int[d], the order in which policies meet the items, or None for their own.
    """

    stack_of: Any
    row_of: Any
    values: Any = None
    schedule: Schedule
    order: Any = None

    def __init__(self, stills: list[Instance]) -> None:
        groups, self.d = by_structure(stills), stills[0].f.d
        self.stacks = tuple(joined([stills[k] for k in group]) for group in groups)
        self.stack_of, self.row_of = np.zeros((2, len(stills)), np.int32)
        for number, group in enumerate(groups):
            self.stack_of[group], self.row_of[group] = number, np.arange(len(group))
        self.own_optima = joined([still.optimum for still in stills])
        self.slacks = joined([still.best.slack for still in stills])

    def firsts(self) -> list[Instance]:
        """Returns one still instance of each structure."""
        return [row_of(stack, 0) for stack in self.stacks]

    def numbers_touched(self) -> int:
        return max(still.f.numbers_touched() for still in self.firsts())

    def _numbers_within(self, most_items: int) -> int:
        return max(numbers_for_value(still.f, most_items) for still in self.firsts())


class ChangingInstance(Instance):
    """An instance whose `f` is `Phases`. Its optimum is the best fixed set's mean value."""

    __slots__ = ()
    f: Phases

    @classmethod
    def without_horizon(cls, problem: Problem) -> "ChangingInstance":
        """Resolves all of a prepared problem that `at_horizon` does not."""
        allowed = sets_to_play(problem, (problem.f.d,))
        stills = [Instance.of(x)._replace(constraint=allowed) for x in still_problems(problem)]
        is_mixed = len(by_structure(stills)) > 1  # Tables of all families share compiled code.
        if problem.f.d <= (TABULATED_TO_ENUMERATE if is_mixed else TABULATED_UP_TO):
            stills = [
                x.tabulated(x.f.d) if is_transforming() else x.tabulated_on_host() for x in stills
            ]
        is_random = isinstance(problem.order, str)
        facts = _common_facts([still.facts for still in stills], is_random)
        order = None if is_random else problem.order
        return cls(*stills[0]._replace(f=Phases(stills), noise=None, order=order, facts=facts))  # type: ignore[arg-type]

    def at_horizon(self, f: Changing, horizon: Any, best_fixed: Any) -> "ChangingInstance":
        """Returns the instance for runs of so many rounds, given their best fixed set, bool[d]."""
        values, schedule = values_of(f, best_fixed), schedule_of(f, horizon)
        optimum = schedule.rounds_of_each(0.0, horizon) / horizon @ values
        best = self.best._replace(mask=best_fixed, value=optimum)
        phases = self.f._replace(values=values, schedule=schedule)
        return self._replace(f=phases, optimum=optimum, best=best)

    @property
    def changes(self) -> bool:
        return True

    @property
    def least_gap(self) -> Any:
        highest = jnp.where(self.best.is_greedy, self.c, self.f.own_optima)
        return jnp.min(self.f.values - highest) - VALUE_ROUNDING * self.c

    def stills(self) -> list[Instance]:
        return self.f.firsts()

    def most_phases(self, horizon: Any) -> float:
        return self.f.schedule.most_phases(horizon)

    def functions_within(self, rounds: float, horizon: float) -> float:
        changes = (self.most_phases(horizon) - 1) * min(rounds / horizon, 1)
        return min(1 + changes, self.f.schedule.functions)

    def optimum_until(self, rounds: Any) -> tuple[Any, Any]:
        phases, xp = self.f, jnp if is_traced(self, rounds) else np
        # A search may have found a fixed set that beats a function's own best found.
        gaps = phases.own_optima - phases.values
        is_none = xp.where(self.best.is_greedy, abs(gaps), gaps) <= phases.slacks
        counts = phases.schedule.rounds_of_each(0.0, rounds)
        return counts @ phases.values, counts @ xp.where(is_none, 0, gaps)

    def after(self, rounds: Array) -> "ChangingInstance":
        return self._replace(f=self.f._replace(schedule=self.f.schedule.after(rounds)))

    def phase_end(self, t: Array, end: Array) -> Array:
        return jnp.minimum(self.f.schedule.next_change(t), end).astype(end.dtype)

    def in_round(self, t: Array, work: Callable[[Instance], T]) -> T:
        return self._on_function(self.f.schedule.function_at(t), work)

    def over_functions(self, start: Array, end: Array, add: Callable[[Share, T], T], total: T) -> T:
        schedule, numbers = self.f.schedule, jnp.arange(self.f.schedule.functions)
        is_met = in_any_lane(schedule.rounds_of_each(start, end) > 0)

        def first_met_after(number: Any) -> Array:
            return jnp.where(is_met & (numbers > number), numbers, len(numbers)).min()

        def add_next(carry: tuple[Array, T]) -> tuple[Array, T]:
            number, total = carry

            def add_share(still: Instance) -> T:
                share = Share(
                    still,
                    number,
                    rounds_within=lambda first: schedule.rounds_of(number, start, start + first),
                    plays=lambda k: schedule.function_at(start + k) == number,
                )
                return add(share, total)

            return first_met_after(number), self._on_function(number, add_share)

        first = first_met_after(-1), total
        _, total = jax.lax.while_loop(lambda carry: carry[0] < len(numbers), add_next, first)
        return total

    def _on_function(self, number: Array, work: Callable[[Instance], T]) -> T:
        """Returns the work on one function's still instance. It compiles once for each stack."""
        phases, value = self.f, look_up(self.f.values, number)

        def on_stack(stack: Instance) -> T:
            is_alone = len(stack.c) == 1
            still = row_of(stack, 0 if is_alone else look_up(phases.row_of, number))  # type: ignore[arg-type]
            best = still.best._replace(mask=self.best.mask, value=value)
            still = still._replace(optimum=value, best=best)
            return work(still if phases.order is None else still.in_order(phases.order))

        branches = [functools.partial(on_stack, stack) for stack in phases.stacks]
        return jax.lax.switch(look_up(phases.stack_of, number), branches)

    def tabulated(self, up_to: int) -> "ChangingInstance":
        return self  # Its functions already are tables, where that pays.

    def in_order(self, order: Array) -> "ChangingInstance":
        facts = dataclasses.replace(self.facts, has_random_order=False)
        phases, position = self.f._replace(order=order), jnp.argsort(order)
        moved = self._replace(f=phases, constraint=self.constraint.reordered(order))
        return moved._replace(order=None, position=position, facts=facts)


def _common_facts(each: list[InstanceFacts], has_random_order: bool) -> InstanceFacts:
    """Returns what all of some instances offer, and what any of them needs care for."""

    def common(facts: list[Any]) -> Any:
        def combined(name: str, values: set[Any]) -> Any:
            if name in ("is_users", "sees_sets"):
                return any(values)
            return values.pop() if len(values) == 1 else None if name == "built_in_law" else False

        return type(facts[0])(*map(combined, facts[0]._fields, map(set, zip(*facts, strict=True))))

    return InstanceFacts(
        f=common([x.f for x in each]),
        noise=common([x.noise for x in each]),
        has_stated_moments=all(x.has_stated_moments for x in each),
        has_random_order=has_random_order,
    )


def instance_at(problem: Problem, horizon: Any) -> Instance:
    """Resolves a prepared problem, still or changing, for runs of so many rounds."""
    if not isinstance(problem.f, Changing):
        return Instance.of(problem)
    best = problem.best_fixed(horizon).mask
    return ChangingInstance.without_horizon(problem).at_horizon(problem.f, horizon, best)
