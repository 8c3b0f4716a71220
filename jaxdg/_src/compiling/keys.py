"""Names a compiled program by all that it depends on.

A program of jaxdg's own code is named without tracing it: by that code as it is in memory, and by
its arguments' structure. Any other is named by what tracing and lowering have made of it.
"""

import functools
import hashlib
import importlib
import inspect
import os
import pkgutil
import platform
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import scipy

from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.pytree import Module

_ROOT = "jaxdg._src"
# The folders whose code runs under any trace. A program's own folder counts too.
_TRACED = "base compiling kernels functions noises policies identity problems assumptions engines"
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "chex", "optax", "pandas", "platformdirs"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype, Path)
# The other kinds of object that jaxdg's modules hold. One of any kind not named here is a patch.
# These are known by the attributes given,
_KNOWN_BY = {
    "property": ("fget",),
    "worked_out": ("method",),
    "partial": ("func", "args", "keywords"),
    "cached_property": ("func",),
    "custom_jvp": ("fun", "jvp"),
    "Primitive": ("name",),
    "Pattern": ("pattern",),
    "ufunc": ("__name__",),
    "ShapeDtypeStruct": ("shape", "dtype"),
}
_KNOWN_BY |= dict.fromkeys(
    ["classmethod", "staticmethod", "PjitFunction", "_lru_cache_wrapper"], ("__wrapped__",)
)
# and these hold nothing that a program could depend on.
_INERT = {"_tuplegetter", "ellipsis", "lock", "GenericAlias", "UnionType", "StoredMatrix"}
_INERT |= {"UserConfig", "_CallableGenericAlias", "OpaqueTraceState", "_HAS_DEFAULT_FACTORY_CLASS"}
_MOVES_NO_RESULT = {"cache", "log", "logging"}  # JAX's settings with these words in their names.
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")


class _NotOurs(Exception):
    """Some code or value cannot be named without tracing."""


class OwnKey(NamedTuple):
    """Digests of a program of jaxdg's own, and of the code that it is traced from."""

    program: str
    code: str


def of_own_code(fn: Any, arguments: Any, device: Any, options: Any) -> OwnKey | None:
    """Names a call by its function and its arguments' types, unless a user's code is in it."""
    try:
        call = list(_described((fn, arguments)))
        if fn.__module__.startswith(_ROOT):
            code = _digest(*_loaded_code(fn.__module__))
            return OwnKey(_key(device, options, *call, code), code)
    except _NotOurs:
        pass
    return None


def of_lowered(lowered: jax.stages.Lowered, text: str, device: Any, options: Any) -> str | None:
    """Names a program by its text and its constants, if those can be read."""
    # From JAX 0.11 on, a large constant is left out of the text, yet is stored with the program.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", None) or ()
    if "jax.const" in text and not constants:
        return None
    try:
        arrays = [np.asarray(x).tobytes() for x in constants]
    except TypeError:  # One is a random key.
        return None
    return _key(device, options, text, *arrays)


def _key(device: Any, options: Any, *parts: str | bytes) -> str:
    settings = jax.config.values.items()
    surroundings = (
        sys.version,
        [x.__version__ for x in (jax, jaxlib, np, scipy)],
        (device.id, device.device_kind, device.client.platform_version, _processor()),
        sorted((k, str(x)) for k, x in settings if _MOVES_NO_RESULT.isdisjoint(k.split("_"))),
        os.environ.get("XLA_FLAGS"),
        options,
    )
    return _digest(repr(surroundings), *parts)


def _digest(*parts: str | bytes) -> str:
    state = hashlib.sha256()
    for part in parts:
        piece = part if isinstance(part, bytes) else part.encode(errors="backslashreplace")
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()


@functools.cache
def _processor() -> str:
    """Describes the CPU, as one home folder may serve a cluster with several kinds."""
    try:
        first, *_ = Path("/proc/cpuinfo").read_text(errors="replace").split("\n\n")
    except OSError:
        first = ""
    facts = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FACTS)]
    return repr([platform.machine(), platform.libc_ver(), facts or platform.node()])


