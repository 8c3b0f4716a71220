"""The machine, and how to compile for it."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxdg._src.base.precision import is_staging, is_traced

_BYTES_A_THREAD = 320 << 20  # So that a sweep on 64 cores stays near 20 GB.


def cores() -> int:
    """Returns how many CPU cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cpu_lanes(most: int, bytes_a_run: float) -> int:
    """Returns how many runs to vmap on one CPU thread: a power of two that fits its memory."""
    return 1 << max(0, int(min(most, _BYTES_A_THREAD // max(bytes_a_run, 1))).bit_length() - 1)


def require_64_bit_device(platform: str) -> None:
    """Refuses the devices that lack the engines' 64-bit operations."""
    if platform.lower() in ("tpu", "metal"):
        raise ValueError(
            f"jaxdg cannot run on {platform}, which lacks the 64-bit operations that the engines "
            "use: choose device 'cpu' (or set JAX_PLATFORMS=cpu), or an NVIDIA GPU"
        )


def default_platform() -> str:
    """Returns the kind of device on which JAX would run a computation now."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def jit(fn: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Is `jax.jit`, with the compiler options that suit jaxdg where no transformation is around.

    On CPU, a call with `skip_optimisation=True` compiles in under half the time, and runs six
    times slower.
    """

    @functools.cache
    def compiled(platform: str | None, skip_optimisation: bool) -> Any:
        chosen: dict[str, Any] = {}
        if platform == "cpu" and jax.__version_info__[:2] == (0, 10):
            # XLA's older code generator compiles the engines in half the time, and they run faster
            # too. So do their many short sums without the library for long ones.
            chosen = {
                "xla_cpu_use_fusion_emitters": False,
                "xla_cpu_experimental_ynn_fusion_type": "",
            }
        if platform == "cpu" and skip_optimisation:
            chosen["xla_backend_optimization_level"] = 0
        return jax.jit(fn, compiler_options=chosen or None, **options)

    def call(*arguments: Any, skip_optimisation: bool = False) -> Any:
        if is_traced(arguments) or is_staging():  # JAX takes options only at the outermost `jit`.
            return compiled(None, False)(*arguments)
        return compiled(default_platform(), skip_optimisation)(*arguments)

    return call
