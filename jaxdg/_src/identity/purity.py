"""Finds the Python state that a user's methods change, which JAX would freeze as it traces them.

A memo changes state too, and does no harm. It is told apart by calling twice, on other arguments:
the second call then changes nothing more, and gives what it would have given alone.
"""

import collections
import functools
import gc
import inspect
import itertools
import random
import sys
import sysconfig
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.precision import is_key
from jaxdg._src.base.pytree import Module
from jaxdg._src.base.users_code import users_parts
from jaxdg._src.identity.hook_calls import Call, Program, abstractly
from jaxdg._src.xla.digest import ProgramHasher

Snapshot = dict[str, Any]  # For each name, a tracer or a summary that can be compared.
_Named = Iterator[tuple[str, Any]]

# A closure may hold a whole graph. These bounds keep a snapshot to some milliseconds.
_MOST_OBJECTS, _MOST_MEMBERS, _MOST_ENTRIES = 4096, 256, 1 << 16
_SCALARS = (type(None), int, float, complex, str, bytes, np.generic)
_CONTAINERS = (list, tuple, collections.deque)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(x) for x in ("stdlib", "purelib", "platlib"))


class Watcher:
    """Traces the calls of one piece of a user's code, and notes what they change.

    Attributes:
        changed: The names of what has been seen to change, other than memos.
    """

    def __init__(self, part: Module) -> None:
        self.changed: list[str] = []
        self._packages = packages_of(part)

    def trace(self, call: Call) -> tuple[Program, Any]:
        """Returns the program of a call, and the shapes of its result."""
        touched: list[str] = []

        def watched(own: Any, arguments: Any) -> Any:
            before = snapshot(owner := call.build(*own), self._packages)
            found = call.use(owner, *arguments)
            touched.extend(differences(before, snapshot(owner, self._packages)))
            return found

        program = abstractly(watched, call.own, call.arguments)
        if touched:
            lasting = self._beyond_memos(call, touched)
            self.changed += [name for name in lasting if name not in self.changed]
        return program

    def _beyond_memos(self, call: Call, touched: list[str]) -> list[str]:
        """Returns what a second call changes again. If its result changes, all that was touched."""
        changed: list[str] = []

        def twice(own: Any, first: Any, second: Any) -> Any:
            alone = call.use(call.build(*_copy(own)), *_copy(second))
            call.use(owner := call.build(*own), *first)
            between = snapshot(owner, self._packages)
            later = call.use(owner, *second)
            after = snapshot(owner, self._packages)
            names = differences(between, after)
            traced = [x for x in names if _is_traced(between, x) and _is_traced(after, x)]
            changed.extend(name for name in names if name not in traced)
            return (alone, later), {name: (between[name], after[name]) for name in traced}

        try:
            program, shapes = abstractly(twice, call.own, call.arguments, call.arguments)
        except Exception:  # Code that can be called only once is no memo.
            return touched
        hashes = ProgramHasher().of_outputs(program)
        (alone, later), stored = jax.tree.unflatten(jax.tree.structure(shapes), hashes)
        changed += [name for name, (old, new) in stored.items() if old != new]
        return changed or (touched if jax.tree.leaves(alone) != jax.tree.leaves(later) else [])


def _copy(tree: Any) -> Any:
    """Returns new objects and containers around the same arrays."""
    return jax.tree.map(lambda leaf: leaf, tree)


def _is_traced(state: Snapshot, name: str) -> bool:
    return isinstance(state.get(name), jax.core.Tracer)


def packages_of(part: Any) -> set[str]:
    """Returns the packages that define a user's classes and callables, even if installed."""
    own = [x for each in users_parts(part) for x in (type(each), *vars(each).values())]
    names = {_package_of(x) for x in own if callable(x)}
    return names - {"jaxdg", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}


def snapshot(owner: Any, packages: set[str]) -> Snapshot:
    """Returns the state that an object's methods can reach, the nearest first.

    That is the object, its classes, and the closures, defaults and globals of their functions and
    of the user's functions that those name. The inside of a library is not looked at.
    """
    found: Snapshot = {}
    seen: dict[int, Any] = {}  # Holding the objects keeps their ids from being used again.
    waiting = collections.deque([("self", owner)])
    while waiting and len(found) < _MOST_OBJECTS:
        name, value = waiting.popleft()
        try:
            summary = _summary(value)
            if not isinstance(value, (*_SCALARS, jax.Array, np.ndarray)) and id(value) not in seen:
                seen[id(value)] = value
                waiting.extend(_members(name, value, packages))
        except Exception:  # Looking at an object may run its own code, which is free to fail.
            summary = "unreadable"
        if name in found and _differ(found[name], summary):  # Two functions may use one name.
            name = next(x for k in itertools.count(2) if (x := f"{name} ({k})") not in found)
        found[name] = summary
    return found


def differences(before: Snapshot, after: Snapshot) -> list[str]:
    """Returns the names under which two snapshots differ, without the members of any such."""
    is_whole = max(len(before), len(after)) < _MOST_OBJECTS
    missing = object()
    names = [
        name
        for name in after | before
        if (is_whole or (name in before and name in after))
        and _differ(before.get(name, missing), after.get(name, missing))
    ]
    outer = tuple(name + mark for name in names for mark in ".[")
    return [name for name in names if not name.startswith(outer)]


def _differ(a: Any, b: Any) -> bool:
    is_traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
    return a is not b if is_traced else a != b


