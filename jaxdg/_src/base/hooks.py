"""The hooks, which are the methods that a user may write: their table, and how they are called.

A call passes the keywords that a hook asks for, checks what it returns, and names any mistake.
"""

import functools
import inspect
import traceback
import warnings
from pathlib import Path
from typing import Any, NamedTuple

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


class Hook(NamedTuple):
    """How jaxdg calls one method.

    Attributes:
        arguments: What it is given by position, after `self`.
        keywords: What it may also ask for, by having a keyword-only parameter of that name.
        is_shortcut: Whether it only restates what its class's definition implies.
    """

    arguments: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    is_shortcut: bool = False


class Interface(dict[str, Hook]):
    """The hooks of one base class, by name."""

    def shortcuts(self) -> list[str]:
        """Returns the names of the hooks that are shortcuts."""
        return [name for name, hook in self.items() if hook.is_shortcut]

    def any_asks_for(self, owner: Any, *keywords: str) -> bool:
        """Tells whether any of an object's hooks that may ask for one of these keywords does."""
        offered = (name for name, hook in self.items() if set(keywords) & set(hook.keywords))
        return any(asks_for(owner, name, *keywords) for name in offered)

    def call(self, owner: Any, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Calls an object's hook with the arguments, and with those keywords that it asks for."""
        hook, method = self[name], method_of(owner, name)
        title, parameters = f"{type(owner).__name__}.{name}", parameters_of(method)
        offered = [keyword for keyword in hook.keywords if keyword in keywords]
        asked = {x: keywords[x] for x in offered if asks_for(owner, name, x)}
        try:
            given = inspect.Signature(parameters).bind(*arguments, **asked).arguments
        except TypeError as error:
            offer = f", then after a * any of {', '.join(offered)}" if offered else ""
            wanted = ", ".join(["self", *hook.arguments])
            raise TypeError(f"{title} must take ({wanted}){offer}: {error}") from None
        for missed in (x.name for x in parameters if x.name in offered and x.name not in given):
            warnings.warn(
                f"{title} never receives {missed}, which keeps its default. To receive "
                f"it, make it keyword-only, as in (..., *, {missed}). Otherwise rename it.",
                stacklevel=1,
            )
        try:
            return method(*arguments, **asked)
        except tuple(UNTRACEABLE) as error:  # JAX's own message lists jaxdg's operations.
            raise untraceable(title, error) from None


FUNCTION = Interface(
    value=Hook(("mask",)),
    mean=Hook(("x",), is_shortcut=True),
    mean_gains=Hook(("order",), is_shortcut=True),
    local_gains=Hook(("order",), is_shortcut=True),
    maximiser=Hook(is_shortcut=True),
    upper_bound=Hook(is_shortcut=True),
    project=Hook(is_shortcut=True),
)
LOCAL_GAINS = Interface(
    start=Hook(),
    gains=Hook(("memo", "item")),
    settle=Hook(("memo", "item", "p")),
    moments=Hook(("memo", "item"), is_shortcut=True),
    total_moments=Hook(("p", "alpha", "beta"), is_shortcut=True),
)
NOISE = Interface(
    sample=Hook(("key", "values", "c"), ("mask",)),
    sub_gaussian=Hook(("c",)),
    moments=Hook(("values", "c"), ("mask",), is_shortcut=True),
    sample_mean=Hook(("key", "values", "c", "rounds"), ("mask",), is_shortcut=True),
    for_function=Hook(("f",)),
)
CONSTRAINT = Interface(allows=Hook(("mask",)))
POLICY = Interface(
    init=Hook(("setting",), ("key",)),
    ask=Hook(("key", "state")),
    tell=Hook(("state", "mask", "reward"), ("key", "rounds", "gains")),
    read_progress=Hook(("key", "state")),
    read_quantities=Hook(("state",)),
)
_ESTIMATES, _PLACE = ("alpha", "beta", "tau", "setting"), ("item", "memory")
VARIANCES = ("var_alpha", "var_beta")
RULE = Interface(
    stop=Hook(_ESTIMATES, (*_PLACE, *VARIANCES)),
    margin=Hook(_ESTIMATES, (*_PLACE, *VARIANCES)),
    loss_width=Hook(("setting",), _PLACE),
    max_blocks=Hook(("setting",), _PLACE),
    probability=Hook(("alpha", "beta", "stopped"), ("tau", "setting", *_PLACE, *VARIANCES)),
    init_memory=Hook(("setting",)),
    update_memory=Hook(("memory", *_ESTIMATES), ("item", *VARIANCES)),
)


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
