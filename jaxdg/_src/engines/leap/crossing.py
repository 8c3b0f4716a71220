"""Finds where any rule first holds, in about log τ draws, if the drift carries the walk there.

The walk is drawn at both ends of the stretch in which it must cross, and the stretch is halved by
Brownian bridges. Halving finds some crossing, and on average the middle one, which is later than
the first by a known number of blocks.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.control import batched_like, computed_once, in_any_lane, select
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.leap.reach import Tails, clear_span, ladder
from jaxdg._src.engines.leap.walk import BlockLaw, Walk, overshoot
from jaxdg._src.policies.rule import Rule

WIDEST = 0.1  # The most that τ's standard deviation may be, as a share of τ.
_TILT = 2.0  # Standard deviations by which the walk is moved, to see how τ responds.
_FINEST = 0.02  # Halving ends at this share of τ's standard deviation.


def _aim(rule: Rule, law: BlockLaw) -> tuple[Array, Array]:
    """Returns the τ at which the mean walk stops, or infinity, and τ's relative spread."""
    origin, rungs = Walk.origin(law), ladder(3 * rule.cap, 24)
    count = len(origin.off)

    def margin(tau: Array, shifted: int = 0) -> Array:
        """The margin of the mean walk, or of one that is shifted along a coordinate, from 1."""
        normals = [_TILT * (k + 1 == shifted) for k in range(count)]
        walk = origin.leap(law, tau, normals) if shifted else origin._replace(tau=tau)
        return rule.margin(walk.seen(law))

    first = jnp.where(margin(rungs) <= 0, rungs, jnp.inf).min()
    top = jnp.minimum(first, rungs[-1])
    if rule.form == "stop":
        centre, moves = _by_halving(margin, top, count)
    else:
        centre, moves = _by_slope(margin, jnp.where(rungs < top, rungs, 1).max(), top, count)
    spread = jnp.sqrt(sum(x**2 for x in moves)) / _TILT
    return jnp.where(first < jnp.inf, centre, jnp.inf), jnp.where(first < jnp.inf, spread, 0)


def _by_halving(margin: Any, top: Array, count: int) -> tuple[Array, list[Array]]:
    """Finds the mean walk's stop below twice `top`, and by what share each shift moves it."""

    def halve(_: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        taus, step = state
        stops = (margin(tau, k) <= 0 for k, tau in enumerate(taus))
        return [jnp.maximum(x + jnp.where(next(stops), -step, step), 1) for x in taus], step / 2

    (centre, *others), _ = jax.lax.fori_loop(0, 15, halve, ([top] * (count + 1), top / 2))
    return centre, [2 * (x - centre) / (x + centre) for x in others]


def _by_slope(margin: Any, low: Array, high: Array, count: int) -> tuple[Array, list[Array]]:
    """Does the same by secants in √τ, along which most margins are nearly straight."""
    bounds = jnp.sqrt(low), jnp.sqrt(high)

    def secant(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        old, at_old, new, at_new = state
        best = jnp.clip(new - at_new * safe_divide(new - old, at_new - at_old), *bounds)
        return new, at_new, best, margin(best**2)

    root = jax.lax.fori_loop(0, 5, secant, (bounds[0], margin(low), bounds[1], margin(high)))[2]
    centre = root**2
    at_centre, slope = jax.jvp(margin, (centre,), (centre,))
    # A margin that has not come to 0 here leaves a wide spread, and so is walked by other means.
    moves = [at_centre * 8, *(margin(centre, k + 1) - at_centre for k in range(count))]
    shares = [jnp.where(jnp.abs(x) < jnp.abs(slope), safe_divide(x, slope), 1.0) for x in moves]
    return centre, shares


def first_stop(
    stream: Stream, law: BlockLaw, tails: Tails, rule: Rule, limit: Array, fewest: Array
) -> tuple[Walk, Array]:
    """Returns the walk where the rule first holds or at `limit`, and whether the rule held.

    Where chance has more say than the drift, or a stop could come within the `fewest` blocks that
    make the sums normal, it returns an earlier walk, to be carried on by other means.
    """
    origin, (centre, spread) = Walk.origin(law), computed_once(_aim(rule, law))
    room = 7 * spread + 0.002
    start = jnp.minimum(jnp.floor(centre * (1 - jnp.minimum(room, 0.9)) ** 2) - 1, limit)
    start = jnp.maximum(start, 0)
    end = jnp.minimum(jnp.ceil(centre * (1 + room) ** 2) + 1, limit)
    is_clear = clear_span(rule, law, tails, origin, start, 8) >= start
    is_clean = is_clear & ((spread <= WIDEST) | (start >= limit)) & (start >= fewest)
    start, end = computed_once((is_clean * start, is_clean * end))

    def holds(walk: Walk) -> Array:
        return (walk.tau > 0) & rule.stops(walk.seen(law))

    low = origin.leap(law, start, law.normals(stream, 0))
    high = low.leap(law, end - start, law.normals(stream, 1))
    stopped, sd = holds(high), spread * jnp.minimum(centre, limit)
    finest = jnp.maximum(_FINEST * sd, 1)

    def is_open(state: tuple[Walk, Walk, Array]) -> Array:
        return stopped & (state[1].tau - state[0].tau > finest)

    def halve(state: tuple[Walk, Walk, Array]) -> tuple[Walk, Walk, Array]:
        low, high, counter = state
        length = high.tau - low.tau
        blocks = jnp.floor(length / 2) * is_open(state)
        share = blocks / jnp.maximum(length, 1)
        line = Walk(
            low.tau, tuple(a + share * (b - a) for a, b in zip(low.off, high.off, strict=True))
        )
        middle = line.leap(law, blocks * (1 - share), law.normals(stream, counter))
        middle = computed_once(middle._replace(tau=low.tau + blocks))
        is_past = computed_once(holds(middle) & (blocks > 0))
        return select(is_past, low, middle), select(is_past, middle, high), counter + 1

    state = (*batched_like((low, high), stream.low), jnp.int32(2))
    low, high, _ = jax.lax.while_loop(lambda s: in_any_lane(is_open(s)), halve, state)
    # In blocks, the walk has drift 1 and this variance. The mean crossing comes (variance + 1) / 2
    # after the wall is due, and the first one only its overshoot after.
    variance = spread * sd
    late = (variance + 1) / 2 - overshoot(jnp.ones(()), jnp.sqrt(variance))
    late += (high.tau - low.tau - 1) / 2
    tau = jnp.maximum(high.tau - jnp.floor(late + stream.uniform(1 << 32)), 1)
    return select(stopped, high.at(tau), high), stopped
