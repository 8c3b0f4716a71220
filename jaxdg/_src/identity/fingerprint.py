"""Hashes of an object's data. They depend on no private name, and on no process."""

import enum
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.precision import is_key
from jaxdg._src.base.pytree import Module, declared_by, declaring_class, fields
from jaxdg._src.base.users_code import DIGEST

_HASH_DIGITS = 8  # An argument's hash only words a message. The fingerprint decides.


def fingerprint(*parts: Any) -> str:
    """Returns a hash of modules and data. It covers a user's attributes, and not their code."""
    state = hashlib.sha256()
    for piece in _pieces(parts):
        state.update(len(piece).to_bytes(8, "little"))
        state.update(piece)
    return state.hexdigest()[:32]


def fingerprint_number(*parts: Any) -> int:
    """Returns the fingerprint of modules and data as a number of 62 bits."""
    return int(fingerprint(*parts)[:16], 16) >> 2


def arguments_of(module: Module, prefix: str = "") -> dict[str, Any]:
    """Returns a module's arguments and its parts', as JSON. All but plain values are hashed."""
    try:
        arguments = declaring_class(module)._arguments(module)
    except (AttributeError, KeyError):  # A subclass never ran its parent's constructor.
        arguments = Module._arguments(module)
    found: dict[str, Any] = {}
    for name, value in arguments.items():
        if isinstance(value, Module):
            found |= arguments_of(value, f"{prefix}{name}.")
        elif isinstance(value, tuple) and value and all(isinstance(x, Module) for x in value):
            for k, part in enumerate(value):
                found |= arguments_of(part, f"{prefix}{name}[{k}].")
        elif isinstance(value, str | int | float | None):
            found[prefix + name] = repr(value.item() if isinstance(value, np.generic) else value)
        else:
            found[prefix + name] = {"hash": fingerprint(value)[:_HASH_DIGITS]}
    return found


def _contents(module: Module) -> list[Any]:
    """Returns a module's kind, what defines it as one of that kind, and what a user has added."""
    parent, declared = declaring_class(module), declared_by(module)
    kind = declared.hashed_as or declared.name or "code"
    own = {} if is_built_in(type(module)) else fields(module)
    known = (*declared.options, *declared.storage, "name", DIGEST)
    added = {k: v for k, v in own.items() if k not in known}
    added |= {k: v for k, v in vars(module).items() if k in ("fixed_set", "unbiased")}
    try:
        return [kind, parent._contents(module), added]
    except (AttributeError, KeyError):  # A subclass never ran its parent's constructor.
        return [kind, added]


def _pieces(value: Any) -> Iterator[bytes]:
    """Yields the bytes that stand for a value in its fingerprint."""
    if isinstance(value, Module):
        value = _contents(value)
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        value = sorted(map(fingerprint, value))
    if isinstance(value, str | enum.Enum | None):
        yield str(value).encode(errors="replace")
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for part in value:
            yield from _pieces(part)
    elif isinstance(value, int):
        yield b"%d" % value
    elif isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if is_key(value):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        yield str(np.shape(value)).encode()
        yield np.asarray(value, "<f8").tobytes()
    else:
        yield b"code"  # Known by what it computes: see `tracing`.
