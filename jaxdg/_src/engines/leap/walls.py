"""Draws the block at which UpdExp first fires, in a few moves whatever the horizon.

UpdExp fires when the margin ℓ*(Σα, Σβ) + g√τ reaches 0. A normal random walk is a Brownian motion
read at whole times, and the time at which a Brownian motion meets a straight wall can be drawn
exactly. So each move puts a wall just inside the true boundary, jumps to the first whole block
after the wall is met, and applies the real test there.

ℓ*(a, b) is the maximum over q of min(qa - b/2, (1 - q)b - a/2), so freezing q gives two planes
below it, and a chord lies below g√τ. The nearer plane is the wall, and the move is kept short
enough that the other is out of reach. Where ℓ* = -(a - b)²/2(a + b), the wall is its tangent,
lowered by a bound on the curvature. The time to meet a wall is inverse Gaussian. A short last
stretch is replaced by its mean length, with Siegmund's correction for the overshoot.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.engines import counters
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.forms import Form, is_curved, lower_bounds, tangent_at, touching
from jaxdg._src.engines.leap.opening import Opening
from jaxdg._src.engines.leap.tolerances import RESOLUTION, Z
from jaxdg._src.engines.leap.walk import BlockLaw, Walk, overshoot
from jaxdg._src.kernels.update import can_stop
from jaxdg._src.xla.control import batched_like, computed_once, once_if_alike, select, update_if
from jaxdg._src.xla.streams import Stream


def _safe_blocks(distance: Array, drift: Array, sd: Array) -> Array:
    """Returns for how long distance + drift·t - Z·sd·√t stays positive."""
    discriminant = (Z * sd) ** 2 - 4 * drift * distance
    bottom = Z * sd + clipped_sqrt(discriminant)
    return jnp.where(discriminant < 0, jnp.inf, safe_divide(2 * distance, bottom, jnp.inf) ** 2)


def _place_wall(
    walk: Walk, law: BlockLaw, g: Array, limit: Array, since: Any
) -> tuple[Form, Array, Array]:
    """Returns a form, a slope and a span that bound UpdExp's margin from below.

    For that many blocks, the margin is at least form(sums) + g√τ + slope·t, unless the walk strays
    by over Z standard deviations.
    """
    alpha, beta = walk.sums(law)
    root_tau = jnp.sqrt(walk.tau)
    near, far = computed_once(lower_bounds(alpha, beta))
    tangent, across = tangent_at(alpha, beta)
    one = jnp.ones(())
    stray = Z * across.sd(law)
    # The tangent pays only if lowering it, by stray² / (α + β) a block, costs under half the
    # boundary's own slope, g / 2√τ.
    curved = is_curved(alpha, beta) & (4 * root_tau * stray**2 < g * (alpha + beta))
    wall, guard, curved = computed_once(
        (select(curved, tangent, near), select(curved, Form(one, -one / 2), far), curved)
    )

    # A long span bends the chord of g√τ away from the boundary: take just enough to arrive.
    fall = jnp.maximum(-wall.drift(law) - g / (2 * root_tau), 0)
    distance = wall.at(alpha, beta) + g * root_tau
    reach = tolerances.ARRIVAL_DEVIATIONS * wall.sd(law)
    discriminant = reach**2 + 4 * fall * distance
    arrival = safe_divide(reach + clipped_sqrt(discriminant), 2 * fall, jnp.inf) ** 2
    span = jnp.minimum(jnp.minimum(arrival + 1, walk.tau), limit - walk.tau)
    shortest = jnp.maximum(jnp.floor(jnp.minimum(span, (walk.tau - since) / RESOLUTION)), 1)
    slope = g / (jnp.sqrt(walk.tau + span) + root_tau)

    def out_of_reach(form: Form) -> Array:
        distance = form.at(alpha, beta) + g * root_tau
        return _safe_blocks(distance, form.drift(law) + slope, form.sd(law))

    add, total = Form(-one / 2, one), Form(one, one)
    span = jnp.minimum(span, out_of_reach(guard))
    keeps_half = _safe_blocks((alpha + beta) / 2, total.drift(law), total.sd(law))
    span = jnp.where(curved, jnp.minimum(span, jnp.minimum(out_of_reach(add), keeps_half)), span)
    span = jnp.maximum(jnp.floor(span), shortest)
    bend = safe_divide((jnp.abs(across.drift(law)) * jnp.sqrt(span) + stray) ** 2, alpha + beta)
    return wall, slope - jnp.where(curved, bend, 0), span


@jax.jit
def _move(
    walk: Walk, law: BlockLaw, g: Array, limit: Array, since: Any, stream: Stream, counter: Array
) -> Walk:
    """Jumps to the first whole block after the wall is met, or to the end of its span."""
    wall, slope, span = computed_once(_place_wall(walk, law, g, limit, since))
    distance = jnp.maximum(
        wall.at(*walk.sums(law)) + g * jnp.sqrt(walk.tau), tolerances.LEAST_DISTANCE
    )
    drift, sd = wall.drift(law) + slope, wall.sd(law)
    draws = (*stream.normal_pair(counter), *stream.normal_pair(counter + 1))
    end_normal, time_normal, rest_normal, side_normal, meet_uniform, root_uniform = computed_once(
        (*draws, *stream.uniform_pair(counter + 2))
    )

    # Draw the span's end, then whether the Brownian bridge to it meets the wall, then when:
    # t / (span - t) is inverse Gaussian (drawn as in Michael, Schucany and Haas, 1976).
    variance = sd**2 * span
    end_noise = sd * jnp.sqrt(span) * end_normal
    end = distance + drift * span + end_noise
    chance_to_meet = jnp.exp(-2 * distance * safe_divide(end, variance, jnp.inf))
    meets = (end <= 0) | (meet_uniform < chance_to_meet)
    end, chi = jnp.abs(end), variance * time_normal**2 / (2 * distance)
    big = end + chi + jnp.sqrt(chi * (chi + 2 * end))
    other = jnp.where(root_uniform * (end + big) <= big, big, safe_divide(end**2, big))
    time = span * distance / (distance + other)
    blocks = jnp.where(meets, jnp.clip(jnp.ceil(time), 1, span), span)
    met_noise = sd * clipped_sqrt(blocks - time) * rest_normal - distance - drift * time
    blocks, noise = computed_once((blocks, jnp.where(meets, met_noise, end_noise)))

    # Share that noise between α and β, and add the independent part, which runs along the wall.
    side = jnp.sqrt(blocks) * side_normal
    parts = zip(walk.gains, *wall.directions(law), strict=True)
    moved = (old + noise * across + side * along for old, across, along in parts)
    return Walk.of(walk.tau + blocks, moved)


@jax.jit
def _last_stretch(walk: Walk, law: BlockLaw, g: Array, limit: Array) -> Array:
    """Returns the mean number of blocks left if their randomness is negligible, and else 0."""
    alpha, beta = walk.sums(law)
    root_tau = jnp.sqrt(walk.tau)
    wall = computed_once(touching(alpha, beta))
    fall, sd = -wall.drift(law) - safe_divide(g, 2 * root_tau), wall.sd(law)
    blocks = jnp.round(safe_divide(wall.at(alpha, beta) + g * root_tau + overshoot(fall, sd), fall))
    tau_sd = safe_divide(sd * root_tau, fall)
    negligible = blocks <= tolerances.LAST_STRETCH_SHARE * walk.tau
    negligible &= tau_sd >= tolerances.LAST_STRETCH_BLOCKS
    # The mean above is for a straight wall with no cap, so τ must stay near where it is.
    is_local = tau_sd < tolerances.LAST_STRETCH_SPREAD * walk.tau
    is_local &= walk.tau + blocks + tau_sd < limit
    return jnp.where(negligible & is_local, jnp.maximum(blocks, 1), 0)


@functools.partial(jax.jit, static_argnames="is_whole")
def first_passage(
    stream: Stream,
    law: BlockLaw,
    g: Array,
    walk: Walk,
    limit: Array,
    is_whole: bool = False,
    since: Any = 0.0,
) -> tuple[Walk, Array]:
    """Carries a walk on to where UpdExp fires, or else to `limit` blocks, and says if it fired.

    With `is_whole`, no part of the walk is replaced by a formula for its end. `since` is the τ from
    which the blocks have had this law.
    """

    def fires(walk: Walk) -> Array:
        seen = walk.estimates(law)
        return (walk.tau > 0) & can_stop(seen.alpha, seen.beta, jnp.maximum(walk.tau, 1), g)

    def is_open(state: tuple[Walk, Array, Array]) -> Array:
        walk, fired, _ = state
        return ~fired & (walk.tau < limit)

    def advance(state: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        walk, _, counter = state
        walk = computed_once(_move(walk, law, g, limit, since, stream, counter))
        fired = fires(walk)
        stretch = jnp.where(fired | is_whole, 0, _last_stretch(walk, law, g, limit))
        walk = walk._replace(tau=walk.tau + stretch)
        return walk, fired | (stretch > 0), counter + counters.DRAWS_A_MOVE

    def by_walls(opened: tuple[Walk, Array]) -> tuple[Walk, Array]:
        walk, is_stop = opened
        start = (
            walk,
            is_stop | fires(walk),
            batched_like(jnp.int32(counters.FIRST_MOVE), stream.low),
        )
        walk, fired, _ = jax.lax.while_loop(is_open, advance, start)
        return walk, fired

    opening = once_if_alike(lambda: Opening.of(law, g, limit, may_stop=not is_whole))
    drawn = opening.draw(stream.normal_pair(counters.OPENING)), opening.is_stop
    walk, is_stop = select(walk.tau > 0, (walk, jnp.array(False)), drawn)
    return update_if(~is_stop, by_walls, (walk, is_stop))
