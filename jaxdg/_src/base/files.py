"""Writes files so that they survive a kill or a power cut."""

import ctypes
import errno
import os
import time
from pathlib import Path

_LOST_WRITE = (errno.EIO, errno.ENOSPC, errno.EDQUOT)
# Windows' errors for a file that a reader, an indexer or a virus scanner has open.
_IN_USE = (5, 32, 33)
_WAITS = [0.01 * 2**k for k in range(9)]  # Seconds, and five in all.


def write_whole(path: Path, *pieces: bytes) -> None:
    """Replaces a file atomically, once the new contents are on the device."""
    draft = path.with_name(f"{path.name}.partial")
    with draft.open("wb") as file:
        for piece in pieces:
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())
    rename(draft, path)
    sync(path.parent)


def rename(source: Path, target: Path) -> None:
    """Moves a file or a folder. If Windows refuses as one is in use, it waits and tries again."""
    for seconds in _WAITS:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            time.sleep(seconds)
    os.replace(source, target)


def make_folder(folder: Path) -> None:
    """Creates a folder and its parents, durably."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def sync(path: Path) -> None:
    """Flushes a file, or a folder's list of names, to the device."""
    if os.name == "nt":  # Windows cannot open a folder, nor flush a file opened for reading.
        return
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Many network file systems cannot flush a folder, and each refuses with its own number.
        if error.errno in _LOST_WRITE or not path.is_dir():
            raise


def sync_file_system(folder: Path) -> None:
    """Flushes all that has been written to a folder's file system, in one call."""
    if os.name == "nt":  # As in `sync`.
        return
    if (syncfs := getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)) is None:
        os.sync()  # Only Linux can flush one file system alone.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        if syncfs(descriptor) and (number := ctypes.get_errno()) in _LOST_WRITE:
            raise OSError(number, os.strerror(number))
    finally:
        os.close(descriptor)
