"""Scales a function to c = 1, in its family's own parameters wherever they can express that."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.functions.base import (
    SetFunction,
    Sum,
    maximiser_of,
    projected,
    table_of,
    upper_bound_of,
)
from jaxdg._src.functions.changing import Changing, phases_of
from jaxdg._src.functions.signed_power import SignedPower

_SAME_VALUES = 1e-12  # Tables with a maximum of 1 that differ by less are equal but for rounding.


class Multiple(Sum):
    """`factor` times a `function` whose own parameters cannot express the multiple.

    It shows that function's attributes as they are, without the factor.
    """

    def __init__(self, function: SetFunction, factor: Any) -> None:
        super().__init__((function,), jnp.reshape(factor, 1))

    @property
    def function(self) -> SetFunction:
        """The member of the family."""
        return self.parts[0]

    @property
    def factor(self) -> Any:
        """What it is multiplied by."""
        return self.factors[..., 0][()]

    def __getattr__(self, name: str) -> Any:
        is_shown = not name.startswith("_") and "parts" in vars(self)
        if is_shown and not callable(value := getattr(self.function, name)):
            return value
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{self.factor} * {self.function!r}"


def without_factor(f: SetFunction) -> SetFunction:
    """Returns g for a positive multiple of g, as both are the same once they are normalised."""
    while isinstance(f, Sum) and len(f.parts) == 1 and f.factors[0] > 0:
        (f,) = f.parts
    return f


def _default_c(f: SetFunction) -> Array:
    """Returns the c that `Problem` would work out."""
    if (best := maximiser_of(f)) is not None:
        return f(best)
    if f.d <= MAX_ENUMERATED_ITEMS:
        # Not `max`, whose gradient is NaN if XLA works the values out twice and they round apart.
        return (table := jnp.asarray(table_of(f)))[table.argmax()]
    if (bound := upper_bound_of(f)) is None:
        raise ValueError(f"past 24 items, probe needs {type(f).__name__} to define upper_bound")
    return bound


def normalised(f: SetFunction) -> SetFunction:
    """Returns f / c. If f changes, one c serves all its functions, so they keep their ratios."""
    c = functools.reduce(jnp.maximum, map(_default_c, phases_of(f)))
    return for_each_phase(lambda part: _times(part, safe_divide(1, c, jnp.nan)), f)


def for_each_phase(change: Callable[[SetFunction], SetFunction], f: SetFunction) -> SetFunction:
    """Applies a change to a function, or to each of those that take turns in it."""
    if isinstance(f, Changing):
        return f._replace(functions=tuple(map(change, f.functions)))
    return change(f)


def _times(f: SetFunction, factor: Array) -> SetFunction:
    """Returns a multiple of f, as a member of its family or else as a `Multiple`."""
    if type(f) is SignedPower:  # `*` cannot do this, as a larger multiple may leave ξ's range.
        xi = f.xi * factor ** jnp.where(f.xi >= 0, 1 / f.nu, f.nu)
        return f._replace(xi=jnp.clip(xi, -1, 1))
    scaled = f * factor
    return scaled if type(scaled) is type(f) else Multiple(f, factor)


def in_own_parameters(multiple: Multiple) -> tuple[SetFunction, Array]:
    """Scales all a multiple's parameters alike, and tells whether that gives its values.

    It does for a function that is homogeneous in them, as one of weights and costs is.
    """
    f = multiple.function
    if f.d > MAX_ENUMERATED_ITEMS:
        return f, jnp.array(False)

    def times(number: Any) -> SetFunction:
        return jax.tree.map(lambda x: x * number if is_parameter(x) else x, f)

    degree = jnp.log2(table_of(times(2.0)).max() / table_of(f).max())
    scaled = projected(times(multiple.factor ** (1 / degree)))
    return scaled, jnp.all(jnp.abs(table_of(scaled) - table_of(multiple)) <= _SAME_VALUES)


def is_parameter(leaf: Any) -> bool:
    """Tells a function's parameters from its indices and masks."""
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
