"""Keeps the names of a store's arrays apart, as each is the name of a folder.

macOS and Windows take names that differ only in case for one, and Windows keeps some for devices.
"""

import unicodedata
from collections.abc import Sequence

from jaxdg._src.store.layout import TAKEN, Coordinates, Header

_WINDOWS_DEVICES: tuple[str, ...] = ("con", "prn", "aux", "nul")
_WINDOWS_DEVICES += tuple(f"{port}{k}" for port in ("com", "lpt") for k in range(10))
# A shard's results have `flags` among them, and a summary has the other two as measures.
_NOT_FOR_QUANTITIES = ("flags", "exploration", "ratio_regret")
_LONGEST_NAME = 63  # At four bytes a letter, it is within any file system's 255.


def _folded(name: str) -> str:
    """Returns a name in the form in which macOS and Windows compare it."""
    return unicodedata.normalize("NFKC", name).casefold()


def folder_names(coordinates: Coordinates, quantities: Sequence[str]) -> dict[str, str]:
    """Returns the name under which to store each coordinate, which is its own wherever it can be.

    A parameter whose name would clash has its dimension's put in front.
    """
    names = {name: name for name in coordinates if name in TAKEN}
    taken = {*TAKEN, *_WINDOWS_DEVICES, *map(_folded, quantities)}
    for own in (name for name in coordinates if name not in TAKEN):
        (dim, *_), _ = coordinates[own]
        name = own
        while _folded(name) in taken or (name != own and name in coordinates):
            name = f"{dim}_{name}"
        names[own] = name
        taken.add(_folded(name))
    return names


def check_quantity_names(header: Header) -> None:
    """Raises unless each of the policies' quantities can be a variable, under its own name."""
    taken = {name: f"jaxdg's own {name!r}" for name in (*TAKEN, *_NOT_FOR_QUANTITIES)}
    taken |= dict.fromkeys(_WINDOWS_DEVICES, "a device's name on Windows")
    for name in header.quantities:
        if not (name.isidentifier() and name[0].isalpha() and len(name) <= _LONGEST_NAME):
            raise ValueError(
                f"read_quantities gives {name!r}, but a name must start with a letter, and have at "
                f"most {_LONGEST_NAME} letters, digits and underscores"
            )
        other = taken.get(_folded(name))
        other = other or (f"the parameter {name!r}" if name in header.coordinates else None)
        if other:
            raise ValueError(
                f"read_quantities gives {name!r}, which clashes with {other}: rename it"
            )
        taken[_folded(name)] = f"the quantity {name!r} where a file system ignores case"
