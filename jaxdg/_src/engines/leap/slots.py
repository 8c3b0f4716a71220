"""Walks an item where no formula for its first stop holds, and tests the rule on the way.

Each pass draws 64 slots and applies the rule after each. A slot is one block where the rule is not
smooth, or where counts are small and a stop is within reach. Otherwise it pools many blocks, so the
cost does not grow with the horizon.

A sweep leaves this code out where it expects not to need it, and repeats with it any run that does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.engines import counters
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.blocks import is_indexed, is_random
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.coins import Coins, CoinTable
from jaxdg._src.engines.leap.small_counts import Item
from jaxdg._src.engines.leap.task import (
    RealBlocks,
    State,
    Task,
    most_evaluated_blocks,
    most_single_blocks,
)
from jaxdg._src.engines.leap.tolerances import SLOTS
from jaxdg._src.engines.leap.walk import Walk
from jaxdg._src.kernels.bisection import bisect
from jaxdg._src.xla.control import batched_like, select, update_if
from jaxdg._src.xla.streams import Stream

_Progress = tuple[State, Walk]  # With the walk as it was one slot earlier.


class _Plan(NamedTuple):
    """How the next pass of an item's walk is to be drawn."""

    span: Array  # The blocks of one pass. Up to SLOTS, each slot is one block or none.
    is_real: Array  # Whether single blocks are real,
    is_counted: Array  # and pooled ones counted. Otherwise they are normal.
    holds_until: Array  # The τ at which to plan again.
    assumed: Assumed  # What it takes for granted, having no more single blocks to spend.


class _Slots(NamedTuple):
    """What one pass has drawn."""

    moves: Array  # float[coordinates, slots]
    totals: Array  # float[slots], centred. They are 0 unless the blocks are real.
    are_real: Array  # bool[]


class _Resources(NamedTuple):
    """What an item has for drawing its slots."""

    coins: Coins
    table: CoinTable | None
    counted_from: Array  # The τ from which pooled blocks can be counted exactly,
    most_real: Array  # and that up to which real ones can be afforded.


def walk_on(task: Task, state: State, until: Array) -> State:
    """Carries a walk on until it stops, has passed `until` or has reached its limit."""
    if not task.has_slot_walk:
        return state
    item, coins, until = task.item, Coins.none(), jnp.minimum(until, task.limit)
    d, has_coins = task.rule.setting.d, item is not None and item.has_random_prefix
    if item is not None and has_coins:
        # The task's tails allow for every earlier item. These count only the fractional ones.
        is_needed = _is_open(state, until) & is_random(item.p)
        coins = update_if(is_needed, lambda _: Coins.of(item.instance, item.p, item.place), coins)
        task = task._replace(tails=item.tails(task.law, coins.effect, coins.largest_jump))
    never = jnp.asarray(jnp.inf)
    counted_from = never if item is None else item.counted_from(task.law, coins, task.tails)
    resources = _Resources(coins, None, counted_from, most_single_blocks(d))
    if item is None or not has_coins or is_indexed(item.instance):
        state, before = _in_passes(task, resources, (state, state.walk), until)
    else:
        state, before = _with_a_table(task, item, resources, state, until)
    if task.rule.facts.method is None:
        return state
    is_wide = state.stopped & (state.walk.tau - before.tau > 1)
    walk = update_if(is_wide, lambda end: _within(task, before, end), state.walk)
    return state._replace(walk=walk)


def _is_open(state: State, until: Array) -> Array:
    return ~state.stopped & (state.walk.tau < until)


def _with_a_table(
    task: Task, item: Item, resources: _Resources, state: State, until: Array
) -> _Progress:
    """Evaluates f for the first real blocks, and tabulates it for an item that needs more."""
    d, coins = task.rule.setting.d, jnp.sum(item.p * (1 - item.p) > 0)
    first_end = 1 << jnp.minimum(coins, tolerances.TABULATED_COINS)  # As dear as the table.

    def stage(progress: _Progress, is_later: Array) -> tuple[_Progress, None]:
        state, _ = progress
        needs_more = is_later & _is_open(state, until) & (state.real.blocks == state.walk.tau)
        needs_more &= state.walk.tau < task.tails.normal_from
        table = CoinTable.of(item.instance, item.p, item.place, needs_more)
        most_real = jnp.where(table.is_filled, resources.most_real, most_evaluated_blocks(d))
        end = jnp.where(is_later, until, jnp.minimum(until, first_end))
        with_table = resources._replace(table=table, most_real=most_real)
        return _in_passes(task, with_table, progress, end), None

    start = batched_like((state, state.walk), task.stream.low)
    progress, _ = jax.lax.scan(stage, start, jnp.array([False, True]))
    return progress


def _in_passes(task: Task, resources: _Resources, progress: _Progress, until: Array) -> _Progress:
    stream = task.stream.child(counters.SLOT_WALK)

    def is_open(carry: tuple[_Progress, _Plan]) -> Array:
        (state, _), _ = carry
        return _is_open(state, until)

    def one_pass(carry: tuple[_Progress, _Plan]) -> tuple[_Progress, _Plan]:
        (state, _), plan = carry
        walk, is_wanted = state.walk, is_open(carry)
        is_due = is_wanted & (walk.tau >= plan.holds_until)
        plan = update_if(is_due, lambda _: _plan(task, resources, walk), plan)
        span = jnp.minimum(plan.span, task.limit - walk.tau)
        ends = jnp.ceil(span * jnp.arange(SLOTS + 1) / SLOTS)
        slots = _draw(task, resources, stream.child(walk.tau), jnp.diff(ends), plan, is_wanted)
        after, before = _to_first_stop(task, state, ends, slots)
        assumed = jax.tree.map(jnp.logical_or, state.assumed, plan.assumed)
        return (after._replace(assumed=assumed), before), plan

    zero, no = jnp.zeros(()), jnp.array(False)
    start = batched_like((progress, _Plan(zero, no, no, zero, Assumed(no, no, no))), stream.low)
    progress, _ = jax.lax.while_loop(is_open, one_pass, start)
    return progress