def _described(value: Any) -> Iterator[str]:
    """Describes a static value, in the same words in every process."""
    kind = type(value)
    if isinstance(value, _PLAIN) and _is_trusted(kind.__module__):
        yield f"{kind.__name__} {value!r}"
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _described((value.node_data(), *value.children()))
    elif isinstance(value, tuple | list):
        yield from (*_described(kind), str(len(value)))
        for part in value:
            yield from _described(part)
    elif isinstance(value, type) and issubclass(value, Module) and not is_built_in(value):
        raise _NotOurs  # Its module may have a library's name, as under `exec`.
    elif isinstance(value, type) and _is_trusted(value.__module__):
        yield f"{value.__module__} {value.__qualname__}"
    elif inspect.isfunction(value) and _home(value).startswith(_ROOT) and not value.__closure__:
        yield f"{_home(value)} {value.__qualname__} {value.__code__.co_firstlineno}"
    else:
        raise _NotOurs


def _home(function: types.FunctionType) -> str:
    return function.__globals__.get("__name__") or ""  # `functools.wraps` would copy `__module__`.


def _is_trusted(module: str) -> bool:
    """Tells whether a module changes only with jaxdg or with a library's version."""
    top, _, _ = module.partition(".")
    is_generated = top.startswith("namedtuple_")
    return is_generated or module.startswith(_ROOT) or top in _LIBRARIES | sys.stdlib_module_names


@functools.cache
def _modules_in(folder: str) -> list[types.ModuleType]:
    package = importlib.import_module(f"{_ROOT}.{folder}")
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    return [importlib.import_module(name) for name in sorted(x.name for x in found)]


def _loaded_code(own_module: str) -> Iterator[str]:
    """Describes jaxdg's code and constants. Files would miss a patch, or an edit since import."""
    folders = _TRACED.split()
    if (own := own_module.split(".")[2]) == "theory":
        folders.append(own)
    modules = [module for folder in folders for module in _modules_in(folder)]
    for module in (*modules, sys.modules[own_module]):
        for name, value in sorted(vars(module).items()):  # Their own order depends on the imports'.
            if not name.startswith("__"):
                yield name
                is_own_class = isinstance(value, type) and value.__module__ == module.__name__
                yield from _members(value) if is_own_class else _definition(value)


def _members(cls: type) -> Iterator[str]:
    yield from _described(cls.__bases__)
    for name, member in list(vars(cls).items()):
        if callable(member) or not name.startswith("__"):  # Copying adds `__slotnames__`, for one.
            yield name
            yield from _definition(member)


def _definition(value: Any) -> Iterator[str]:
    """Describes a module's or a class's attribute. It raises at code from anywhere else."""
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield repr(value.tolist())
    elif isinstance(value, tuple | list | dict):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _definition(part)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, types.CodeType):
        yield value.co_code.hex()
        yield from _definition((value.co_names, value.co_varnames, value.co_consts))
    elif not _is_trusted(_module_of(value)):
        raise _NotOurs
    elif isinstance(value, type):
        yield from _described(value)
    elif inspect.isfunction(value):
        yield f"{_home(value)} {value.__qualname__}"
        if _home(value).startswith(_ROOT):
            yield from _definition((value.__code__, value.__defaults__, value.__kwdefaults__))
        yield from _definition(getattr(value, "__wrapped__", None))
    elif inspect.ismodule(value):
        yield value.__name__
    elif (holders := _KNOWN_BY.get(type(value).__name__)) is not None:
        yield from _definition([getattr(value, name, None) for name in holders])
    elif type(value).__name__ not in _INERT and type(value).__module__ != "typing":
        raise _NotOurs


def _module_of(value: Any) -> str:
    if inspect.isfunction(value):
        return _home(value)
    if inspect.ismodule(value):
        return value.__name__
    return (value if isinstance(value, type) else type(value)).__module__
