"""A problem as the engines play it, and the forms into which they put it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.pytree import pad
from jaxdg._src.cell.facts import InstanceFacts, instance_facts
from jaxdg._src.constraints.base import ActionSet, AllowedSets
from jaxdg._src.functions.base import Reordered, SetFunction, table_of
from jaxdg._src.functions.padding import shared_table_of, with_shared_size
from jaxdg._src.functions.table import Table
from jaxdg._src.noises.base import Noise
from jaxdg._src.problems.optimum import Best
from jaxdg._src.problems.problem import Problem, best_of, constraint_of
from jaxdg._src.xla.control import with_slope_of
from jaxdg._src.xla.streams import Stream

T = TypeVar("T")
VALUE_ROUNDING = 1e-9  # A value that passes the optimum by less, relatively, does not beat it.


class Share(NamedTuple):
    """One function's part in a span of rounds."""

    still: "Instance"
    number: Any  # int[], that of the function. It is None if there is no other.
    rounds_within: Callable[[Any], Any]  # How many of the span's first so many rounds play it.
    plays: Callable[[Any], Any]  # Whether the rounds that have these places in the span do.


def sets_to_play(problem: Problem, shape: tuple[int, ...]) -> AllowedSets:
    """Returns a problem's allowed sets for its instance, whose sets have this shape in a stack."""
    allowed = constraint_of(problem)
    return allowed if problem.order is None else allowed.ready_to_reorder(shape)


