"""Builds a store from others: to create, grow, convert, mend or merge one."""

import contextlib
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdg._src.base import files
from jaxdg._src.store import location, records
from jaxdg._src.store import root as roots
from jaxdg._src.store.dataset import lazy_dataset
from jaxdg._src.store.layout import Header
from jaxdg._src.store.stored import Stored
from jaxdg._src.store.writer import Writer


def build(path: Path, header: Header, sources: Sequence[Stored]) -> Stored:
    """Builds a store from the sound runs of others beside its place, then moves it there whole."""
    draft = location.draft(path)
    try:
        root = roots.create(draft, header)
        roots.publish(draft, root, header, "unfinished")
        new = Stored(draft)
        lazy_dataset(new)  # A store that does not open must never replace one that does.
        for source in sources:
            _copy(source, new)
        if new.is_complete:
            roots.publish(draft, root, header, "finished")
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    location.replace_by_draft(path)
    return Stored(path)


def _copy(source: Stored, target: Stored) -> None:
    index = records.places(source.header, target.header)
    is_aligned = source.version == target.version and source.chunks.shapes == target.chunks.shapes
    is_aligned &= source.header.seeds.start == target.header.seeds.start
    for x in index.values():
        is_aligned &= bool(np.all((x == np.arange(len(x))) | (x == records.ABSENT)))
    if is_aligned and not target.chunks.entries:  # The files can be taken over as they are.
        for key, entry in source.chunks.entries.items():
            for name in source.chunks.variables:
                _link(source.path, target.path, source.chunks.file(name, key))
            target.chunks.entries[key] = entry
        target.chunks.rewrite_ledger()
        return
    with contextlib.closing(Writer(target)) as writer:
        for place, results in source.runs():
            writer.write(records.moved(place, index), results)


def _link(source: Path, target: Path, name: str) -> None:
    files.make_folder((target / name).parent)
    if target == location.draft(source):
        with contextlib.suppress(OSError):  # Some file systems have no links.
            os.link(source / name, target / name)
    if not (target / name).exists():  # Damage to one store must not reach another.
        shutil.copyfile(source / name, target / name)
        files.sync(target / name)
    files.sync((target / name).parent)