def _summary(value: Any) -> Any:
    """Returns what an object holds apart from its members, as far as that can be read."""
    if isinstance(value, jax.core.Tracer | int | str | bytes):
        return value
    if isinstance(value, (*_SCALARS, itertools.count)):
        return repr(value)  # NaN is then equal to itself.
    if isinstance(value, np.ndarray | jax.Array):
        return _checksum(value)
    if isinstance(value, _GENERATORS):
        return _position(value)
    if isinstance(value, (*_CONTAINERS, dict, set)):
        return len(value)
    if inspect.isgenerator(value):
        return value.gi_frame and value.gi_frame.f_lasti
    if type(value).__module__ == "builtins" and hasattr(value, "__length_hint__"):
        return value.__length_hint__()
    return type(value).__name__


def _checksum(array: Any) -> Any:
    if isinstance(array, jax.Array) and (array.is_deleted() or array.size > _MOST_ENTRIES):
        return id(array)  # It cannot change in place.
    with jax.ensure_compile_time_eval():
        values = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return values.shape, zlib.crc32(values.flat[:_MOST_ENTRIES].tobytes())


def _position(generator: Any) -> Any:
    """Returns how far a random generator has come."""
    if isinstance(generator, random.SystemRandom):
        return None
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(state)]


def _members(name: str, value: Any, packages: set[str]) -> _Named:
    """Yields what an object holds, each with its name."""
    if isinstance(value, dict):
        yield from ((f"{name}[{key!r}]", x) for key, x in _first(value.items()))
    elif isinstance(value, _CONTAINERS):
        yield from ((f"{name}[{k}]", x) for k, x in _first(enumerate(value)))
    elif isinstance(value, functools.partial):
        yield from _attributes(name, {x: getattr(value, x) for x in ("func", "args", "keywords")})
    elif inspect.ismethod(value) or inspect.isbuiltin(value):  # As `draw = rng.normal` is.
        yield from _attributes(name, {"owner": value.__self__})
        yield from _attributes(name, {"function": getattr(value, "__func__", None)})
    elif isinstance(value, property):
        yield f"{name}.getter", value.fget
    elif inspect.isgenerator(value) and value.gi_frame:
        yield from _attributes(name, value.gi_frame.f_locals)
    elif isinstance(value, Iterator) and type(value).__module__ in ("builtins", "itertools"):
        yield from _members(name, gc.get_referents(value), packages)  # Those that it draws on.
    elif inspect.isfunction(value) and _is_users(value, packages):
        yield from _of_function(value, packages)
    elif isinstance(value, type):
        if _is_users(value, packages):
            yield from _attributes(value.__name__, vars(value))
            yield from ((base.__name__, base) for base in value.__bases__)
    elif not inspect.ismodule(value):
        yield from _of_instance(name, value, packages)


def _of_instance(name: str, value: Any, packages: set[str]) -> _Named:
    kind = type(value)
    try:
        own = dict(object.__getattribute__(value, "__dict__"))
    except AttributeError:
        own = {}
    if isinstance(value, staticmethod | classmethod):
        own["__wrapped__"] = value.__func__
    if "__wrapped__" in own:
        yield f"{name}.function", own["__wrapped__"]
    if _is_users(kind, packages) or is_built_in(kind) or kind is types.SimpleNamespace:
        for slot, member in vars(kind).items():
            if inspect.ismemberdescriptor(member) and hasattr(value, slot):
                own[slot] = getattr(value, slot)
        yield from _attributes(name, own)
        yield kind.__name__, kind
    else:  # Of a library's object only the generators count, as in a SciPy distribution.
        inner = own | getattr(own.get("dist"), "__dict__", {})
        yield from _attributes(name, {k: x for k, x in inner.items() if isinstance(x, _GENERATORS)})


def _of_function(function: Any, packages: set[str]) -> _Named:
    """Yields a function's closure, defaults and attributes, and the globals that it names."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # An empty cell has no contents to read.
            yield name, cell.cell_contents
    defaults = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    yield from _attributes(function.__name__, vars(function) | defaults)
    names = sorted(_names_in(function.__code__))
    for name in (name for name in names if name in function.__globals__):
        yield name, (value := function.__globals__[name])
        if inspect.ismodule(value) and _is_users(value, packages):
            yield from _attributes(name, {x: vars(value)[x] for x in names if x in vars(value)})


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _attributes(name: str, members: Mapping[str, Any]) -> _Named:
    """Yields members as `name.key`, without the special ones other than `__call__`."""
    for key, value in _first(members.items()):
        if not key.startswith("__") or key == "__call__":
            yield f"{name}.{key}", value


def _first(members: Iterable[Any]) -> list[Any]:
    return list(itertools.islice(members, _MOST_MEMBERS))


def _module_name(code: Any) -> str:
    if inspect.isfunction(code):  # `functools.wraps` would have copied another's `__module__`.
        return code.__globals__.get("__name__") or ""
    return (code.__name__ if inspect.ismodule(code) else getattr(code, "__module__", "")) or ""


def _package_of(code: Any) -> str:
    return _module_name(code).partition(".")[0]


def _is_users(code: Any, packages: set[str]) -> bool:
    """Tells whether a class, function or module is of those packages, or of none installed."""
    if (package := _package_of(code)) in packages or package == "__main__":
        return True
    file = getattr(sys.modules.get(_module_name(code)), "__file__", None)
    if file is None:
        return package not in sys.stdlib_module_names and package not in sys.modules
    return package != "jaxdg" and not file.startswith(_LIBRARY_FOLDERS)
