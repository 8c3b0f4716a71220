"""Where a store lies, and how a new one takes its place without a moment in which both are lost."""

import json
import os
import shutil
from pathlib import Path

from jaxdg._src.base import files

NAME = "results.zarr"
ROOT, SPARE, LEDGER = "zarr.json", "done/spare-root", "done/ledger"  # Within a store.
_SIGNS = (SPARE, f"done/{ROOT}")  # Either tells a store from any other Zarr folder.


def is_store(path: Path) -> bool:
    """Tells whether a folder is itself a store, whatever its name, or is one being replaced."""
    places = (path, set_aside(path)) if path.name else ()
    return any((place / name).exists() for place in places for name in _SIGNS)


def locate(folder: str | os.PathLike[str]) -> Path:
    """Returns the real path of the store that a folder is, holds or is to hold."""
    path = Path(folder).expanduser().resolve()
    inside = (path / NAME).resolve()
    return path if is_store(path) and not is_store(inside) else inside


def set_aside(store: Path) -> Path:
    """Returns where a store lies while a new one takes its place."""
    return store.with_name(f".{store.name}.old")


def draft(store: Path) -> Path:
    """Returns where a store's replacement is built."""
    return store.with_name(f".{store.name}.new")


def replace_by_draft(store: Path) -> None:
    """Puts the draft in a store's place."""
    if store.exists():
        files.rename(store, set_aside(store))
    files.rename(draft(store), store)
    files.sync(store.parent)
    recover(store)


def _is_array(path: Path) -> bool:
    """Tells whether a folder is one of a store's arrays, however damaged."""
    names = {entry.name for entry in path.glob("*")}
    return path.is_dir() and (path.name == "done" or not names or bool(names & {ROOT, "c"}))


def _arrays_listed(store: Path) -> set[str]:
    """Returns the names of the arrays that a store's root lists, if that can be read."""
    try:
        return set(json.loads((store / ROOT).read_bytes())["consolidated_metadata"]["metadata"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def recover(store: Path) -> None:
    """Finishes or undoes a replacement, even if a kill interrupted it."""
    old = set_aside(store)
    if old.exists() and not store.exists():
        files.rename(old, store)
    own = _arrays_listed(old)  # The new store may hold one under another name.
    for entry in old.glob("*"):  # The user may keep notes, or a repository, in there.
        place = store / entry.name
        is_replaced = (entry.name in own or place.exists()) and _is_array(entry)
        if entry.name in (ROOT, f"{ROOT}.partial") or is_replaced:
            continue
        while place.exists():  # A new coordinate has taken its name.
            place = place.with_name(f"{place.name}.kept")
        files.rename(entry, place)
    for litter in (old, draft(store)):
        shutil.rmtree(litter, ignore_errors=True)
    if store.is_dir() and not any(store.iterdir()):  # It was made only for a link to point at.
        store.rmdir()
