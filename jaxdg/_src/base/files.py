"""Writes files so that they survive a kill or a power cut."""

import errno
import os
from pathlib import Path

_LOST_WRITE = (errno.EIO, errno.ENOSPC, errno.EDQUOT)


def write_whole(path: Path, *pieces: bytes) -> None:
    """Replaces a file atomically, once the new contents are on the device."""
    draft = path.with_name(f"{path.name}.partial")
    with draft.open("wb") as file:
        for piece in pieces:
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync(path.parent)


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
