"""Hashes traced programs. Names, comments and the order of independent steps do not count."""

import enum
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdg._src.base.precision import is_key
from jaxdg._src.base.pytree import without_addresses

_COMMUTATIVE = {"eq", "ne"}
# A chain of one of these gives the same in any order, to rounding. A loop over a set of strings
# builds it in another order in each process.
_ASSOCIATIVE = {"add", "mul", "max", "min", "and", "or", "xor"}
_OWN_DERIVATIVE = {"custom_jvp_call", "custom_vjp_call"}
_WRAPPERS = {"jit", "pjit", "closed_call", "remat2", *_OWN_DERIVATIVE}
_CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}  # They run code that no trace shows.
_PLACEMENT = {"sharding", "out_sharding", "devices", "device"}  # Where to compute, and not what.


class ProgramHasher:
    """Hashes each result of a program from the operations that lead to it.

    Attributes:
        met_callback: Whether any program so far calls out of JAX, so that its hash proves nothing.
        met_debugging: Whether any calls `jax.debug`, which changes no result and so no hash.
        own_derivatives: The operations that bring their own derivative, which no hash covers.
    """

    def __init__(self) -> None:
        self.met_callback = self.met_debugging = False
        self.own_derivatives: list[Any] = []
        self._chains: dict[tuple[str, str], int] = {}  # The sum of the hashes of a chain's terms.

    def digest(self, program: Any) -> str:
        """Returns the hash of a jaxpr, whose inputs are known by their places."""
        places = range(len(getattr(program, "jaxpr", program).invars))
        outputs, effects = self._run(program, [f"input {k}" for k in places])
        return hash_of(*outputs, *effects)

    def _run(self, program: Any, inputs: Sequence[str]) -> tuple[list[str], list[str]]:
        """Returns the hashes of a program's outputs, and of its writes to mutable arrays."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        hashes = dict(zip(jaxpr.constvars, map(_of_constant, constants), strict=True))
        hashes |= zip(jaxpr.invars, inputs, strict=True)

        def read(atom: Any) -> str:
            return _of_constant(atom.val) if isinstance(atom, core.Literal) else hashes[atom]

        effects = []
        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
            if name in _OWN_DERIVATIVE:
                self.own_derivatives.append(equation)
            if name in _WRAPPERS:
                inner = next(filter(_is_program, equation.params.values()))
                results, inner_effects = self._run(inner, operands)
                effects += inner_effects
            else:
                operation = self._of_operation(name, equation.params, operands)
                count = len(equation.outvars)
                results = [operation] if count == 1 else [f"{operation}.{k}" for k in range(count)]
                is_debugging = ["Debug" in type(effect).__name__ for effect in equation.effects]
                self.met_debugging |= any(is_debugging)
                if not all(is_debugging):
                    effects.append(operation)
            hashes |= zip(equation.outvars, results, strict=True)
        return [read(atom) for atom in jaxpr.outvars], effects

    def _of_operation(self, name: str, parameters: dict[str, Any], operands: list[str]) -> str:
        self.met_callback |= name in _CALLBACKS
        settings = [
            f"{key}={self._of_parameter(value)}"
            for key, value in sorted(parameters.items())
            if value is not None and key not in _PLACEMENT
        ]
        if name in _ASSOCIATIVE and not settings:
            total = sum(self._chains.get((name, x)) or int(hash_of(x), 16) for x in operands)
            self._chains[name, (chain := hash_of(name, hex(total)))] = total
            return chain
        return hash_of(name, *settings, *(sorted(operands) if name in _COMMUTATIVE else operands))

    def _of_parameter(self, value: Any) -> str:
        if _is_program(value):
            return self.digest(value)
        if isinstance(value, tuple | list):
            return hash_of(*map(self._of_parameter, value))
        if isinstance(value, np.ndarray):
            return _of_constant(value)
        if isinstance(value, enum.Enum):
            return value.name
        return "a function" if callable(value) else without_addresses(str(value))


def derivative_of(equation: Any) -> Any:
    """Returns the program of one operation's derivative, as `jax.grad` would trace it."""
    inputs = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, core.Literal)))
    no_names = equation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], inputs, equation.outvars, [equation], equation.effects, no_names)
    operation = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))

    def pull_back(*arguments: Any) -> Any:
        results, transpose = jax.vjp(operation, *arguments)
        return transpose(results)

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in inputs]
    with jax.enable_x64(True):
        return jax.make_jaxpr(pull_back)(*shapes)


def hash_of(*parts: str) -> str:
    """Returns 128 bits of the SHA-256 of some strings."""
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:32]


def _is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _of_constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):  # The code closes over an argument of `grad` or `jit`.
        return f"tracer {id(value)}"
    if is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return hash_of(str(array.dtype), str(array.shape), hashlib.sha256(array.tobytes()).hexdigest())
