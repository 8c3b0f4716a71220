"""Finds where any rule first holds, in about log τ draws, if the drift carries the walk there.

The walk is drawn at both ends of the stretch in which it must cross, and the stretch is halved by
Brownian bridges. Halving finds some crossing, and on average the middle one, which is later than
the first by a known number of blocks.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import computed_once, divide, in_any_lane, per_lane, select
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.leap.reach import Tails, clear_span, ladder
from jaxdg._src.engines.leap.walk import BlockLaw, Walk, overshoot
from jaxdg._src.policies.rule import Rule

WIDEST = 0.1  # The most that τ's standard deviation may be, as a share of τ.
_TILT = 2.0  # Standard deviations by which the walk is moved, to see how τ responds.
_FINEST = 0.02  # Halving ends at this share of τ's standard deviation.


def _aim(rule: Rule, law: BlockLaw, limit: Array) -> tuple[Array, Array]:
    """Returns the τ at which the mean walk stops, or infinity, and a real walk's relative spread."""
    origin, rungs = Walk.origin(law), ladder(3 * limit, 24)
    first = jnp.where(rule.stops(origin._replace(tau=rungs).seen(law)), rungs, jnp.inf).min()
    top = jnp.minimum(first, rungs[-1])
    count = len(origin.off)

    def halve(k: Array, state: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        # One search for the mean walk, and one for each coordinate's shift.
        taus, step = state
        moved = []
        for j, tau in enumerate(taus):
            walk = origin.leap(law, tau, [_TILT * (i + 1 == j) for i in range(count)])
            moved.append(
                jnp.where(rule.stops(walk.seen(law)), jnp.maximum(tau - step, 1), tau + step)
            )
        return tuple(moved), step / 2

    (centre, *others), _ = jax.lax.fori_loop(0, 15, halve, ((top,) * (count + 1), top / 2))
    spread = jnp.sqrt(sum((divide(x - centre, x + centre) * 2 / _TILT) ** 2 for x in others))
    return jnp.where(first < jnp.inf, centre, jnp.inf), jnp.where(first < jnp.inf, spread, 0)


def first_stop(
    stream: Stream, law: BlockLaw, rule: Rule, limit: Array, fewest: Array
) -> tuple[Walk, Array]:
    """Returns the walk where the rule first holds or at `limit`, and whether the rule held.

    Where chance has more say than the drift, or a stop could come within the `fewest` blocks that
    make the sums normal, it returns an earlier walk, to be carried on by other means.
    """
    origin, (centre, spread) = Walk.origin(law), computed_once(_aim(rule, law, limit))
    room = 7 * spread + 0.002
    start = jnp.minimum(jnp.floor(centre * (1 - jnp.minimum(room, 0.9)) ** 2) - 1, limit)
    start = jnp.maximum(start, 0)
    end = jnp.minimum(jnp.ceil(centre * (1 + room) ** 2) + 1, limit)
    is_clear = clear_span(rule, law, Tails(), origin, start, 8) >= start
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
        is_past = holds(middle) & (blocks > 0)
        return select(is_past, low, middle), select(is_past, middle, high), counter + 1

    state = (*per_lane((low, high), stream.low), jnp.array(2))
    low, high, _ = jax.lax.while_loop(lambda s: in_any_lane(is_open(s)), halve, state)
    # In blocks, the walk has drift 1 and this variance. The mean crossing comes (variance + 1) / 2
    # after the wall is due, and the first one only its overshoot after.
    variance = spread * sd
    late = (variance + 1) / 2 - overshoot(jnp.ones(()), jnp.sqrt(variance))
    late += (high.tau - low.tau - 1) / 2
    tau = jnp.maximum(high.tau - jnp.floor(late + stream.uniform(1 << 32)), 1)
    return select(stopped, high.at(tau), high), stopped
