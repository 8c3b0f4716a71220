"""Calls the methods that any policy has, and checks what they return."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.limits import MAX_QUANTITIES
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.policies.base import Policy, Progress, Repeat, Setting


def init(policy: Policy, setting: Setting, key: Array) -> Any:
    """Returns the first state."""
    return as_arrays(hooks.POLICY.call(policy, "init", setting, key=key))


def ask(policy: Policy, key: Array, state: Any, d: int) -> tuple[Array, Array | None]:
    """Returns the set to play and, if the policy repeats it, the whole number of rounds."""
    request = hooks.POLICY.call(policy, "ask", key, state)
    is_repeat = isinstance(request, Repeat)
    if isinstance(request, tuple) and not is_repeat and len(request) != d:
        raise ValueError(f"ask must return bool[{d}] or a jaxdg.Repeat, not a tuple")
    mask = jnp.asarray(request.mask if is_repeat else request)
    if mask.shape != (d,) or mask.dtype != bool:
        raise ValueError(f"ask must return bool[{d}], not {mask.dtype}{[*mask.shape]}")
    if not is_repeat:
        return mask, None
    rounds = jnp.ceil(hooks.as_array(policy, "ask, as a Repeat's rounds,", request.rounds, ()))
    return mask, jnp.maximum(rounds, 1)


def tell(
    policy: Policy,
    state: Any,
    mask: Array,
    reward: Array,
    *,
    key: Array | None,
    rounds: Any,
    gains: Callable[[], Any] | None = None,
) -> Any:
    """Returns the next state. `gains` is called only for a policy with full information."""
    name, all_gains = type(policy).__name__, None
    if has_full_information(policy):
        if gains is None:
            raise ValueError(f"{name} needs full information, and was given no gains")
        all_gains = gains()
    if key is None and hooks.asks_for(policy, "tell", "key"):
        raise ValueError(f"{name}.tell asks for key, so Anytime.tell must be given it")
    new = hooks.POLICY.call(
        policy, "tell", state, mask, reward, key=key, rounds=rounds, gains=all_gains
    )
    return hooks.as_state(policy, "tell", new, state)


def progress(policy: Policy, key: Array, state: Any, d: int) -> Progress:
    """Returns the policy's own report. Its τ is float[d] if the policy gave floats."""
    found = hooks.POLICY.call(policy, "read_progress", key, state)
    if found is None:
        return Progress.none(d)
    shapes = (d,), (d,), (d,), ()
    tau, p, early, committed = hooks.as_tuple(policy, "read_progress", found, *shapes)
    is_float = jnp.issubdtype(jnp.asarray(found[0]).dtype, jnp.floating)
    return Progress(tau if is_float else tau.astype(int), p, early > 0, committed > 0)


def quantities(policy: Policy, state: Any) -> dict[str, Array]:
    """Returns the numbers that a policy reports of its own, each as float[]."""
    found = hooks.POLICY.call(policy, "read_quantities", state)
    title = f"{type(policy).__name__}.read_quantities"
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise ValueError(f'{title} must return a dict such as {{"name": number}}')
    if len(found) > MAX_QUANTITIES:
        raise ValueError(
            f"{title} gives {len(found):,} numbers, past the limit of {MAX_QUANTITIES}"
        )
    return {
        name: hooks.as_array(policy, f"read_quantities, for {name!r},", value, ())
        for name, value in found.items()
    }


def has_full_information(policy: Policy) -> bool:
    """Tells whether a policy asks to see more than its reward."""
    return hooks.asks_for(policy, "tell", "gains")
