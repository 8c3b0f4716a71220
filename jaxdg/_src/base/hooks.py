"""Finds and calls the methods that a subclass may define, and decides which can be trusted.

A *shortcut*, such as a closed-form mean, restates what another method defines. It is trusted only
if it was written at or below the class that holds the definition: a subclass that overrides
`value` thus loses its parent's tables, maximiser and mean.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

F = TypeVar("F", bound=Callable[..., Any])
_BUILT_IN = 1000  # jaxdg's own classes agree with each other, so they share one depth.


def optional(method: F) -> F:
    """Marks a base class's method as a default, which counts as not being defined."""
    method.is_default = True  # type: ignore[attr-defined]
    return method


def is_built_in(cls: type) -> bool:
    """Tells whether jaxdg wrote a class."""
    return cls.__module__.startswith("jaxdg._src")


def _locate(owner: Any, name: str, is_method: bool = True) -> tuple[float, Any]:
    """Returns how far up the classes a hook is defined, and the hook. Data is not a method."""
    own = getattr(owner, "__dict__", {})
    if name in own and callable(own[name]) == is_method:
        return -1, own[name]
    for level, cls in enumerate(type(owner).__mro__):
        if name in vars(cls) and callable(getattr(cls, name)) == is_method:
            found = vars(cls)[name]
            level = _BUILT_IN if is_built_in(cls) else level
            bound = found.__get__(owner, type(owner)) if hasattr(found, "__get__") else found
            return math.inf if getattr(found, "is_default", False) else level, bound
    return math.inf, None


def depth(owner: Any, name: str) -> float:
    """Returns a number that is lower the later a method was defined, and infinite if it was not."""
    return _locate(owner, name)[0]


def defines(owner: Any, name: str) -> bool:
    """Tells whether an object has more than the default for a method."""
    return depth(owner, name) < math.inf


def overrides(owner: Any, *names: str) -> bool:
    """Tells whether a user's code has replaced any of these methods."""
    return any(depth(owner, name) < _BUILT_IN for name in names)


def trusted(owner: Any, shortcut: str, *definitions: str) -> bool:
    """Tells whether a shortcut is defined, and none of the definitions was overridden since."""
    level = depth(owner, shortcut)
    return level < math.inf and all(level <= depth(owner, name) for name in definitions)


def trusted_flag(owner: Any, flag: str, *definitions: str) -> bool:
    """Reads a class's flag on the same terms."""
    level, value = _locate(owner, flag, is_method=False)
    return bool(value) and all(level <= depth(owner, name) for name in definitions)


@functools.lru_cache(maxsize=1024)
def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _parameters(method: Any) -> list[inspect.Parameter] | None:
    try:
        signature = _signature(getattr(method, "__func__", method))
    except TypeError:  # It cannot be hashed.
        return None
    if signature is None:
        return None
    found = list(signature.parameters.values())
    is_bound = hasattr(method, "__func__") and found and found[0].kind != found[0].VAR_POSITIONAL
    return found[1:] if is_bound else found


def asks_for(owner: Any, name: str, *extras: str) -> bool:
    """Tells whether a method has a parameter with one of these names, after its `*`."""
    found = _parameters(_locate(owner, name)[1]) or []
    return any(p.name in extras and p.kind == p.KEYWORD_ONLY for p in found)


def call(owner: Any, name: str, arguments: dict[str, Any], **extras: Any) -> Any:
    """Calls a hook with the arguments in order, and with those extras that it asks for by name."""
    method = _locate(owner, name)[1]
    if (found := _parameters(method)) is None:
        return method(*arguments.values())
    asked = {p.name: extras[p.name] for p in found if p.name in extras and p.kind == p.KEYWORD_ONLY}
    try:
        inspect.Signature(found).bind(*arguments.values(), **asked)
    except TypeError as error:
        offer = f", then after a * any of {', '.join(extras)}" if extras else ""
        raise TypeError(
            f"{type(owner).__name__}.{name} must take ({', '.join(['self', *arguments])}){offer}: "
            f"{error}"
        ) from None
    return method(*arguments.values(), **asked)


def shaped(owner: Any, name: str, value: Any, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Returns a hook's result as an array of this shape, which one number may stand for."""
    wanted = f"{type(owner).__name__}.{name} must return {dtype.__name__}{list(shape)}"
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {type(value).__name__}") from None
    if array.shape not in ((), shape) or (dtype is bool and array.dtype.kind == "f"):
        raise ValueError(f"{wanted}, not {array.dtype}{list(array.shape)}")
    return jnp.broadcast_to(array.astype(dtype), shape)


def several(owner: Any, name: str, values: Any, *shapes: tuple[int, ...]) -> tuple[Array, ...]:
    """Returns a hook's results, one for each shape."""
    is_sequence = isinstance(values, tuple | list) or np.ndim(values) > 0
    if not is_sequence or len(values) != len(shapes):
        raise ValueError(f"{type(owner).__name__}.{name} must return {len(shapes)} values")
    return tuple(shaped(owner, name, *pair) for pair in zip(values, shapes, strict=True))


def same_form(owner: Any, name: str, new: Any, old: Any) -> Any:
    """Returns the state that a hook gave back, which must be shaped like the one that it got."""

    def form(tree: Any) -> Any:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    if form(new) != form(old):
        before, after = (jax.tree.map(jnp.shape, tree) for tree in (old, new))
        raise ValueError(
            f"{type(owner).__name__}.{name} must keep the shapes {before}, but returns {after}"
        )
    return jax.tree.map(_widened, new, old)


def _widened(new: Any, old: Any) -> Any:
    """Casts a leaf to its former type, where that loses nothing."""
    is_safe = jnp.issubdtype(jnp.result_type(old), jnp.floating)
    return jnp.asarray(new, jnp.result_type(old)) if is_safe else new
