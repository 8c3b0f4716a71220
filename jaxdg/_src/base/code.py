"""Knows a user's code by what it computes.

JAX finds compiled code by a function's or a class's identity, and freezes the globals and closures
that it read when it was traced. So before any use, the code is traced afresh, and the digest of
that program becomes part of the pytree's structure.
"""

import functools
import hashlib
import random
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxdg._src.base.hooks import is_built_in
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module, fields

T = TypeVar("T")
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}
_INLINED = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


@functools.singledispatch
def exercise(module: Any, d: int, thorough: bool) -> Any:
    """Calls each of a module's hooks on fixed inputs for d items, and returns all the results.

    If thorough, the inputs are many, and the results the same under any version of JAX.
    """
    raise TypeError(f"{type(module).__name__} is not a function, a noise or a policy")


def is_users(module: Module) -> bool:
    """Tells whether a user's code, and not only data, decides what this module itself does."""
    return not is_built_in(type(module)) or any(
        callable(value) and not isinstance(value, Module) for value in vars(module).values()
    )


def holds_code(value: Any) -> bool:
    """Tells the same of a module and of those inside it."""
    if isinstance(value, Module):
        return is_users(value) or any(map(holds_code, vars(value).values()))
    return type(value) is tuple and any(map(holds_code, value))


def pinned(value: T, d: int) -> T:
    """Returns a function, noise or policy that shares compiled code only with its equals.

    Raises:
        ValueError: If the code computes something else each time that it is called.
    """
    if not holds_code(value):
        return value
    if isinstance(value, tuple):
        return tuple(pinned(part, d) for part in value)  # type: ignore[return-value]
    assert isinstance(value, Module)
    if is_users(value):
        return value._replace(_program=program(value, d))
    return value._replace(**{k: pinned(v, d) for k, v in fields(value).items() if holds_code(v)})


def program(module: Module, d: int) -> str:
    """Returns a digest of what a module computes from its parameters."""

    def trace() -> str:
        with jax.enable_x64(True):
            closed = jax.make_jaxpr(lambda m: exercise(as_arrays(m), d, False))(abstract)
        return _graph(closed, [str(k) for k in range(len(closed.in_avals))])[1]

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        return jax.ShapeDtypeStruct(
            np.shape(leaf), float if jax.dtypes.issubdtype(dtype, np.floating) else dtype
        )

    abstract, before = jax.tree.map(describe, module), _generators()
    first = trace()
    if first != trace() or before != _generators():
        raise ValueError(
            f"{type(module).__name__} is not pure: it gives another result each time, as code that "
            "uses NumPy's or Python's random generator does. JAX would freeze one draw. Keep a "
            "function free of randomness and put that in a jaxdg.Noise; in a noise or a policy, "
            "draw with jax.random from the key that is passed in."
        )
    return f"{jax.__version__}:{first}"


def programs(value: Any) -> list[str]:
    """Returns the digests that `pinned` has left in a module and in those inside it."""
    if isinstance(value, Module):
        own = vars(value).get("_program")
        return [own] if own else programs(tuple(v for _, v in sorted(fields(value).items())))
    return [x for part in value for x in programs(part)] if type(value) is tuple else []


def _generators() -> tuple[Any, ...]:
    state: Any = np.random.get_state(legacy=False)
    return repr(state["state"].get("pos")), state["has_gauss"], random.getstate()[1][-1]


def _hash(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:32]


def _constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return f"tracer {id(value)}"
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return _hash(str(array.dtype), str(array.shape), hashlib.sha256(array.tobytes()).hexdigest())


def _is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _parameter(value: Any) -> str:
    if _is_program(value):
        count = len(getattr(value, "jaxpr", value).invars)
        return _graph(value, [str(k) for k in range(count)])[1]
    if isinstance(value, tuple | list):
        return _hash(*map(_parameter, value))
    if isinstance(value, np.ndarray):
        return _constant(value)
    is_plain = isinstance(value, int | float | str | np.dtype | np.generic)
    return repr(value) if is_plain else getattr(value, "_name_", type(value).__name__)


def _graph(closed: Any, inputs: Sequence[str]) -> tuple[list[str], str]:
    """Hashes each result from the operations that lead to it, so names and order do not count."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.constvars, map(_constant, getattr(closed, "consts", ())), strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> str:
        return _constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        if name in _INLINED:
            results = _graph(next(filter(_is_program, equation.params.values())), operands)[0]
        else:
            settings = [f"{k}={_parameter(v)}" for k, v in sorted(equation.params.items())]
            node = _hash(name, *settings, *(sorted(operands) if name in _COMMUTATIVE else operands))
            results = [f"{node}.{k}" for k in range(len(equation.outvars))]
        known |= zip(equation.outvars, results, strict=True)
    outputs = [*map(read, jaxpr.outvars)]
    return outputs, _hash(*outputs)


def scattered(*shape: int) -> np.ndarray:
    """Returns fixed numbers in (0, 1) that look random, for `exercise`."""
    return np.random.RandomState(0).random_sample(shape)  # NumPy keeps this stream for good.
