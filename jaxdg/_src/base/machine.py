"""The machine's cores and devices."""

import os
import re
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.text import counted

_BYTES_A_THREAD = 320 << 20  # So that a sweep on 64 cores stays near 20 GB.
_PINNED = "pinned_host"  # JAX's name for host memory that a GPU can write to directly.
UNKNOWN_MEMORY = 16 << 30  # Of an accelerator that cannot be asked. Too large a batch is halved.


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
    """Returns the device on which JAX would run a computation now."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def find_devices(name: str | None) -> list[Any]:
    """Returns the local devices that a name such as "cpu", "gpu" or "gpu:0,2" picks."""
    if name is None:
        chosen = jax.config.values["jax_default_device"]  # One, a kind or None.
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        require_64_bit_device(devices[0].platform)
        return list(devices)
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu|metal)(?::(\d+(?:,\d+)*))?", str(name).lower())
    if not match:
        raise ValueError(f"device must look like 'cpu', 'gpu' or 'gpu:0,1', not {name!r}")
    require_64_bit_device(match[1])
    try:
        devices = jax.local_devices(backend=match[1])
    except RuntimeError:
        raise ValueError(
            f"JAX finds no {match[1]} device here. For NVIDIA GPUs, install jaxdg's 'cuda' extra."
        ) from None
    numbers = sorted(set(map(int, match[2].split(",")))) if match[2] else range(len(devices))
    if max(numbers) >= len(devices):
        raise ValueError(f"no device {name!r}: there are {len(devices)}, numbered from 0")
    return [devices[number] for number in numbers]


def memory_of(device: Any) -> float | None:
    """Returns the bytes that JAX may take on an accelerator, or None for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY)


def devices_in_use() -> list[Any]:
    """Returns the default device, and each accelerator on which this process has taken memory."""
    used = (x for x in jax.local_devices() if (x.memory_stats() or {}).get("num_allocs"))
    return [default_device(), *used]


def fetched(arrays: dict[str, Any], device: Any) -> dict[str, np.ndarray]:
    """Returns a device's arrays as NumPy's, to be copied from and then dropped.

    From a GPU they come by pinned memory, which on an H100 is nearly thirty times as fast.
    """
    kinds = [memory.kind for memory in device.addressable_memories()]
    if device.platform != "cpu" and _PINNED in kinds:
        place = jax.sharding.SingleDeviceSharding(device, memory_kind=_PINNED)
        arrays = jax.device_put(arrays, place)
    return {name: np.asarray(values) for name, values in arrays.items()}


def thread_devices(devices: list[Any]) -> list[Any]:
    """Returns one device for each thread. A CPU device runs several calls at once, one a core."""
    threads = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    return [devices[k % len(devices)] for k in range(threads)]


def describe(devices: list[Any]) -> str:
    """Names the devices for the output."""
    if devices[0].platform == "cpu":
        virtual = f" as {len(devices)} devices" if len(devices) > 1 else ""
        return f"cpu ({counted(cores(), 'core')}{virtual})"
    return ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in devices)
