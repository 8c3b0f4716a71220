"""Opens the operations of a traced program that only stand for another program."""

import contextlib
import functools
from typing import Any

import jax
from jax.extend import core

# Newer JAX keeps an operation such as `searchsorted` or `custom_root` whole, as a Python object.
_HIGH_LEVEL = "call_hi_primitive"
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_WRAPPERS = {"jit", "pjit", "closed_call", "eval_jaxpr", "remat2", *_CUSTOM}
OWN_DERIVATIVE = {*_CUSTOM, _HIGH_LEVEL}  # The inner program does not show these ones' derivatives.


def is_program(value: Any) -> bool:
    """Tells whether a value is a jaxpr, with or without its constants."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def inner_program(equation: Any) -> Any | None:
    """Returns the jaxpr that an equation runs on its operands, or None if it has no such form."""
    primitive = equation.primitive
    if primitive.name in _WRAPPERS:
        return next(filter(is_program, equation.params.values()), None)
    if primitive.name == _HIGH_LEVEL:
        # An operation that cannot be expanded is one more that the caller does not know.
        with contextlib.suppress(Exception), jax.enable_x64(True), jax.disable_jit(False):
            expand = functools.partial(primitive.to_lojax, **equation.params)
            return jax.make_jaxpr(expand)(*(shape_of(x.aval) for x in equation.invars))
    return None


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """Returns an abstract value in the form that `jax.make_jaxpr` takes."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
