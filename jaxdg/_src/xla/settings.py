"""Carries JAX's `with` settings to other threads and processes. JAX keeps them for each thread."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jax._src import config

# Each thread has its own device. The others change no number, and only forbid what the engines do.
_LEFT_BEHIND = ("jax_default_device", "jax_numpy_dtype_promotion", "jax_transfer_guard")


def settings_here() -> dict[str, Any]:
    """Returns what `with` blocks have changed in this thread, but for `_LEFT_BEHIND`."""
    states = (x for x in config.config._value_holders.values() if isinstance(x, config.State))  # noqa: SLF001
    changed = (
        x for x in states if x.value != x.get_global() and not x.name.startswith(_LEFT_BEHIND)
    )
    return {state.name: state.value for state in changed}


@contextlib.contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    """Puts in force, in this thread, what `settings_here` gave in another."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            state: Any = config.config._value_holders[name]  # noqa: SLF001
            stack.enter_context(state(value))
        yield