def _plan(task: Task, resources: _Resources, walk: Walk) -> _Plan:
    """Plans a pass that pools as many blocks as hide no stop, unless they must be drawn singly."""
    tau, left, normal_from = walk.tau, task.limit - walk.tau, task.tails.normal_from
    finest = SLOTS * jnp.maximum(jnp.floor(tau / tolerances.RESOLUTION), 1)
    clear = task.clear_span(walk, left)
    span = jnp.minimum(jnp.maximum(clear, finest), left)

    most_single = most_single_blocks(task.rule.setting.d)
    has_gaps = tau + 1 < task.rule_shape.smooth_from
    is_too_few = tau + span < jnp.minimum(task.normal_from, resources.counted_from)
    can_be_real = tau < resources.most_real
    goes_singly = (has_gaps & (tau < most_single)) | (is_too_few & can_be_real) | (span <= SLOTS)
    wants_real = goes_singly & (tau < normal_from)
    # A plan costs as much as ten passes, so one for single blocks stands until τ has doubled.
    next_budget = jnp.where(can_be_real, resources.most_real, most_single)
    return _Plan(
        span=jnp.where(goes_singly, jnp.minimum(left, SLOTS), span),
        is_real=wants_real & can_be_real,
        is_counted=~goes_singly & (tau + span < normal_from) & (resources.counted_from < jnp.inf),
        holds_until=jnp.where(goes_singly & (span > SLOTS), jnp.minimum(2 * tau, next_budget), 0),
        assumed=Assumed(
            smooth_rule=has_gaps & ~goes_singly,
            normal_sums=(is_too_few | (wants_real & has_gaps)) & ~can_be_real,
            known_variance=jnp.array(False),
        ),
    )


def _draw(
    task: Task, resources: _Resources, stream: Stream, counts: Array, plan: _Plan, is_wanted: Array
) -> _Slots:
    """Draws slots of so many blocks: as normal sums or, if counts are small, real or counted."""
    law, item = task.law, task.item

    def normal(_: Array) -> Array:
        normals = law.normals(stream, jnp.arange(SLOTS))
        return jnp.stack(Walk.origin(law).leap(law, counts, normals).coordinates)

    nothing = jnp.zeros((len(law.factor), SLOTS))
    is_normal = is_wanted & ~plan.is_real
    pooled = normal(nothing) if item is None else update_if(is_normal, normal, nothing)
    gains, totals = jnp.stack(Walk.of(counts, pooled).gains), jnp.zeros(SLOTS)
    if item is not None:

        def real(_: tuple[Array, Array]) -> tuple[Array, Array]:
            gains, totals = item.real(stream, law, SLOTS, resources.table)
            return gains * counts[None], totals * counts

        def counted(_: Array) -> Array:
            return item.counted(stream, law, resources.coins, counts)

        gains, totals = update_if(is_wanted & plan.is_real, real, (gains, totals))
        if not law.squares or item.instance.facts.noise.pays_all_or_nothing:
            pooled = update_if(is_wanted & plan.is_counted, counted, pooled)
    singles = gains
    if law.squares:
        singles = jnp.vstack([gains, gains**2 - jnp.stack(law.variances)[:, None] * counts[None]])
    return _Slots(jnp.where(plan.span > SLOTS, pooled, singles), totals, plan.is_real)


def _to_first_stop(task: Task, state: State, ends: Array, slots: _Slots) -> tuple[State, Walk]:
    """Adds slots up to the first after which the rule holds. Returns also the walk before that."""
    rows = jnp.vstack([slots.moves, slots.totals[None]])
    *sums, totals = jnp.pad(jnp.cumsum(rows, axis=1), ((0, 0), (1, 0)))
    added = Walk.of(ends, sums)
    path = jax.tree.map(jnp.add, state.walk, added)
    stops = (ends > 0) & task.rule.stops(path.estimates(task.law))
    last = jnp.where(stops, jnp.arange(SLOTS + 1), SLOTS).min()

    def at(tree: Walk | RealBlocks, slot: Array) -> Walk:
        return jax.tree.map(lambda x: look_up(x, slot), tree)

    drawn = at(RealBlocks(ends, *added.gains, totals), last)  # type: ignore[call-arg]
    real = select(slots.are_real, jax.tree.map(jnp.add, state.real, drawn), state.real)
    return State(at(path, last), look_up(stops, last), real, state.assumed), at(path, last - 1)


def _within(task: Task, low: Walk, high: Walk) -> Walk:
    """Moves a stop back to where the rule first holds on the straight line across its slot."""

    def holds(blocks: Array) -> Array:
        return task.rule.stops(low.toward(high, jnp.ceil(blocks)).estimates(task.law))

    _, blocks = bisect(holds, 0 * low.tau, high.tau - low.tau, tolerances.HALVINGS_IN_A_SLOT)
    return high.at(low.tau + jnp.ceil(blocks))
