"""What a built-in class declares of itself, and how the command line and TOML files find it.

This module imports no library, so that `--help` can list the policies without loading JAX.
"""

import ast
import functools
import importlib
from pathlib import Path
from typing import Any, NamedTuple


class Declared(NamedTuple):
    """What a built-in function, noise or policy holds in its class attribute `_declared`.

    Write a noise's or a policy's with literals alone, as `classes_in` reads it from the source.

    Attributes:
        name: Its name in results, in TOML files and on the command line.
        options: The constructor's arguments, kept as attributes of the same names. A policy's
            are also keys in TOML files, and flags. Stored fingerprints hash their values,
            so `_contents` must leave out one that is added later, while it is at its default.
        storage: Other attributes that it sets. A fingerprint knows them only through `_contents`.
        commits: Whether a policy explores once and then commits. None means that it does not, but
            that a user's subclass with its own `read_progress` is taken to.
        place: Its number in the list of noises or of policies, which fixes a policy's colour in
            figures. A new class takes the next one.
        hashed_as: Its name in fingerprints, if that is another.
        around: For a policy that wraps another, the one that it wraps when it is built by name.
        variants: Switches that give a policy another name, as "adaptive" gives "adaptive-balancer",
            each with that name's place.
    """

    name: str = ""
    options: tuple[str, ...] = ()
    storage: tuple[str, ...] = ()
    commits: bool | None = None
    place: int = 0
    hashed_as: str = ""
    around: str = ""
    variants: tuple[tuple[str, int], ...] = ()


class Listed(NamedTuple):
    """A class that declares a name, and where it is defined."""

    declared: Declared
    module: str
    class_name: str
    switch: str = ""  # The argument that the name of a variant sets to True.

    def build(self, *arguments: Any, **options: Any) -> Any:
        """Imports the class, and returns an object of it."""
        options |= {self.switch: True} if self.switch else {}
        return getattr(importlib.import_module(self.module), self.class_name)(*arguments, **options)


@functools.cache
def classes_in(folder: str) -> dict[str, Listed]:
    """Returns a folder's classes by their declared names and in order, without importing them."""
    found = {}
    for path in sorted((Path(__file__).parents[1] / folder).glob("*.py")):
        module = f"jaxdg._src.{folder}.{path.stem}"
        statements = ast.parse(path.read_text(encoding="utf-8")).body
        for cls in (x for x in statements if isinstance(x, ast.ClassDef)):
            if (declared := _declaration_of(cls)).name:
                found[declared.name] = Listed(declared, module, cls.name)
            for switch, place in declared.variants:
                variant = Listed(declared._replace(place=place), module, cls.name, switch)
                found[f"{switch}-{declared.name}"] = variant
    return dict(sorted(found.items(), key=lambda item: item[1].declared.place))


def _declaration_of(cls: ast.ClassDef) -> Declared:
    """Returns the `_declared` in a class's source, or an empty one."""
    for statement in cls.body:
        match statement:
            case ast.Assign([ast.Name("_declared")], ast.Call(_, arguments, keywords)):
                named = {str(x.arg): ast.literal_eval(x.value) for x in keywords}
                return Declared(*map(ast.literal_eval, arguments), **named)
    return Declared()
