"""Keeps compiled programs from using up the process's memory mappings.

A program on CPU takes up to a thousand. Linux allows 65,530 by default, and past that XLA aborts
the process, which a few dozen edits of a rule in one notebook would reach.
"""

import gc
import threading
from pathlib import Path

import jax

_lock = threading.Lock()
_not_freed = 0.0  # The share that the last clearing left, which is not JAX's to free.


def share_used() -> float:
    """Returns the share of the limit that this process has used, or 0 if it is not on Linux."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


def make_room() -> None:
    """Unloads every program once half of the room is gone. The rest is for threads that compile."""
    global _not_freed
    with _lock:
        if share_used() > (1 + _not_freed) / 2:
            jax.clear_caches()  # JAX 0.12 keeps a program even when nothing else refers to it.
            gc.collect()
            _not_freed = share_used()
