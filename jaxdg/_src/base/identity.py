"""Digests that tell whether two objects would give the same results."""

import hashlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.pytree import Module


def digest(*parts: Any) -> str:
    """Returns a hash of modules, arrays, numbers and strings that is the same in every process."""
    state = hashlib.sha256()
    for piece in _pieces(parts):
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()[:32]


def row_digests(stacked: Any, count: int) -> list[str]:
    """Returns a hash for each tree in a stack. It does not depend on the other trees."""
    shapes = digest(jax.tree.map(lambda leaf: str(leaf.shape[1:]), stacked)).encode()
    leaves = [np.ascontiguousarray(leaf, "<f8") for leaf in jax.tree.leaves(stacked)]
    rows = np.hstack([np.empty((count, 0)), *(leaf.reshape(count, -1) for leaf in leaves)])
    return [hashlib.sha256(shapes + row.tobytes()).hexdigest()[:32] for row in rows]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Module):
        children, (names, static) = value._flatten()
        value = [type(value).__name__, dict(static) | dict(zip(names, children, strict=True))]
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, str):
        yield value.encode(errors="replace")
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for part in value:
            yield from _pieces(part)
    elif isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        yield str(np.shape(value)).encode() + np.asarray(value, "<f8").tobytes()
    else:
        yield re.sub(r" at 0x\w+", "", repr(value)).encode(errors="replace")


def users_code(module: Module) -> list[str]:
    """Returns the code of the methods that a user wrote, in this module and those inside it."""
    found = []
    for cls in type(module).__mro__:
        if not cls.__module__.startswith(("jaxdg._src", "builtins")):
            for name, member in vars(cls).items():
                if inspect.isfunction(member):
                    found.append(_source(member))
                elif isinstance(member, bool | int | float | str) and not name.startswith("__"):
                    found.append(f"{name}={member!r}")
    for value in vars(module).values():
        for part in value if isinstance(value, tuple) else (value,):
            found += users_code(part) if isinstance(part, Module) else []
    return found


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return digest(function.__code__.co_code, function.__code__.co_consts)
