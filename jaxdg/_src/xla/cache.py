"""The cache of compiled programs: their keys, and their folder.

A key covers a program's traced text, and all else that compiling depends on. A fault in the folder
costs time, and never a result.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

MOST_BYTES = 1 << 30
_OFF = ("off", "0", "false", "no")
_ENTRY, _DRAFT = ".jaxdg-program", ".jaxdg-draft"  # No other file in the folder is ever touched.
_ABANDONED_AFTER = 3600  # Seconds. A draft that old was left by a kill.
_SUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Returns the folder, unless the cache is switched off or cannot be used."""
    chosen = os.environ.get("JAXDG_CACHE", "")
    if chosen.lower() in _OFF:
        return None
    try:
        path = Path(chosen or platformdirs.user_cache_path("jaxdg") / "programs").expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The home folder is read-only, or there is none.
        return None
    return path


def read(key: str) -> bytes | None:
    """Returns an entry, if it is whole and is the user's own."""
    if (place := folder()) is None:
        return None
    path = place / f"{key}{_ENTRY}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            own_sum, body = file.read(_SUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # The entries that were used longest ago go first.
    return body if own_sum == _sum(key, body) else None


def _is_private(file: os.stat_result) -> bool:
    """Tells whether no one else can have written a file. Loading a program runs its code."""
    if not hasattr(os, "getuid"):
        return True
    return file.st_uid == os.getuid() and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _sum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def write(key: str, body: bytes) -> None:
    """Adds or replaces an entry in one move, so that another process never sees half of it."""
    if (place := folder()) is None or len(body) > MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(_DRAFT, dir=place)
        try:
            with open(descriptor, "wb") as file:
                file.write(_sum(key, body) + body)
            os.replace(draft, place / f"{key}{_ENTRY}")
        finally:
            Path(draft).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        _trim(place)


def _trim(place: Path) -> None:
    files = {}
    for path in place.iterdir():
        if path.suffix in (_ENTRY, _DRAFT):
            with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
                files[path] = path.stat()
    total = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        total += files[path].st_size
        is_abandoned = time.time() - files[path].st_mtime > _ABANDONED_AFTER
        if is_abandoned if path.suffix == _DRAFT else total > MOST_BYTES:
            path.unlink(missing_ok=True)


_MOVES_NO_RESULT = {"cache", "log", "logging"}  # JAX's settings with these words in their names.
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")


def key_of(lowered: jax.stages.Lowered, text: str, device: Any, options: Any) -> str | None:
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
