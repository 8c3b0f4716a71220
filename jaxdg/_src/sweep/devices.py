"""Which local devices a sweep uses."""

import re
from typing import Any

import jax

from jaxdg._src.base.machine import cores, require_64_bit_device


def find_devices(name: str | None) -> list[Any]:
    """Returns the local devices that a name such as "cpu", "gpu" or "gpu:0,2" picks."""
    if name is None:
        require_64_bit_device(jax.local_devices()[0].platform)
        return list(jax.local_devices())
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
