"""Explores one item, by the cheapest means that is right for its rule and its law."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.engines import counters
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.crossing import first_stop
from jaxdg._src.engines.leap.reach import is_far_from_stopping
from jaxdg._src.engines.leap.slots import walk_on
from jaxdg._src.engines.leap.task import State, Task
from jaxdg._src.engines.leap.walk import Walk
from jaxdg._src.policies.rule import GainEstimates, Rule
from jaxdg._src.xla.control import computed_once, select, update_if


class Explored(NamedTuple):
    """The outcome of exploring one item."""

    state: State  # Where its walk ended.
    p: Array
    done: Array  # bool[], whether it ended before the horizon did.
    early: Array  # bool[], whether the rule ended it before the cap.
    memory: Any  # The rule's, for the next item.
    needs_slot_walk: Any  # bool[]
    extra: Any = None  # What `expected_regret` records of it.


def is_small(task: Task) -> Array:
    """Tells whether the item could end before its sums are close to normal."""
    if task.item is None and not task.rule.facts.uses_variance:
        return jnp.array(False)
    if task.rule.facts.uses_variance and not task.law.squares:
        task = task._replace(law=task.law.with_squares(None, is_normal=True))
    fewest = task.fewest
    most = jnp.minimum(fewest, task.limit)

    def by_rungs(most: Array) -> Array:
        return task.clear_span(Walk.origin(task.law), most)

    if task.rule.width is None:
        clear = by_rungs(most)
    else:
        is_far = is_far_from_stopping(task.law, task.tails, task.rule.width, most)
        clear = update_if(~is_far, by_rungs, most)
    return jnp.where(task.rule_shape.smooth_from > 1, 0, clear) < fewest


def _with_squares(task: Task) -> Task:
    """Adds the law of the squared deviations, from a few real blocks unless those are normal."""
    gains, stream = None, task.stream.child(counters.SHAPE_BLOCKS)
    if task.item is not None:
        gains, _ = task.item.real(stream, task.law, tolerances.SHAPE_BLOCKS)
    return task._replace(law=task.law.with_squares(gains, task.tails.normal_from == 0))


def _to_the_limit(task: Task) -> tuple[State, Array]:
    """Explores an item that has no stopping rule, by one draw unless counts are small."""
    state, small = State.origin(task.law), is_small(task)
    normals = task.law.normals(task.stream, counters.OPENING)
    state = state._replace(walk=state.walk.leap(task.law, task.limit * ~small, normals))
    is_normal = task.item is None and not task.rule.facts.uses_variance
    return state if is_normal else walk_on(task, state, task.limit), small


def _to_the_wall(task: Task, is_whole: bool) -> tuple[State, Array]:
    """Explores under a rule of UpdExp's shape: in slots while counts are small, then by walls."""
    state, small = State.origin(task.law), is_small(task)
    if task.item is not None:
        state = walk_on(task, state, small * task.normal_from)
    is_over = state.stopped | (small & (not task.has_slot_walk))
    limit = jnp.where(is_over, state.walk.tau, task.limit)
    walk, fired = task.first_passage(state.walk, limit, is_whole)
    return select(state.stopped, state, state._replace(walk=walk, stopped=fired)), small


def _to_the_crossing(task: Task, is_whole: bool) -> tuple[State, Array]:
    """Explores under any other rule: by halving if that can find its stop, and else in slots."""
    state = State.origin(task.law)
    if task.rule_shape.smooth_from == 1 and not is_whole:
        walk, stopped = first_stop(task, task.fewest)
        state = state._replace(walk=walk, stopped=stopped)
    is_open = ~state.stopped & (state.walk.tau < task.limit)
    return walk_on(task, state, task.limit), is_open


def _where_the_rule_holds(rule: Rule, estimates: GainEstimates, stopped: Array) -> GainEstimates:
    """Returns a stop's estimates with a τ at which the rule holds for them, as near as it can be.

    A stop that is found by a formula may come a few blocks before its estimates pass the test. A
    policy that asks again which of its tests has held would then find that none has.
    """
    later = estimates.tau + jnp.ceil(estimates.tau * jnp.array(tolerances.LATER_SHARES))
    first = jnp.where(rule.stops(estimates._replace(tau=later)), later, jnp.inf).min()
    return estimates._replace(tau=jnp.where(stopped & (first < jnp.inf), first, estimates.tau))


def explore(task: Task, is_whole: bool = False) -> Explored:
    """Walks to the item's end. `p` is not yet drawn from, even for a policy with a fixed set.

    With `is_whole`, no part of the walk is replaced by its mean, so it can be given a likelihood.
    """
    rule = task.rule
    task = _with_squares(task) if rule.facts.uses_variance else task
    if rule.facts.method is None:
        state, needs_slot_walk = _to_the_limit(task)
    elif rule.width is not None and not rule.facts.uses_variance:
        state, needs_slot_walk = _to_the_wall(task, is_whole)
    else:
        state, needs_slot_walk = _to_the_crossing(task, is_whole)
    estimates = computed_once(state.walk.estimates(task.law))
    p, done, early = rule.conclude(estimates, state.stopped)
    if rule.facts.ends_with_tau and rule.facts.method is not None:
        estimates = _where_the_rule_holds(rule, estimates, state.stopped)
        p, _, _ = rule.conclude(estimates, state.stopped)
    p = computed_once(p)
    memory = select(done, rule.remember(estimates), rule.memory)
    return Explored(state, p, done, early, memory, needs_slot_walk)


def explore_and_draw(task: Task) -> Explored:
    """Explores an item, and draws it once if the policy ends on a fixed set."""
    found = explore(task)
    if not task.rule.facts.fixed_set:
        return found

    def draw(p: Array) -> Array:
        return 1.0 * (computed_once(task.stream.uniform(counters.COIN)) < p)

    is_certain = (found.p == 0) | (found.p == 1)
    return found._replace(p=update_if(found.done & ~is_certain, draw, found.p))
