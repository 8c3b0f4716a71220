"""The one walker over traced programs, which JAX calls jaxprs."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax.extend import core

# Newer JAX keeps an operation such as `searchsorted` or `custom_root` whole, as a Python object.
_HIGH_LEVEL = "call_hi_primitive"
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
_WRAPPERS = {"jit", "pjit", "closed_call", "eval_jaxpr", "remat2", *_CUSTOM}
_LOOPS = {"while", "scan"}
OWN_DERIVATIVE = {*_CUSTOM, _HIGH_LEVEL}  # The inner program does not show these ones' derivatives.


V = TypeVar("V")


class Operation(NamedTuple):
    """One step of a traced program that does not merely stand for another program."""

    name: str
    parameters: dict[str, Any]
    operand_types: list[Any]  # Each with a `dtype` and a `size`, if it is an array's.
    result_types: list[Any]
    equation: Any  # JAX's own record, which only this folder reads.

    def apply(self, *operands: Any, **changed: Any) -> list[Any]:
        """Does the operation on arrays, with some of its parameters changed."""
        primitive = self.equation.primitive
        found = primitive.bind(*operands, **primitive.get_bind_params(self.parameters | changed))
        return found if primitive.multiple_results else [found]


class Walker(Generic[V]):
    """Runs a traced program on stand-ins for its arrays, such as hashes or ranges.

    A subclass says what stands for a constant, and for the results of an operation. Wrappers such
    as `jit` are opened, so that it sees only what is inside them.
    """

    def constant(self, value: Any) -> V:
        """Returns the stand-in for a number or an array that the program holds."""
        raise NotImplementedError

    def results(self, operation: Operation, operands: list[V]) -> list[V]:
        """Returns the stand-ins for an operation's results, from those for its operands."""
        raise NotImplementedError

    def run(
        self, program: Any, arguments: Sequence[V], constants: Iterable[V] | None = None
    ) -> list[V]:
        """Returns the stand-ins for a program's results, from those for its arguments.

        `constants` are the stand-ins for the arrays that it closes over, if they are known.
        """
        jaxpr = getattr(program, "jaxpr", program)
        if constants is None:
            constants = map(self.constant, getattr(program, "consts", ()))
        known = dict(zip(jaxpr.constvars, constants, strict=True))
        known |= zip(jaxpr.invars, arguments, strict=True)

        def read(atom: Any) -> V:
            return self.constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self.step(equation, [read(atom) for atom in equation.invars])
            known |= zip(equation.outvars, results, strict=True)
        return [read(atom) for atom in jaxpr.outvars]

    def step(self, equation: Any, operands: list[V]) -> list[V]:
        """Runs one of JAX's equations, which is either a wrapper or an operation."""
        if (inner := inner_program(equation)) is not None:
            return self.run(inner, operands)
        given, made = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
        operation = Operation(equation.primitive.name, equation.params, given, made, equation)
        return self.results(operation, operands)


class _Dependence(Walker[bool]):
    """Takes each result of an operation to depend on all of its operands."""

    def constant(self, value: Any) -> bool:
        return False

    def results(self, operation: Operation, operands: list[bool]) -> list[bool]:
        return [any(operands)] * len(operation.result_types)


def may_depend_on_first(fn: Callable[..., Any], first: Any, *others: Any) -> bool:
    """Tells whether a function's results may depend on its first argument, which is a pytree."""
    program = jax.make_jaxpr(fn)(first, *others)
    is_first = [True] * len(jax.tree.leaves(first)) + [False] * len(jax.tree.leaves(others))
    return any(_Dependence().run(program, is_first))


def is_program(value: Any) -> bool:
    """Tells whether a value is a jaxpr, with or without its constants."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_straight(program: Any) -> bool:
    """Tells whether a jaxpr works on plain arrays, with no loop outside any branch."""
    equations = getattr(program, "jaxpr", program).eqns
    types = (atom.aval for x in equations for atom in (*x.invars, *x.outvars))
    if not all(isinstance(x, jax.core.ShapedArray) for x in types):
        return False
    inner = (found for x in equations if (found := inner_program(x)) is not None)
    return not any(x.primitive.name in _LOOPS for x in equations) and all(map(is_straight, inner))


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
