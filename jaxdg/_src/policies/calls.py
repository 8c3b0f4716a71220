"""Calls any policy's methods, and checks what they return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.policies.base import Policy, Progress, Repeat, Setting


def init(policy: Policy, setting: Setting, key: Array) -> Any:
    """Returns the first state."""
    return as_arrays(hooks.call(policy, "init", {"setting": setting}, key=key))


def ask(policy: Policy, key: Array, state: Any, d: int) -> tuple[Array, Array | None]:
    """Returns the set to play and, if the policy repeats it, the whole number of rounds."""
    request = hooks.call(policy, "ask", {"key": key, "state": state})
    is_repeat = isinstance(request, Repeat)
    if isinstance(request, tuple) and not is_repeat and len(request) != d:
        raise ValueError(f"ask must return bool[{d}] or a jaxdg.Repeat, not a tuple")
    mask = jnp.asarray(request.mask if is_repeat else request)
    if mask.shape != (d,) or mask.dtype != bool:
        raise ValueError(f"ask must return bool[{d}], not {mask.dtype}{[*mask.shape]}")
    if not is_repeat:
        return mask, None
    rounds = jnp.ceil(hooks.shaped(policy, "ask, as a Repeat's rounds,", request.rounds, ()))
    return mask, jnp.maximum(rounds, 1)


def tell(
    policy: Policy,
    state: Any,
    mask: Array,
    reward: Array,
    rounds: Any = 1.0,
    gains: Callable[[], Any] | None = None,
) -> Any:
    """Returns the next state. `gains` is called only for a policy with full information."""
    seen = None
    if has_full_information(policy):
        if gains is None:
            raise ValueError(
                f"{type(policy).__name__} needs full information, which only a simulation can give"
            )
        seen = gains()
    arguments = {"state": state, "mask": mask, "reward": reward}
    new = hooks.call(policy, "tell", arguments, rounds=rounds, gains=seen)
    return hooks.same_form(policy, "tell", new, state)


def progress(policy: Policy, key: Array, state: Any, d: int) -> Progress:
    """Returns what the run reports."""
    found = hooks.call(policy, "read_progress", {"key": key, "state": state})
    if found is None:
        return Progress.none(d)
    tau, p, early, committed = hooks.several(policy, "read_progress", found, *[(d,)] * 3, ())
    return Progress(tau.astype(int), p, early > 0, committed > 0)


def has_full_information(policy: Policy) -> bool:
    """Tells whether a policy asks to see more than its reward."""
    return hooks.asks_for(policy, "tell", "gains")


def repeats(policy: Policy, d: int) -> bool:
    """Tells whether a policy asks for its sets by `Repeat`."""

    def first(policy: Policy) -> Array | None:
        key, policy = Stream.from_seed(0).key(), as_arrays(policy)
        return ask(policy, key, init(policy, as_arrays(Setting(d, 9, 1, 1)), key), d)[1]

    return jax.eval_shape(first, policy) is not None
