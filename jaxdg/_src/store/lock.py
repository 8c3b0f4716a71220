"""Keeps a folder to one writer."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

_BEAT, _STALE = 10, 120  # Seconds.


@contextlib.contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """Holds the folder's lock. The system frees it if the process dies.

    A file system without locks leaves a marker behind instead, which nothing can test from another
    host. So the holder keeps touching it, and one that has gone untouched is taken over.
    """
    path = folder / ".lock"
    lock = filelock.FileLock(path, timeout=0)
    if not _acquire(lock):
        with contextlib.suppress(OSError):
            if (status := path.stat()).st_size and time.time() - status.st_mtime > _STALE:
                path.unlink()
        if not _acquire(lock):
            raise RuntimeError(
                f"another sweep is writing to {folder}: wait, or use another folder. If none is "
                f"running on any host, try again in two minutes, or delete {path}."
            )
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        released.set()
        lock.release()


def _acquire(lock: filelock.BaseFileLock) -> bool:
    with contextlib.suppress(filelock.Timeout):
        lock.acquire()
    return lock.is_locked
