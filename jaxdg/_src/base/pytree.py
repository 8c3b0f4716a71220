"""The base class that makes functions, noises, problems and policies into pytrees."""

import copy
import functools
import inspect
import re
import weakref
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import built_in_parent, is_built_in
from jaxdg._src.base.precision import is_traced

T = TypeVar("T")
_LARGE_BYTES = 1 << 18  # A thousand copies of a smaller array take no more than one batch does.
_pool = weakref.WeakValueDictionary[Any, np.ndarray]()


class ConstructorError(AttributeError, TypeError):
    """A subclass lacks an attribute that its constructor should have set."""


class _Layout(NamedTuple):
    """All of a module but its leaves."""

    names: tuple[str, ...]  # Of the attributes that hold leaves.
    static: tuple[tuple[str, Any], ...]
    key_orders: tuple[Any, ...]  # Of any dicts in the former, as JAX would sort their keys.


class _CachedUnlessTraced(functools.cached_property[Any]):
    """A user's cached property. A traced value would outlive its trace, so it is not kept."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        value = super().__get__(instance, owner)
        if is_traced(value):
            del vars(instance)[self.attrname]
        return value


class Module:
    """A pytree whose floats, arrays and nested modules are leaves, and whose rest is static.

    Attributes named in `_host_only` are left out of the pytree, so that objects which differ only
    there share compiled code. They fall back to their class-level default after a transformation.
    """

    _declared: ClassVar[Declared] = Declared()
    _host_only: ClassVar[tuple[str, ...]] = ()
    _required_attributes: ClassVar[dict[str, str]] = {}  # Each with its meaning.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )
        for name in _cached_properties(cls):
            if type(member := inspect.getattr_static(cls, name)) is functools.cached_property:
                setattr(cls, name, guarded := _CachedUnlessTraced(member.func))
                guarded.__set_name__(cls, name)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        # JAX rebuilds trees around placeholders, so a leaf once must stay a leaf whatever it holds.
        known = fields.get("_leaf_names", ())
        names, static = [], []
        for name, value in sorted(fields.items()):
            if name == "_leaf_names" or name in self._host_only:
                continue
            if name in known or _holds_data(value):
                names.append(name)
            else:
                static.append((name, _hashable(value)))
        children = [fields[name] for name in names]
        return children, _Layout(tuple(names), tuple(static), tuple(map(_key_order, children)))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout.names), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        data = dict(zip(layout.names, map(_in_key_order, children, layout.key_orders), strict=True))
        module = object.__new__(cls)
        vars(module).update(layout.static, **data, _leaf_names=layout.names)
        return module

    def _replace(self, **fields: Any) -> Self:
        """Returns a copy with some attributes changed, without running the constructor."""
        module = copy.copy(self)
        vars(module).update(fields)
        if known := vars(module).get("_leaf_names"):
            vars(module)["_leaf_names"] = tuple(name for name in known if name not in fields)
        return module

    def _contents(self) -> list[Any]:
        """Returns what defines the object however it is stored. Stored fingerprints hash this."""
        return [getattr(self, name, None) for name in declared_by(self).options]

    def _arguments(self) -> dict[str, Any]:
        """Returns its data by the names that its user knows, for a message to say which differs."""
        return {name: x for name, x in parameters(self).items() if name not in ("d", "name")}

    def _check_data(self) -> None:
        """Raises if something that was worked out from the module's data is out of date."""

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in parameters(self).items())
        return f"{type(self).__name__}({fields})"

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> Any:
            cls, parent = type(self), built_in_parent(type(self))
            missing = f"{cls.__name__!r} object has no attribute {name!r}"
            if hasattr(cls, name) or name.startswith("__"):
                return object.__getattribute__(self, name)  # Raises a property's own error again.
            if hasattr(super(), "__getattr__"):  # A user's mixin may have one too.
                return super().__getattr__(name)
            is_required = name in self._required_attributes
            has_own_constructor = parent.__init__ not in (cls.__init__, object.__init__)
            if has_own_constructor and (is_required or name in parent.__init__.__code__.co_names):
                raise ConstructorError(
                    f"{missing}, which {parent.__name__} sets: call super().__init__(...) in the "
                    f"constructor of {cls.__name__}"
                )
            if is_required:
                raise ConstructorError(
                    f"{missing}: set self.{name} to {self._required_attributes[name]}"
                )
            raise AttributeError(missing)


def declaring_class(module: Module) -> Any:
    """Returns a module's nearest built-in class with a declared name, or else its nearest."""
    classes: list[Any] = list(filter(is_built_in, type(module).__mro__))
    return next((cls for cls in classes if cls._declared.name), classes[0])


def declared_by(module: Module) -> Declared:
    """Returns what a module's class declares. A user's class counts as its built-in parent."""
    return declaring_class(module)._declared


