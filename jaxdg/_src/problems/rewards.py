"""Draws a problem's rewards. `masks` gives the sets played, in the order that policies meet."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_sqrt
from jaxdg._src.base.streams import Stream
from jaxdg._src.noises import calls
from jaxdg._src.noises.calls import Masks
from jaxdg._src.problems.problem import Problem, in_own_order

_ROUNDS_AT_ONCE = 64


def _own(problem: Problem, masks: Masks) -> Masks:
    return lambda: in_own_order(problem, masks())


def draw(problem: Problem, key: Array, values: Array, masks: Masks) -> Array:
    """Returns an independent reward for each value."""
    return calls.sample(problem.noise, key, values, problem.c, _own(problem, masks))


def moments(problem: Problem, values: Array, masks: Masks) -> tuple[Array, Array]:
    """Returns the rewards' means and variances, each shaped like the values."""
    values, masks = jnp.asarray(values), _own(problem, masks)
    mean, variance = calls.moments(problem.noise, values, problem.c, masks)
    return mean, jnp.maximum(variance, 0)


def draw_mean(
    problem: Problem, stream: Stream, values: Array, masks: Masks, rounds: Array
) -> Array:
    """Returns the mean of so many rewards for each value, for a noise that draws it at once."""
    rounds = jnp.broadcast_to(jnp.maximum(rounds, 1), values.shape)
    if problem.noise.has_shortcut.is_normal:
        mean, variance = moments(problem, values, masks)
        normals = stream.normal_pair(jnp.arange(values.size).reshape(values.shape))[0]
        return mean + safe_sqrt(variance / rounds) * normals
    masks = _own(problem, masks)
    return calls.sample_mean(problem.noise, stream.key(), values, problem.c, rounds, masks)


def mean_reward(
    problem: Problem, stream: Stream, value: Array, mask: Array, rounds: Array
) -> Array:
    """Returns the mean reward of one set over so many rounds, drawing each if need be."""
    if problem.noise.has_shortcut.mean_in_one_draw:
        return draw_mean(problem, stream, value, lambda: mask, rounds)

    def add(width: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        t, total = state
        found = draw(problem, stream.child(t).key(), jnp.full(width, value), lambda: mask)
        return t + width, total + jnp.where(t + jnp.arange(width) < rounds, found, 0).sum()

    def is_open(state: tuple[Array, Array]) -> Array:
        t, _ = state
        return t < rounds

    first = add(1, (jnp.zeros((), int), jnp.zeros(())))  # Many requests are for one round.
    _, total = jax.lax.while_loop(is_open, functools.partial(add, _ROUNDS_AT_ONCE), first)
    return total / jnp.maximum(rounds, 1)
