"""What the checks share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.precision import is_key, to_numpy
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.xla.jit import cached_jit

LEVEL = 1e-6  # The chance that a statistical check fails something that is right.


def require(holds: Any, message: str) -> None:
    """Raises AssertionError unless a promise holds."""
    if not holds:
        raise AssertionError(message)


def same(a: Any, b: Any, slack: float = 1e-12) -> bool:
    """Tells whether two pytrees are equal to rounding."""

    def plain(x: Any) -> Any:
        return jax.random.key_data(x) if is_key(x) else x

    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(np.allclose(plain(x), plain(y), 1e-9, slack, equal_nan=True) for x, y in pairs)


def unoptimised_jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function as one unoptimised program, whose results are NumPy's arrays.

    Otherwise JAX would compile a program for each of its operations, and for each on its results.
    """
    compiled = cached_jit(fn)
    return lambda *arguments: to_numpy(compiled(*arguments, skip_optimisation=True))


def traced(module: Any, actions: ActionSet | None = None) -> Any:
    """Traces a user's code, and reports impurity or a wrong shape as a broken promise."""
    try:
        return with_code_digest(module, actions, strict=True)
    except ValueError as error:
        raise AssertionError(str(error)) from error
