"""Finds where a smooth rule first holds, in about log τ draws, if the drift carries the walk there.

The walk is drawn at both ends of the stretch in which it must cross, and the stretch is halved by
Brownian bridges. Halving finds some crossing, and on average the middle one, which is later than
the first by a known number of blocks.

The stretch runs on past the cap, as a walk may cross before it and come back. If the rule may
change abruptly within the stretch, the crossing is not moved back, lest it pass that change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide, slope_in_log
from jaxdg._src.engines import counters
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.reach import clear_span, ladder
from jaxdg._src.engines.leap.task import Task
from jaxdg._src.engines.leap.tolerances import TILT
from jaxdg._src.engines.leap.walk import Walk, overshoot
from jaxdg._src.kernels.bisection import bisect
from jaxdg._src.xla.control import batched_like, computed_once, once_if_alike, select, update_if

# Gives the margin at τ of the mean walk, or of one that is tilted along a coordinate.
_Margin = Callable[[Array, int | None], Array]


class _Aim(NamedTuple):
    """Where the mean walk stops, and how far real ones stray from that."""

    centre: Array  # It is infinite if the mean walk does not stop.
    spread: Array  # τ's standard deviation, as a share of τ.


def _aim(task: Task) -> _Aim:
    rule, law, origin = task.rule, task.law, Walk.origin(task.law)
    rungs = ladder(tolerances.PAST_THE_CAP * rule.reachable_cap, tolerances.RUNGS)
    count = len(origin.coordinates)

    def margin(tau: Array, tilted: int | None) -> Array:
        normals = [TILT * (k == tilted) for k in range(count)]
        walk = origin._replace(tau=tau) if tilted is None else origin.leap(law, tau, normals)
        return rule.margin(walk.estimates(law))

    first = jnp.where(margin(rungs, None) <= 0, rungs, jnp.inf).min()
    top = jnp.minimum(first, rungs[-1])
    if rule.facts.method == "stop" or task.rule_shape.has_steps:
        centre, moves = _by_halving(margin, top, count)
    else:
        centre, moves = _by_slope(margin, jnp.where(rungs < top, rungs, 1).max(), top, count)
    spread, stops = jnp.sqrt(sum(x**2 for x in moves)) / TILT, first < jnp.inf
    return _Aim(jnp.where(stops, centre, jnp.inf), jnp.where(stops, spread, 0))


def _by_halving(margin: _Margin, top: Array, count: int) -> tuple[Array, list[Array]]:
    """Finds the mean walk's stop below twice `top`, and by what share each tilt moves it."""
    tilts = [None, *range(count)]

    def holds(taus: Array) -> Array:
        return jnp.stack([margin(tau, k) <= 0 for tau, k in zip(taus, tilts, strict=True)])

    ends = jnp.ones(len(tilts)), jnp.full(len(tilts), 2 * top)
    _, (centre, *others) = bisect(holds, *ends, tolerances.AIMING_HALVINGS)
    return centre, [2 * (x - centre) / (x + centre) for x in others]


