"""The fingerprints in stores and `Live` files of format 1, which hashed attributes by name."""

import hashlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module, fields
from jaxdg._src.base.users_code import DIGEST, holds_code
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.identity.contents import as_in_format_1, with_data_moved
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO, fixed_masks


def digest(*parts: Any) -> str:
    """Returns format 1's hash of modules, arrays, numbers and strings."""
    state = hashlib.sha256()
    for piece in _pieces(parts):
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()[:32]


def of_function(f: SetFunction) -> str:
    """Returns a function's fingerprint."""

    def convert(x: Any) -> Any:
        if isinstance(x, SetFunction):
            parts = {k: v for k, v in fields(x).items() if isinstance(v, SetFunction | tuple)}
            return as_in_format_1(x._replace(**{k: convert(v) for k, v in parts.items()}))
        return tuple(map(convert, x)) if type(x) is tuple else x

    old = jax.tree.map(np.asarray, convert(with_data_moved(f, "0.1")))
    if not holds_code(f):
        shapes = digest(jax.tree.map(lambda leaf: str(leaf.shape), old)).encode()
        row = b"".join(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(old))
        return hashlib.sha256(shapes + row).hexdigest()[:32]
    if f.d <= EVERY_SET_UP_TO:
        values = table_of(f)
    else:
        values = jax.lax.map(as_arrays(f), fixed_masks(256, f.d), batch_size=16)
    mantissas, exponents = np.frexp(np.asarray(values))
    return digest(jax.tree.leaves(old), mantissas.round(9), exponents)


def of_noise_or_policy(module: Module) -> str:
    """Returns a noise's or a policy's fingerprint."""
    return digest(module, _sources(module))


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Module):
        value = [type(value).__name__, {k: v for k, v in fields(value).items() if k != DIGEST}]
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


def _sources(module: Module) -> list[str]:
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
            found += _sources(part) if isinstance(part, Module) else []
    return found


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return digest(function.__code__.co_code, function.__code__.co_consts)
