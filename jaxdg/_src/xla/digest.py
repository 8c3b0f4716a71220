"""Hashes traced programs. Names, comments and the order of independent steps do not count.

Only what is recognised is hashed. Any other operation or parameter makes a program *opaque*: an
edit could hide in it, so its hash proves nothing.
"""

import enum
import functools
import hashlib
import sys
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdg._src.base.precision import is_key
from jaxdg._src.base.pytree import without_addresses
from jaxdg._src.xla import jaxprs

_COMMUTATIVE = {"eq", "ne"}
# A chain of one of these gives the same in any order, to rounding. A loop over a set of strings
# builds it in another order in each process.
_ASSOCIATIVE = {"add", "mul", "max", "min", "and", "or", "xor"}
_CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}  # They run code that no trace shows.
_PLACEMENT = {"sharding", "out_sharding", "devices", "device"}  # Where to compute, and not what.
_ALSO_TRACED = {("reduce", "computation")}  # Another parameter holds this function's program.
_TRUSTED = ("jax", "jaxdg")  # A digest is kept with the versions of these packages.
# The parameters whose text says all that they are: these types, and JAX's with these names.
_PLAIN = (type(None), int, float, complex, str, np.generic, np.dtype, jax.tree_util.PyTreeDef)
_PLAIN_IN_JAX = {"FTTuple", "ShapedArray", "Tolerance", "KeyTy"}


class ProgramHasher(jaxprs.Walker[str]):
    """Hashes each result of a program from the operations that lead to it.

    Attributes:
        met_opaque: Whether any program so far has a callback, or anything else that is not known.
        met_debugging: Whether any calls `jax.debug`, which changes no result and so no hash.
        own_derivatives: The operations that bring their own derivative, which no hash covers.
    """

    def __init__(self) -> None:
        self.met_opaque = self.met_debugging = False
        self.own_derivatives: list[Any] = []
        self._chains: dict[tuple[str, str], int] = {}  # The sum of the hashes of a chain's terms.
        self._effects: list[str] = []  # The hashes of the writes to mutable arrays so far.

    def digest(self, program: Any) -> str:
        """Returns the hash of a jaxpr, whose inputs are known by their places."""
        outer, self._effects = self._effects, []
        outputs = self.of_outputs(program)
        effects, self._effects = self._effects, outer
        return hash_of(*outputs, *effects)

    def of_outputs(self, program: Any) -> list[str]:
        """Returns a hash for each of a jaxpr's outputs."""
        inputs = getattr(program, "jaxpr", program).invars
        return self.run(program, [f"input {k}" for k in range(len(inputs))])

    def constant(self, value: Any) -> str:
        return _of_constant(value)

    def step(self, equation: Any, operands: list[str]) -> list[str]:
        if equation.primitive.name in jaxprs.OWN_DERIVATIVE:
            self.own_derivatives.append(equation)
        return super().step(equation, operands)

    def results(self, operation: jaxprs.Operation, operands: list[str]) -> list[str]:
        count, equation = len(operation.result_types), operation.equation
        is_debugging = ["Debug" in type(effect).__name__ for effect in equation.effects]
        self.met_debugging |= any(is_debugging)
        if is_debugging and all(is_debugging) and not count:
            return []
        found = self._of_operation(equation.primitive, operation.parameters, operands)
        if not all(is_debugging):
            self._effects.append(found)
        return [found] if count == 1 else [f"{found}.{k}" for k in range(count)]

    def _of_operation(self, primitive: Any, parameters: dict[str, Any], operands: list[str]) -> str:
        name = primitive.name
        self.met_opaque |= name in _CALLBACKS or not _is_trusted(primitive)
        settings = [
            f"{key}={self._of_parameter(value)}"
            for key, value in sorted(parameters.items())
            if value is not None and key not in _PLACEMENT and (name, key) not in _ALSO_TRACED
        ]
        if name in _ASSOCIATIVE and not settings:
            total = sum(self._chains.get((name, x)) or int(hash_of(x), 16) for x in operands)
            self._chains[name, (chain := hash_of(name, hex(total)))] = total
            return chain
        return hash_of(name, *settings, *(sorted(operands) if name in _COMMUTATIVE else operands))

    def _of_parameter(self, value: Any) -> str:
        if jaxprs.is_program(value):
            return self.digest(value)
        if _is_own_generator(value):  # Its name is among its fields, and tells its functions.
            return hash_of(*("a function" if callable(x) else self._of_parameter(x) for x in value))
        if isinstance(value, tuple | list):
            return hash_of(*map(self._of_parameter, value))
        if isinstance(value, np.ndarray):
            return _of_constant(value)
        if isinstance(value, enum.Enum):
            return value.name
        is_plain = _package_of(type(value)) == "jax" and type(value).__name__ in _PLAIN_IN_JAX
        if is_plain or isinstance(value, _PLAIN):
            return without_addresses(str(value))
        self.met_opaque = True
        return "a function" if callable(value) else type(value).__name__


def _package_of(code: Any) -> str:
    return (getattr(code, "__module__", None) or "").partition(".")[0]


def _is_own_generator(value: Any) -> bool:
    """Tells whether a parameter is one of the random generators that come with JAX."""
    is_generator = type(value).__name__ == "PRNGImpl" and isinstance(value, tuple)
    return is_generator and all(_package_of(x) == "jax" for x in value if callable(x))


@functools.cache
def _is_trusted(primitive: Any) -> bool:
    """Tells whether JAX or jaxdg defines a primitive. Another's rules are code no trace shows."""
    return primitive in _trusted_primitives(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _trusted_primitives(modules_loaded: int) -> set[Any]:
    """Returns the primitives of those modules. The argument only renews them after an import."""
    loaded = sys.modules.copy().items()
    modules = (module for name, module in loaded if name.partition(".")[0] in _TRUSTED)
    members = (x for module in modules for x in getattr(module, "__dict__", {}).copy().values())
    return {x for x in members if issubclass(type(x), core.Primitive)}


def derivative_of(equation: Any) -> Any:
    """Returns the program of one operation's derivative, as `jax.grad` would trace it."""
    inputs = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, core.Literal)))
    inner: Any = jaxprs.inner_program(equation)
    no_names = inner.jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], inputs, equation.outvars, [equation], equation.effects, no_names)
    operation = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))

    def pull_back(*arguments: Any) -> Any:
        results, transpose = jax.vjp(operation, *arguments)
        return transpose(jax.tree.map(_as_cotangent, results))

    with jax.enable_x64(True):
        return jax.make_jaxpr(pull_back)(*(jaxprs.shape_of(x.aval) for x in inputs))


def _as_cotangent(result: Any) -> Any:
    is_inexact = jax.dtypes.issubdtype(result.dtype, np.inexact)
    return result if is_inexact else np.zeros(result.shape, jax.dtypes.float0)


def hash_of(*parts: str) -> str:
    """Returns 128 bits of the SHA-256 of some strings."""
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:32]


def _of_constant(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):  # The code closes over an argument of `grad` or `jit`.
        return f"tracer {id(value)}"
    if is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return hash_of(str(array.dtype), str(array.shape), hashlib.sha256(array.tobytes()).hexdigest())
