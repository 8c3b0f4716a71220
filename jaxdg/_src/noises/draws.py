"""Calls any noise's methods on many values at once, and checks what they return.

`masks` is a function that gives the sets played, bool[..., d]. It is called only if the noise
looks at them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.noises.base import Noise
from jaxdg._src.xla.streams import Stream

Masks = Callable[[], Array]


def sub_gaussian(noise: Noise, c: Array) -> Array:
    """Returns the σ that policies are told."""
    sigma = hooks.NOISE.call(noise, "sub_gaussian", c)
    return hooks.as_array(noise, "sub_gaussian", sigma, shape=())


def sample(noise: Noise, key: Array, values: Array, c: Array, masks: Masks) -> Array:
    """Returns an independent reward for each value."""
    return _apply(noise, "sample", {"key": key, "values": values, "c": c}, masks)


def moments(noise: Noise, values: Array, c: Array, masks: Masks) -> tuple[Array, Array]:
    """Returns the rewards' means and variances, each shaped like the values."""
    return _apply(noise, "moments", {"values": values, "c": c}, masks)


def sample_mean(
    noise: Noise, key: Array, values: Array, c: Array, rounds: Array, masks: Masks
) -> Array:
    """Returns the mean of so many rewards for each value."""
    arguments = {"key": key, "values": values, "c": c, "rounds": rounds}
    return _apply(noise, "sample_mean", arguments, masks)


def _apply(noise: Noise, name: str, arguments: dict[str, Any], masks: Masks) -> Any:
    """Calls a method on all the values, or on one at a time if it asks for the set."""

    def once(arguments: dict[str, Any], mask: Array | None) -> Any:
        found = hooks.NOISE.call(noise, name, *arguments.values(), mask=mask)
        shape = arguments["values"].shape
        if name == "moments":
            return hooks.as_tuple(noise, name, found, shape, shape)
        if np.shape(found) != shape:  # One number would give every round the same draw.
            raise ValueError(
                f"{type(noise).__name__}.{name} must return a reward for each value, of shape "
                f"{shape}, not {np.shape(found)}"
            )
        return jnp.asarray(found, float)

    if not hooks.asks_for(noise, name, "mask"):
        return once(arguments, None)
    values, sets = arguments["values"], masks()
    for_each_set: dict[str, Array] = {
        argument: jnp.broadcast_to(arguments[argument], values.shape)
        for argument in ("values", "rounds")
        if argument in arguments
    }
    if "key" in arguments:
        stream = Stream.of(arguments["key"])
        keys = jax.vmap(lambda k: stream.child(k).key())(jnp.arange(values.size))
        for_each_set["key"] = keys.reshape(values.shape)

    def on_each(own: dict[str, Array], mask: Array) -> Any:
        return once(arguments | own, mask)

    # A set that many values share is not repeated, so what the noise does with it is done once.
    lengths = (1,) * (values.ndim + 1 - sets.ndim) + sets.shape[:-1]
    for length in reversed(lengths):
        on_each = jax.vmap(on_each, (0, 0 if length > 1 else None))
    return on_each(for_each_set, sets.reshape(*(n for n in lengths if n > 1), -1))
