"""Names a compiled program by its traced text, and by all else that compiling depends on."""

import functools
import hashlib
import os
import platform
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

_MOVES_NO_RESULT = {"cache", "log", "logging"}  # JAX's settings with these words in their names.
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")


def of_lowered(lowered: jax.stages.Lowered, text: str, device: Any, options: Any) -> str | None:
    """Names a program by its text and its constants, if those can be read."""
    # From JAX 0.11 on, a large constant is left out of the text, yet is stored with the program.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", None) or ()
    if "jax.const" in text and not constants:
        return None
    try:
        arrays = [np.asarray(x).tobytes() for x in constants]
    except TypeError:  # One is a random key.
        return None
    return _key(device, options, text, *arrays)


def _key(device: Any, options: Any, *parts: str | bytes) -> str:
    settings = jax.config.values.items()
    surroundings = (
        (jax.__version__, jaxlib.__version__, platform.python_version()),
        (device.id, device.device_kind, device.client.platform_version, _processor()),
        sorted((k, str(x)) for k, x in settings if _MOVES_NO_RESULT.isdisjoint(k.split("_"))),
        os.environ.get("XLA_FLAGS"),
        options,
    )
    return _digest(repr(surroundings), *parts)


def _digest(*parts: str | bytes) -> str:
    state = hashlib.sha256()
    for part in parts:
        piece = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()


@functools.cache
def _processor() -> str:
    """Describes the CPU, as one home folder may serve a cluster with several kinds."""
    try:
        first, *_ = Path("/proc/cpuinfo").read_text(errors="replace").split("\n\n")
    except OSError:
        first = ""
    facts = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FACTS)]
    return repr([platform.machine(), platform.libc_ver(), facts or platform.node()])
