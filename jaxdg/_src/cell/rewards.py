"""Draws an instance's rewards. `masks` gives the sets played, in the order that policies meet."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_sqrt
from jaxdg._src.cell.instance import Instance
from jaxdg._src.noises import draws
from jaxdg._src.noises.draws import Masks
from jaxdg._src.xla.control import select, while_within
from jaxdg._src.xla.streams import Stream

_ROUNDS_AT_ONCE = 64
SECONDS_A_DRAW = 2e-8  # Roughly, on one CPU core.


def _own(instance: Instance, masks: Masks) -> Masks:
    return lambda: instance.in_own_order(masks())


def draw(instance: Instance, key: Array, values: Array, masks: Masks) -> Array:
    """Returns an independent reward for each value."""
    return draws.sample(instance.noise, key, values, instance.c, _own(instance, masks))


def moments(instance: Instance, values: Array, masks: Any = None) -> tuple[Array, Array]:
    """Returns the rewards' means and variances. Only a noise that sees the set needs `masks`."""
    values, masks = jnp.asarray(values), _own(instance, masks)
    mean, variance = draws.moments(instance.noise, values, instance.c, masks)
    return mean, jnp.maximum(variance, 0)


def draw_mean(
    instance: Instance, stream: Stream, values: Array, masks: Masks, rounds: Array
) -> Array:
    """Returns the mean of so many rewards for each value, for a noise that draws it at once."""
    rounds = jnp.broadcast_to(jnp.maximum(rounds, 1), values.shape)
    if instance.facts.noise.is_normal:
        mean, variance = moments(instance, values, masks)
        normals = stream.normal_pair(jnp.arange(values.size).reshape(values.shape))[0]
        return mean + safe_sqrt(variance / rounds) * normals
    masks = _own(instance, masks)
    return draws.sample_mean(instance.noise, stream.key(), values, instance.c, rounds, masks)


class Drawn(NamedTuple):
    """The rewards of one set that have been drawn so far, one by one."""

    rounds: Array  # int[]. It may pass the rounds that are wanted, and those beyond count for 0.
    total: Array

    @classmethod
    def none(cls) -> "Drawn":
        """Returns the sum of no rewards."""
        return cls(jnp.zeros((), int), jnp.zeros(()))


def draw_more(
    instance: Instance,
    stream: Stream,
    value: Array,
    mask: Array,
    rounds: Array,
    drawn: Drawn,
    work: Array,
) -> tuple[Array, Drawn]:
    """Adds one set's rewards up to so many rounds, while the work lasts, and returns what is left.

    The work is in rough seconds, as in a `Slice`.
    """

    def add(width: int, drawn: Drawn) -> Drawn:
        t = drawn.rounds
        found = draw(instance, stream.child(t).key(), jnp.full(width, value), lambda: mask)
        return Drawn(
            t + width, drawn.total + jnp.where(t + jnp.arange(width) < rounds, found, 0).sum()
        )

    def advance(work: Array, drawn: Drawn) -> tuple[Array, Drawn]:
        return work - _ROUNDS_AT_ONCE * SECONDS_A_DRAW, add(_ROUNDS_AT_ONCE, drawn)

    # Many requests are for one round, so that is drawn alone.
    first = select(drawn.rounds == 0, add(1, Drawn.none()), drawn)
    return while_within(work, lambda drawn: drawn.rounds < rounds, advance, first)
