"""Which local devices a sweep uses, and how much each can hold."""

import os
import re
from typing import Any

import jax

_CPU_BYTES = 320 << 20  # For each thread.
_CPU_LANES = {"leap": 2048, "batch": 16, "step": 256}  # Wider batches fall out of the cache.
_ACCELERATOR_LANES = 1 << 18


def cores() -> int:
    """Returns how many CPU cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def find_devices(name: str | None) -> list[Any]:
    """Returns the local devices that a name such as "cpu", "gpu" or "gpu:0,2" picks."""
    if name is None:
        return list(jax.local_devices())
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+(?:,\d+)*))?", str(name).lower())
    if not match:
        raise ValueError(f"device must look like 'cpu', 'gpu' or 'gpu:0,1', not {name!r}")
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


def thread_devices(devices: list[Any]) -> list[Any]:
    """Returns one device for each thread. A CPU device runs several calls at once, one a core."""
    threads = max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)
    return [devices[k % len(devices)] for k in range(threads)]


def describe(devices: list[Any]) -> str:
    """Names the devices for the output."""
    if devices[0].platform == "cpu":
        virtual = f" as {len(devices)} devices" if len(devices) > 1 else ""
        return f"cpu ({cores()} core{'s' * (cores() > 1)}{virtual})"
    return ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in devices)


def widest_batch(device: Any, engine: str, bytes_a_run: int) -> int:
    """Returns how many runs to vmap at once on a device: a power of two that fits its memory."""
    if device.platform == "cpu":
        lanes = min(_CPU_LANES[engine], _CPU_BYTES // bytes_a_run)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 4 << 30)
        lanes = min(_ACCELERATOR_LANES, memory // 2 // bytes_a_run)
    return 1 << max(0, int(lanes).bit_length() - 1)
