"""The machine."""

import os
from typing import Any

import jax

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


def default_device() -> Any:
    """Returns that device itself."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
