"""What the engines may ask of any noise. Each answer uses only shortcuts that hold.

`masks` is a function that gives the sets played, bool[..., d]. It is called only if the noise
looks at them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import code, hooks
from jaxdg._src.base.arithmetic import safe_sqrt
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.problems.noise import Noise
from jaxdg._src.problems.problem import Problem, in_own_order

Masks = Callable[[], Array]
_ROUNDS_AT_ONCE = 64


def has_moments(noise: Noise) -> bool:
    """Tells whether the rewards' means and variances are known."""
    return hooks.trusted(noise, "moments", "sample")


def is_unbiased(noise: Noise) -> bool:
    """Tells whether a reward's mean is the set's value."""
    return hooks.trusted_flag(noise, "unbiased", "sample")


def is_normal(noise: Noise) -> bool:
    """Tells whether rewards are normal, with known moments."""
    return has_moments(noise) and hooks.trusted_flag(noise, "is_normal", "sample")


def has_mean_draw(noise: Noise) -> bool:
    """Tells whether the mean of many rewards takes one draw."""
    return is_normal(noise) or hooks.trusted(noise, "sample_mean", "sample")


def sees_sets(noise: Noise) -> bool:
    """Tells whether the noise depends on the set played, and not only on its value."""
    return any(hooks.asks_for(noise, x, "mask") for x in ("sample", "moments", "sample_mean"))


def is_additive(noise: Noise) -> bool:
    """Tells whether the noise is unbiased, with one variance whatever is played."""
    if sees_sets(noise) or not (has_moments(noise) and is_unbiased(noise)):
        return False

    def variance(noise: Noise) -> Array:
        arguments = {"values": jnp.ones(2), "c": jnp.ones(())}
        return jnp.asarray(hooks.call(as_arrays(noise), "moments", arguments)[1])

    return jax.eval_shape(variance, noise).shape == ()


def _apply(noise: Noise, name: str, arguments: dict[str, Any], masks: Masks) -> Any:
    """Calls a hook on all the values, or on one at a time if it asks for the set."""

    def once(arguments: dict[str, Any], mask: Array | None) -> Any:
        found, shape = hooks.call(noise, name, arguments, mask=mask), arguments["values"].shape
        if name == "moments":
            return hooks.several(noise, name, found, shape, shape)
        if np.shape(found) != shape:  # One number would give every round the same draw.
            raise ValueError(
                f"{type(noise).__name__}.{name} must return a reward for each value, of shape "
                f"{shape}, not {np.shape(found)}"
            )
        return jnp.asarray(found, float)

    values = arguments["values"]
    if not hooks.asks_for(noise, name, "mask"):
        return once(arguments, None)
    sets = masks()
    each = {
        k: jnp.broadcast_to(v, values.shape).ravel() for k, v in arguments.items() if k in _EACH
    }
    if "key" in arguments:
        stream = Stream.of(arguments["key"])
        each["key"] = jax.vmap(lambda k: stream.child(k).key())(jnp.arange(values.size))
    sets = jnp.broadcast_to(sets, values.shape + sets.shape[-1:]).reshape(values.size, -1)
    found = jax.vmap(lambda own, mask: once(arguments | own, mask))(each, sets)
    return jax.tree.map(lambda x: x.reshape(values.shape), found)


_EACH = ("values", "rounds")


def _own(problem: Problem, masks: Masks) -> Masks:
    return lambda: in_own_order(problem, masks())


def draw(problem: Problem, key: Array, values: Array, masks: Masks) -> Array:
    """Returns an independent reward for each value."""
    arguments = {"key": key, "values": values, "c": problem.c}
    return _apply(problem.noise, "sample", arguments, _own(problem, masks))


def moments(problem: Problem, values: Array, masks: Masks) -> tuple[Array, Array]:
    """Returns the rewards' means and variances, each shaped like the values."""
    arguments = {"values": jnp.asarray(values), "c": problem.c}
    mean, variance = _apply(problem.noise, "moments", arguments, _own(problem, masks))
    return mean, jnp.maximum(variance, 0)


def draw_mean(
    problem: Problem, stream: Stream, values: Array, masks: Masks, rounds: Array
) -> Array:
    """Returns the mean of so many rewards for each value, in one draw. It needs `has_mean_draw`."""
    rounds = jnp.broadcast_to(jnp.maximum(rounds, 1), values.shape)
    if is_normal(problem.noise):
        mean, variance = moments(problem, values, masks)
        normals = stream.normal_pair(jnp.arange(values.size).reshape(values.shape))[0]
        return mean + safe_sqrt(variance / rounds) * normals
    arguments = {"key": stream.key(), "values": values, "c": problem.c, "rounds": rounds}
    return _apply(problem.noise, "sample_mean", arguments, _own(problem, masks))


def mean_reward(
    problem: Problem, stream: Stream, value: Array, mask: Array, rounds: Array
) -> Array:
    """Returns the mean reward of one set over so many rounds, drawing each if need be."""
    if has_mean_draw(problem.noise):
        return draw_mean(problem, stream, value, lambda: mask, rounds)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        t, values = state[0], jnp.full(_ROUNDS_AT_ONCE, value)
        found = draw(problem, stream.child(t).key(), values, lambda: mask)
        is_played = t + jnp.arange(_ROUNDS_AT_ONCE) < rounds
        return t + _ROUNDS_AT_ONCE, state[1] + jnp.where(is_played, found, 0).sum()

    start = (jnp.zeros((), int), jnp.zeros(()))
    return jax.lax.while_loop(lambda s: s[0] < rounds, add, start)[1] / jnp.maximum(rounds, 1)


@code.exercise.register
def _(noise: Noise, d: int, thorough: bool) -> Any:
    values, c = jnp.linspace(0, 2, 5), jnp.asarray(2.0)

    def masks() -> Array:
        return jnp.asarray(code.scattered(5, d) < np.linspace(0, 1, 5)[:, None])

    def draws(key: Array) -> Array:
        arguments = {"key": key, "values": values, "c": c}
        found = [_apply(noise, "sample", arguments, masks)]
        if hooks.trusted(noise, "sample_mean", "sample"):
            found.append(
                _apply(noise, "sample_mean", arguments | {"rounds": 0 * values + 9}, masks)
            )
        return jnp.concatenate([*found, jnp.abs(found[0] - values)])

    root = Stream.from_seed(0)
    found = {
        "sigma": hooks.shaped(
            noise, "sub_gaussian", hooks.call(noise, "sub_gaussian", {"c": c}), ()
        ),
        "flags": jnp.array([is_unbiased(noise), is_normal(noise)]),
        "draws": jax.vmap(lambda k: draws(root.child(k).key()))(jnp.arange(4096))
        if thorough
        else draws(root.key()),
    }
    if has_moments(noise):
        found["moments"] = _apply(noise, "moments", {"values": values, "c": c}, masks)
    return found