class Instance(NamedTuple):
    """A resolved `Problem`. In a stack of them, each array has one more axis in front.

    This class is for a still function. The methods from `changes` on say what each round plays,
    and `ChangingInstance` replaces them.

    Attributes:
        f, noise, c, sigma, optimum: As in the problem.
        constraint: Which sets may be played.
        best: The best set that was found, with its value.
        order: int[d], the order in which policies meet the items, if it is given and yet to apply.
        position: int[d], the place of each of the user's items, once an order has moved them.
        facts: What the function and the noise offer.
    """

    f: SetFunction
    noise: Noise
    constraint: AllowedSets
    c: Any
    sigma: Any
    optimum: Any
    best: Best
    order: Any
    position: Any
    facts: InstanceFacts

    @classmethod
    def of(
        cls, problem: Problem, facts: InstanceFacts | None = None, sigma: Any = None
    ) -> "Instance":
        """Resolves a problem as it is. For a stack, give its members' facts and each one's σ."""
        is_random = isinstance(problem.order, str)
        return cls(
            f=problem.f,
            noise=problem.noise,
            constraint=sets_to_play(problem, np.shape(best_of(problem).mask)),
            c=problem.c,
            sigma=problem.sigma if sigma is None else sigma,
            optimum=problem.optimum,
            best=best_of(problem),
            order=None if is_random else problem.order,
            position=None,
            facts=facts or instance_facts(problem.f, problem.noise, is_random),
        )

    @property
    def actions(self) -> ActionSet:
        """The sets that may be played."""
        return ActionSet(self.f.d, self.constraint)

    @property
    def has_order(self) -> bool:
        """Whether policies are yet to meet the items in an order, given or random."""
        return self.order is not None or self.facts.has_random_order

    def gap(self, values: Array) -> Array:
        """Returns optimum - values, with mere rounding taken out, which T would multiply."""
        difference = self.optimum - values
        is_rounding = jnp.abs(difference) <= self.best.slack
        return with_slope_of(jnp.where(is_rounding, 0, difference), difference)

    def values(self, masks: Array) -> Array:
        """Returns f of sets bool[..., d].

        The best set gets the very number that the optimum came from, however f rounds it here.
        """
        values = self.f(masks)
        if self.facts.f.is_table:
            return values
        is_best = jnp.all(masks == jnp.broadcast_to(self.best.mask, masks.shape), axis=-1)
        return self._with_best_value(values, is_best)

    def _with_best_value(self, values: Array, is_best: Array) -> Array:
        is_known = is_best & ~jnp.isnan(self.best.value)
        return with_slope_of(jnp.where(is_known, self.best.value, values), values)

    def tabulated(self, up_to: int) -> "Instance":
        """Returns the instance with a table in its function's place, if it has so few items."""
        if self.f.d > up_to or self.facts.f.is_table:
            return self
        values, index = table_of(self.f), jnp.sum(self.best.mask << jnp.arange(self.f.d))
        table = Table(self._with_best_value(values, jnp.arange(len(values)) == index))
        return self._replace(f=table, facts=self.facts.of_a_table())

    def tabulated_on_host(self) -> "Instance":
        """Tabulates a small instance outside compiled code, which all families can then share."""
        d = self.f.d
        values = np.array(shared_table_of(self.f))
        if not np.isnan(self.best.value):
            values[np.asarray(self.best.mask) @ (1 << np.arange(d))] = self.best.value
        return self._replace(f=Table(np.maximum(values, 0)), facts=self.facts.of_a_table())

    def padded(self) -> "Instance | None":
        """Returns the instance with idle items added, up to a size that many share, or None."""
        if (f := with_shared_size(self.f)) is None:
            return None
        order = None if self.order is None else pad(self.order, f.d)
        if order is not None:
            order[self.f.d :] = np.arange(self.f.d, f.d)
        best = self.best._replace(mask=pad(self.best.mask, f.d))
        return self._replace(f=f, order=order, best=best)

    def in_order(self, order: Array) -> "Instance":
        """Returns the instance whose item k is this one's order[k], with no order left to apply."""
        f = Reordered(self.f, order)
        best = self.best._replace(mask=jnp.asarray(self.best.mask)[order])
        of_f = self.facts.f._replace(is_table=False)
        facts = dataclasses.replace(self.facts, f=of_f, has_random_order=False)
        moved = self._replace(f=f, best=best, constraint=self.constraint.reordered(order))
        return moved._replace(order=None, position=f.position, facts=facts)

    def in_fixed_order(self, caller: str) -> tuple["Instance", Array]:
        """Returns the instance in the order that policies meet it, and each item's place there."""
        if self.facts.has_random_order:
            raise ValueError(f"{caller} needs one fixed order of the items, not a random one")
        if self.order is None:
            return self, jnp.arange(self.f.d)
        return self.in_order(self.order), jnp.argsort(self.order)

    def arranged(self, stream: Stream, tabulates: int, d: Any) -> tuple["Instance", Any]:
        """Returns the instance as one run plays it, and the order of its items if they have one.

        It is tabulated if it has up to `tabulates` items. Those from d on are padding.
        """
        instance, order = self.tabulated(tabulates), self.order
        if self.facts.has_random_order:
            items = jnp.arange(self.f.d)
            order = jnp.argsort(jnp.where(items < d, stream.uniform(items), items + 1))
        if order is not None:
            instance = instance.in_order(order).tabulated(tabulates)
        return instance, order

    def in_own_order(self, masks: Array) -> Array:
        """Returns sets bool[..., d] as the user's function numbers their items."""
        return masks if self.position is None else masks[..., self.position]

    @property
    def changes(self) -> bool:
        """Whether the function changes from round to round."""
        return False

    @property
    def least_gap(self) -> Any:
        """The least regret that a round can have, unless the optimum or c is too low."""
        least = jnp.where(self.best.is_greedy, self.optimum - self.c, 0)
        return least - VALUE_ROUNDING * self.optimum

    def stills(self) -> list["Instance"]:
        """Returns a still instance for each structure of function and noise that is played."""
        return [self]

    def most_phases(self, horizon: Any) -> float:
        """Returns a bound on the number of phases within a horizon. It may be infinite."""
        return 1

    def functions_within(self, rounds: float, horizon: float) -> float:
        """Returns about how many functions so many rounds in a row play."""
        return 1

    def optimum_until(self, rounds: Any) -> tuple[Any, Any]:
        """Returns what the best fixed set earns in so many rounds, and its dynamic regret."""
        return rounds * self.optimum, 0.0

    def after(self, rounds: Array) -> "Instance":
        """Returns the instance whose round 0 comes after so many rounds of this one."""
        return self

    def phase_end(self, t: Array, end: Array) -> Array:
        """Returns the first round of the phase after round t's, or `end` if that is sooner."""
        return end

    def in_round(self, t: Array, work: Callable[["Instance"], T]) -> T:
        """Returns some work on the still instance that round t plays, counted from 0."""
        return work(self)

    def over_functions(self, start: Array, end: Array, add: Callable[[Share, T], T], total: T) -> T:
        """Adds to a total the share of each function in the rounds from `start` up to `end`.

        `add` may also be given a share that has no rounds.
        """
        return add(Share(self, None, lambda first: first, lambda k: True), total)
