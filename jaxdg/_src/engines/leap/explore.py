"""Explores one item, by the cheapest means that is right for its rule and its law."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import select
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.leap import small_counts
from jaxdg._src.engines.leap.crossing import first_stop
from jaxdg._src.engines.leap.reach import Tails, clear_span
from jaxdg._src.engines.leap.small_counts import Item, State, normal_from
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.engines.leap.walls import first_passage
from jaxdg._src.policies.rule import Rule

SHORT = 10**5  # In a run with fewer rounds, even the luck of a few blocks is drawn for real.
COIN = 1 << 41  # The counter of an item's one draw.
_SHAPE_BLOCKS = 256  # Real blocks from which the gains' third and fourth moments are estimated.


class Task(NamedTuple):
    """One item, about to be explored."""

    stream: Stream
    item: Item | None  # None if every block is normal.
    law: BlockLaw
    tails: Tails
    rule: Rule
    limit: Array  # The cap, or the blocks that the horizon leaves.
    fixed_set: bool
    small_counts: bool  # Whether that feature is on.


class Explored(NamedTuple):
    """How it went."""

    state: State
    p: Array
    done: Array
    early: Array
    memory: Any
    needs_small_counts: Any
    extra: Any = None


def _fewest(task: Task) -> Array:
    """Returns within how many blocks the item must not end, if its sums are to count as normal."""
    fewest = normal_from(task.tails, task.rule)
    # Where only the horizon ends the item, its sums decide nothing, but its luck is regret.
    is_idle = (task.limit < task.rule.cap) & (task.rule.setting.horizon >= SHORT)
    return jnp.where(is_idle | (task.limit == 0), jnp.minimum(fewest, task.limit), fewest)


def is_small(task: Task) -> Array:
    """Tells whether the item could end before its sums are close to normal."""
    _, item, law, tails, rule, limit = task[:6]
    if item is None and not rule.uses_variance:
        return jnp.array(False)
    law, fewest = law.with_squares(None, True) if rule.uses_variance else law, _fewest(task)
    return clear_span(rule, law, tails, Walk.origin(law), jnp.minimum(fewest, limit), 8) < fewest


def explore(task: Task, is_whole: bool = False) -> Explored:
    """Walks to the item's end. `p` is not yet drawn from, even for a policy with a fixed set."""
    stream, item, law, tails, rule, limit = task[:6]
    if rule.uses_variance:
        gains = item and item.real(stream.child(1), law, _SHAPE_BLOCKS)[:2]
        law = law.with_squares(gains, jnp.maximum(tails.noise_blocks, tails.prefix_blocks) == 0)
    origin, no = Walk.origin(law), jnp.array(False)
    small = is_small(task)

    def walk_on(state: State, until: Array) -> State:
        if not task.small_counts:
            return state
        return small_counts.walk_on(stream.child(0), item, law, tails, rule, state, until, limit)

    state, needs = State(origin, no, jnp.zeros(4), no), small
    if rule.form is None:
        leapt = origin.leap(law, limit * ~small, law.normals(stream, 0))
        state = state._replace(walk=leapt)
        state = walk_on(state, limit) if item is not None or rule.uses_variance else state
    elif rule.width is not None and not rule.uses_variance:
        state = state if item is None else walk_on(state, small * normal_from(tails, rule))
        rest = jnp.where(state.stopped | (small & (not task.small_counts)), state.walk.tau, limit)
        walk, fired = first_passage(stream, law, rule.width, state.walk, rest, is_whole)
        state = select(state.stopped, state, state._replace(walk=walk, stopped=fired))
    else:
        fewest = jnp.asarray(jnp.inf) if is_whole else _fewest(task)
        walk, stopped = first_stop(stream, law, tails, rule, limit, fewest)
        needs = ~stopped & (walk.tau < limit)
        state = walk_on(state._replace(walk=walk, stopped=stopped), limit)
    seen = state.walk.seen(law)
    return Explored(state, *rule.conclude(seen, state.stopped), rule.remember(seen), needs)


def explore_and_draw(task: Task) -> Explored:
    """Explores an item, and draws it once if the policy ends on a fixed set."""
    found = explore(task)
    if not task.fixed_set:
        return found
    return found._replace(p=jnp.where(found.done, task.stream.uniform(COIN) < found.p, found.p))
