"""Reads the signature of a user's method, checks what it returns, and names their mistakes."""

import functools
import inspect
import traceback
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.inheritance import method_of

_LIBRARIES = (Path(jax.__file__).parent, Path(np.__file__).parent, Path(__file__).parents[1])
# JAX's errors for Python that needs a traced value, the narrowest first, with what to write.
UNTRACEABLE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "Python's if, while, and, or, not, min and max cannot look at a traced value. Use "
        "jnp.where, &, |, ~, jnp.minimum and jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot take a traced value. Use jax.numpy, and pass a NumPy array through "
        "jnp.asarray before indexing it"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "a traced mask cannot index an array. Use jnp.where(mask, array, 0)"
    ),
    jax.errors.TracerIntegerConversionError: (
        "a traced value cannot index a list or set a range. Use an array from jax.numpy"
    ),
    jax.errors.ConcretizationTypeError: (
        "float, int, the math module and an array's shape cannot take a traced value. Use jax.numpy"
    ),
}


@functools.lru_cache(maxsize=1024)
def _parameters_of(function: Any, is_bound: bool) -> tuple[inspect.Parameter, ...]:
    found = tuple(inspect.signature(function).parameters.values())
    has_self = is_bound and found and found[0].kind != inspect.Parameter.VAR_POSITIONAL
    return found[1:] if has_self else found


def parameters_of(method: Any) -> tuple[inspect.Parameter, ...]:
    """Returns a method's parameters after `self`. One that hides them counts as taking `*args`."""
    try:
        return _parameters_of(getattr(method, "__func__", method), hasattr(method, "__func__"))
    except (TypeError, ValueError):
        return (inspect.Parameter("arguments", inspect.Parameter.VAR_POSITIONAL),)


def asks_for(owner: Any, name: str, *extras: str) -> bool:
    """Tells whether a method has a keyword-only parameter with one of these names."""
    parameters = parameters_of(method_of(owner, name))
    return any(x.name in extras and x.kind == x.KEYWORD_ONLY for x in parameters)


def takes(owner: Any, name: str, count: int) -> bool:
    """Tells whether a method takes so many positional arguments."""
    positional = [x for x in parameters_of(method_of(owner, name)) if x.kind != x.KEYWORD_ONLY]
    try:
        inspect.Signature(positional).bind(*range(count))
    except TypeError:
        return False
    return True


def untraceable(title: str, error: Exception) -> TypeError:
    """Turns one of JAX's errors in `UNTRACEABLE` into one that shows the user's own line."""
    advice = next(text for kind, text in UNTRACEABLE.items() if isinstance(error, kind))
    place = ""
    for frame in traceback.extract_tb(error.__traceback__):
        if not any(Path(frame.filename).is_relative_to(folder) for folder in _LIBRARIES):
            place = f"\n  {frame.filename}, line {frame.lineno}: {frame.line}"
    return TypeError(f"JAX cannot trace {title}: {advice}.{place}")


def as_array(
    owner: Any, name: str, value: Any, shape: tuple[int, ...], dtype: Any = float
) -> Array:
    """Returns a method's result as an array of this shape, which one number may stand for."""
    wanted = f"{type(owner).__name__}.{name} must return {dtype.__name__}{list(shape)}"
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {type(value).__name__}") from None
    if array.shape not in ((), shape) or (dtype is bool and array.dtype.kind == "f"):
        raise ValueError(f"{wanted}, not {array.dtype}{list(array.shape)}")
    return jnp.broadcast_to(array.astype(dtype), shape)


def as_tuple(owner: Any, name: str, results: Any, *shapes: tuple[int, ...]) -> tuple[Array, ...]:
    """Returns a method's results as float arrays, one for each shape."""
    is_sequence = isinstance(results, tuple | list) or np.ndim(results) > 0
    if not is_sequence or len(results) != len(shapes):
        raise ValueError(f"{type(owner).__name__}.{name} must return {len(shapes)} values")
    return tuple(as_array(owner, name, x, shape) for x, shape in zip(results, shapes, strict=True))


def as_state(owner: Any, name: str, new: Any, old: Any) -> Any:
    """Returns the state that a method gave back, which must be shaped like the one that it got."""

    def form(tree: Any) -> Any:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    def keep_float(new: Any, old: Any) -> Any:
        was_float = jnp.issubdtype(jnp.result_type(old), jnp.floating)
        return jnp.asarray(new, jnp.result_type(old)) if was_float else new

    if form(new) != form(old):
        before, after = (jax.tree.map(jnp.shape, tree) for tree in (old, new))
        raise ValueError(
            f"{type(owner).__name__}.{name} must keep the shapes {before}, but returns {after}"
        )
    return jax.tree.map(keep_float, new, old)
