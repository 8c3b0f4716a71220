"""What a `Problem` needs to come out of a pickle with the data that it went in with."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import rebuilt

T = TypeVar("T")


class _WideArray:
    """Stands in for a JAX array of 64 bits, which JAX would unpickle in 32 by default."""

    def __init__(self, array: jax.Array) -> None:
        self.values = np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_array, (self.values,)


def _restore_array(values: np.ndarray) -> jax.Array:  # Pickles hold this name.
    with jax.enable_x64(True):
        return jnp.asarray(values)


def keeping_64_bits(tree: T) -> T:
    """Returns a copy that is fit only to be pickled."""

    def wrap(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and not is_traced(leaf)
        is_wide = is_array and leaf.dtype.name in ("float64", "int64", "uint64")
        return _WideArray(leaf) if is_wide else leaf

    return rebuilt(tree, wrap)
