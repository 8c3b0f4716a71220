"""Getting 64 bits without changing a global setting."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
ROUNDING_ULPS = 32  # Two ways to add up some hundreds of terms agree to so many last places.


def is_traced(*trees: Any) -> bool:
    """Tells whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Tells whether JAX is recording operations, as under `jit`, even those on concrete values."""
    return is_traced(jnp.add(0, 0))


def has_x64() -> bool:
    """Tells whether JAX computes in 64 bits here."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_x64(caller: str) -> None:
    """Raises unless JAX computes in 64 bits."""
    if not has_x64():
        raise RuntimeError(
            f"{caller} needs 64-bit arithmetic. Put this line at the top of your program: "
            'jax.config.update("jax_enable_x64", True)'
        )


def in_x64(fn: Callable[P, T]) -> Callable[P, T]:
    """Runs `fn` in 64 bits where that can be switched on, which is outside any transformation.

    When it does switch, JAX arrays come back as NumPy arrays, so that nothing rounds them later.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_x64() or is_traced(args, list(kwargs.values())) or is_staging():
            return fn(*args, **kwargs)
        with jax.enable_x64(True):
            result = fn(*args, **kwargs)
            return result if is_traced(result) else to_numpy(result)

    return wrapped


def to_numpy(tree: T) -> T:
    """Turns every JAX array that is no random key into NumPy's."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
        return tree

    def moved(x: Any) -> Any:
        return np.asarray(x)[()] if isinstance(x, jax.Array) and not is_key(x) else x

    return jax.tree.map(moved, tree)


def is_key(x: Any) -> bool:
    """Tells whether something is a JAX random key, which NumPy cannot hold."""
    return jax.dtypes.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key)


def as_arrays(tree: T) -> T:
    """Turns every leaf into a JAX array, with floats at the widest precision in force."""

    def convert(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def rounding_error(scale: Any) -> jax.Array:
    """Returns the size below which a difference of values of size `scale` is only rounding."""
    scale = jnp.asarray(scale, float)
    return ROUNDING_ULPS * jnp.finfo(scale.dtype).eps * jnp.abs(scale)


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Keeps bookkeeping on the CPU, so that it takes no accelerator's memory."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX was told to use no CPU.
        return contextlib.nullcontext()
