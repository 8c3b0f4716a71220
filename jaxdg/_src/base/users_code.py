"""Finds the parts of a pytree that a user wrote. The folder `identity` tells what they compute."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.pytree import Module, fields

T = TypeVar("T")
# The static attribute in which the engines' copy of such a part carries the digest of its code.
# JAX finds compiled code by a pytree's structure, so edited code is then compiled anew.
DIGEST = "_code_digest"


def _is_users(module: Module) -> bool:
    """Tells whether a user's code, and not only data, decides what this module itself does."""
    return not is_built_in(type(module)) or any(map(_is_function, vars(module).values()))


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Module)


def holds_code(value: Any) -> bool:
    """Tells whether a user wrote any part of a module, or of a tuple of modules."""
    if isinstance(value, Module):
        inner = (part for name, part in vars(value).items() if name not in value._host_only)
        return _is_users(value) or any(map(holds_code, inner))
    return type(value) is tuple and any(map(holds_code, value))


def map_users_parts(change: Callable[[Any], Any], value: T) -> T:
    """Changes each outermost part that a user wrote, in the order of the attributes' names."""
    if not holds_code(value):
        return value
    if isinstance(value, tuple):
        return tuple(map_users_parts(change, part) for part in value)  # type: ignore[return-value]
    assert isinstance(value, Module)
    if _is_users(value):
        return change(value)
    inner = {name: part for name, part in sorted(fields(value).items()) if holds_code(part)}
    return value._replace(**{name: map_users_parts(change, part) for name, part in inner.items()})


def users_parts(value: Any) -> list[Any]:
    """Returns the outermost parts that a user wrote, in the order of the attributes' names."""
    parts: list[Any] = []

    def note(part: Any) -> Any:
        parts.append(part)
        return part

    map_users_parts(note, value)
    return parts


def digests_of(value: Any) -> list[Any]:
    """Returns the digest that each of a user's parts carries, or None where it carries none."""
    return [vars(part).get(DIGEST) for part in users_parts(value)]


def without_digests(value: T, attribute: str = DIGEST) -> T:
    """Returns a module as its user may hold it: with no digest that an edit could outdate."""

    def strip(part: Module) -> Module:
        part = part._replace()
        vars(part).pop(attribute, None)
        return part

    return map_users_parts(strip, value)