def fields(module: Module) -> dict[str, Any]:
    """Returns the attributes that belong to a module's pytree, static or not."""
    children, layout = module._flatten()
    return dict(layout.static) | dict(zip(layout.names, children, strict=True))


def parameters(module: Module) -> dict[str, Any]:
    """Returns a module's public attributes, in the order in which they were set."""
    return {k: v for k, v in vars(module).items() if k[0] != "_" and k not in module._host_only}


def holds_only_plain_data(value: Any) -> bool:
    """Tells whether JAX can take a module as an argument, and would see any later edit of it.

    That fails for an attribute that was set to a Series, say, or to an array of names.
    """
    if isinstance(value, Module):
        return all(isinstance(x, str) or holds_only_plain_data(x) for x in fields(value).values())
    if isinstance(value, tuple):
        return all(map(holds_only_plain_data, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return isinstance(value, int | float | jax.Array | None)


def with_own_data(tree: T) -> T:
    """Returns a copy that shares no module, array, list, dict or set with the original."""
    return rebuilt(tree, _copied)


def with_pooled_data(tree: T) -> T:
    """Is `with_own_data`, except that all such copies of equal large arrays are one object."""
    return rebuilt(tree, lambda leaf: _pooled(leaf) if is_large(leaf) else _copied(leaf))


def is_large(leaf: Any) -> bool:
    """Tells whether a leaf is an array that is worth holding only once."""
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.nbytes >= _LARGE_BYTES


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray | set) else leaf


def _pooled(array: Any) -> Any:
    """Returns a copy of a large array: an earlier one, if that is still held and still equal."""
    if type(array) is not np.ndarray or array.dtype.hasobject:
        return _copied(array)
    data = np.ravel(array).view(np.uint8)
    key = array.shape, array.dtype, zlib.crc32(data.data)
    held = _pool.get(key)
    if held is None or not np.array_equal(np.ravel(held).view(np.uint8), data):
        held = _pool[key] = array.copy()
    else:
        held.flags.writeable = False  # Or an edit by one holder would reach the others.
    return held


def rebuilt(tree: T, change: Callable[[Any], Any]) -> T:
    """Returns a copy with new modules and containers, and with all else in them changed.

    A cached property that is still empty stays out of the copy's pytree, so reading it later
    changes neither the data nor the traced code.
    """
    again = functools.partial(rebuilt, change=change)
    if isinstance(tree, Module):
        own = {k: again(v) for k, v in vars(tree).items() if k not in tree._host_only}
        if empty := _cached_properties(type(tree)) - {*vars(tree), *tree._host_only}:
            own["_host_only"] = (*tree._host_only, "_host_only", *empty)
        return tree._replace(**own)
    if not isinstance(tree, tuple | list | dict) or jax.tree_util.all_leaves([tree]):
        return change(tree)
    copied = jax.tree.map(again, tree, is_leaf=lambda part: isinstance(part, Module))
    return _in_key_order(copied, _key_order(tree))


def _cached_properties(cls: type) -> set[str]:
    members = (item for base in cls.__mro__ if not is_built_in(base) for item in vars(base).items())
    return {name for name, member in members if isinstance(member, functools.cached_property)}


def _key_order(value: Any) -> Any:
    """Returns the order of the keys of every dict in nested containers, or None for no dict."""
    if type(value) is dict:
        return tuple((key, _key_order(part)) for key, part in value.items())
    if type(value) in (list, tuple) and any(orders := tuple(map(_key_order, value))):
        return orders
    return None


def _in_key_order(value: Any, order: Any) -> Any:
    if order and type(value) is dict:
        return {key: _in_key_order(value[key], inner) for key, inner in order}
    if order and type(value) in (list, tuple):
        return type(value)(map(_in_key_order, value, order))
    return value


def _hashable(value: Any) -> Any:
    if type(value) is list:
        return tuple(value)
    return frozenset(value) if type(value) is set else value


def _holds_data(value: Any) -> bool:
    if isinstance(value, float | np.floating | np.ndarray | Module | dict):
        return True
    if value is None or isinstance(value, int):
        return False
    if isinstance(value, tuple | list):
        return any(map(_holds_data, value))
    return isinstance(value, jax.Array)


def _brief(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.item())
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(repr, value))) + "}"
    return getattr(value, "__qualname__", None) or repr(value)


def without_addresses(text: str) -> str:
    """Takes memory addresses out of a `repr`, so that it is the same in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def pad(array: Any, *shape: int) -> np.ndarray:
    """Pads the last axes of an array with zeros."""
    lead = np.ndim(array) - len(shape)
    padded = np.zeros(np.shape(array)[:lead] + shape, np.asarray(array).dtype)
    padded[tuple(map(slice, np.shape(array)))] = array
    return padded
