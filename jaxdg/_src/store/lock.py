"""Keeps a store to one writer, also on file systems that have no locks."""

import contextlib
import os
import platform
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import filelock

from jaxdg._src.compat import release_0_2
from jaxdg._src.store.location import NAME

# Seconds between touches of a marker, and until an untouched one is given up. NFS may show another
# host a file's time a minute late.
_BEAT, _STALE = 10, 120


@contextlib.contextmanager
def only_writer(store: Path) -> Iterator[None]:
    """Holds a store's lock, which the system frees if the process dies, and its marker.

    The marker is for other hosts, and those that cannot lock. They cannot tell if its holder lives,
    so the holder keeps touching it, and one that has gone untouched is taken over.
    """
    path = store.with_name(".lock" if store.name == NAME else f".{store.name}.lock")
    marker, can_lock = path.with_name(f"{path.name}.held"), _can_lock(store.parent)
    # Some file systems lock for one host only, so a free lock shows only this host's holder dead.
    holder = f"{'locked' if can_lock else 'not locked'} on {platform.node()}\n"
    with contextlib.ExitStack() as stack:
        if can_lock:
            try:
                stack.enter_context(filelock.FileLock(path, timeout=0))
            except filelock.Timeout:
                _refuse(store, path)
        elif _is_fresh(path) and release_0_2.holds_lock(path):
            _refuse(store, path)
        with contextlib.suppress(FileNotFoundError):
            has_died = can_lock and marker.read_text("utf-8") in (holder, "")
            if has_died or not _is_fresh(marker):
                marker.unlink()
        try:
            file = marker.open("x", encoding="utf-8")
        except FileExistsError:
            _refuse(store, marker)
        stack.callback(marker.unlink, missing_ok=True)
        with file:
            file.write(holder)
        released = threading.Event()
        stack.callback(released.set)
        threading.Thread(target=_keep_touching, args=(marker, released), daemon=True).start()
        yield


def _can_lock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # No other process has this file, so any error is a refusal.
            return False
    return True


def _is_fresh(marker: Path) -> bool:
    return marker.exists() and time.time() - marker.stat().st_mtime < _STALE


def _keep_touching(marker: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT):
        with contextlib.suppress(OSError):
            os.utime(marker)


def _refuse(store: Path, held: Path) -> NoReturn:
    raise RuntimeError(
        f"another sweep is writing to {store}: wait, or use another folder. If none is running on "
        f"any host, try again in two minutes, or delete {held}."
    ) from None