def _by_slope(margin: _Margin, low: Array, high: Array, count: int) -> tuple[Array, list[Array]]:
    """Finds the mean walk's stop, and by what share each tilt moves it, by secants in √τ."""
    bounds = jnp.sqrt(low), jnp.sqrt(high)

    def secant(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        old, at_old, new, at_new = state
        best = jnp.clip(new - at_new * safe_divide(new - old, at_new - at_old), *bounds)
        return new, at_new, best, margin(best**2, None)

    start = (bounds[0], margin(low, None), bounds[1], margin(high, None))
    _, _, root, _ = jax.lax.fori_loop(0, tolerances.AIMING_SECANTS, secant, start)
    centre = root**2
    at_centre, slope = margin(centre, None), slope_in_log(lambda tau: margin(tau, None), centre)
    moves = [
        tolerances.MISS_WEIGHT * at_centre,
        *(margin(centre, k) - at_centre for k in range(count)),
    ]
    shares = [jnp.where(jnp.abs(x) < jnp.abs(slope), safe_divide(x, slope), 1.0) for x in moves]
    return centre, shares


def _bracket(task: Task, aim: _Aim, fewest: Array) -> tuple[Array, Array]:
    """Returns the τ between which the walk must cross, or 0 and 0 if halving will not do."""
    # The ends are (1 ± room)² times the centre, as most margins are straight in √τ.
    room = (tolerances.BRACKET_DEVIATIONS * aim.spread + tolerances.LEAST_BRACKET) / 2
    start = jnp.floor(aim.centre * (1 - jnp.minimum(room, tolerances.MOST_ROOM)) ** 2) - 1
    start, end = jnp.clip(start, 0, task.limit), jnp.ceil(aim.centre * (1 + room) ** 2) + 1
    ends_first = start >= task.limit
    has_steps = start < task.rule_shape.steps_until
    widest = jnp.where(has_steps, tolerances.WIDEST_SPREAD_WITH_STEPS, tolerances.WIDEST_SPREAD)

    def is_clear_in(rungs: int) -> Array:
        origin = Walk.origin(task.law)
        return clear_span(task.rule, task.law, task.tails, origin, start, rungs) >= start

    is_clear = is_clear_in(tolerances.FEW_RUNGS)  # That is cheaper, and mostly enough.
    is_clear = update_if(~is_clear, lambda _: is_clear_in(tolerances.RUNGS), is_clear)
    will_do = is_clear & ((aim.spread <= widest) | ends_first) & (start >= fewest)
    return jnp.where(will_do, start, 0), jnp.where(will_do, jnp.where(ends_first, start, end), 0)


def _along_the_line(
    holds: Callable[[Walk], Array], low: Walk, high: Walk, finest: Array
) -> tuple[Walk, Walk]:
    """Narrows a bracket to so many blocks with no more draws."""
    length = high.tau - low.tau
    ends = zip(low.coordinates, high.coordinates, strict=True)
    slopes, finest = computed_once(([safe_divide(b - a, length) for a, b in ends], finest))

    def after(blocks: Array) -> Walk:
        pairs = zip(low.coordinates, slopes, strict=True)
        return Walk.of(low.tau + blocks, (start + blocks * slope for start, slope in pairs))

    first, last = bisect(
        lambda blocks: holds(after(blocks)),
        low=0 * length,
        high=length,
        steps=lambda first, last: last - first > finest,
        middle=lambda first, last, _: jnp.floor((first + last) / 2),
    )
    return after(first), select(last == length, high, after(last))


def first_stop(task: Task, fewest: Array) -> tuple[Walk, Array]:
    """Returns the walk where the rule first holds or at the limit, and whether the rule held.

    Where chance has more say than the drift, or a stop could come within the `fewest` blocks that
    make the sums normal, it returns an earlier walk, to be carried on by other means.
    """
    stream, law = task.stream, task.law

    def aim_and_bracket() -> tuple[_Aim, tuple[Array, Array]]:
        aim = computed_once(_aim(task))
        return aim, _bracket(task, aim, fewest)

    aim, (start, end) = computed_once(once_if_alike(aim_and_bracket))

    def holds(walk: Walk) -> Array:
        return (walk.tau > 0) & task.rule.stops(walk.estimates(law))

    def leap_to(tau: Array, walk: Walk, counter: int) -> Walk:
        return walk.leap(law, tau - walk.tau, law.normals(stream, counter))

    # The walk goes on past the limit: a crossing that is found there may have had its first before.
    low = computed_once(leap_to(start, Walk.origin(law), counters.BRACKET_START))
    last = computed_once(leap_to(jnp.minimum(end, task.limit), low, counters.BRACKET_LIMIT))
    low, high = update_if(
        ~holds(last), lambda _: (last, leap_to(end, last, counters.BRACKET_END)), (low, last)
    )
    crosses, sd = holds(high), aim.spread * jnp.minimum(aim.centre, task.limit)
    has_steps = start < task.rule_shape.steps_until
    finest = jnp.where(has_steps, 1, jnp.maximum(tolerances.FINEST_BRACKET * sd, 1))

    def middle(low: Walk, high: Walk, step: Array) -> Walk:
        normals = law.normals(stream, counters.FIRST_HALVING + step)
        return low.bridge(law, high, jnp.floor((high.tau - low.tau) / 2), normals)

    def is_long(low: Walk, high: Walk) -> Array:
        straight = jnp.where(has_steps, 0, tolerances.STRAIGHT_SHARE * low.tau)
        return crosses & (high.tau - low.tau > jnp.maximum(finest, straight))

    low, high = bisect(holds, *batched_like((low, high), stream.low), is_long, middle)
    low, high = _along_the_line(holds, low, high, jnp.where(crosses, finest, jnp.inf))
    # In blocks, the walk has drift 1 and this variance. The mean crossing comes (variance + 1) / 2
    # after the wall is due, and the first one only its overshoot after.
    variance = aim.spread * sd
    late = (variance + 1) / 2 - overshoot(jnp.ones(()), jnp.sqrt(variance))
    late += (high.tau - low.tau - 1) / 2
    tau = high.tau - ~has_steps * jnp.floor(late + stream.uniform(counters.ROUNDING_TAU))
    tau = jnp.maximum(tau, 1)
    stopped = crosses & (tau <= task.limit)
    return select(stopped, high.at(tau), last), stopped
