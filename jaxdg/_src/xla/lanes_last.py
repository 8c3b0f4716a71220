"""A `vmap` for CPU that keeps the lanes on the last axis, where one instruction serves several.

A lane is one run of a batch. JAX puts the lanes first. Then `mask[ends]` reads one byte at a time,
and a sum adds one number at a time. With the lanes last, both work on whole rows. This holds for
any code, a user's too: the few operations that are named here keep the lanes last, and every other
one is left to `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.xla import jaxprs
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.vectorised import folded

_FIRST, _LAST = 0, -1
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "clamp", "pow", "integer_pow"),
    *("sqrt", "square", "exp", "expm1", "log", "log1p", "tanh", "logistic", "sign"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite"),
    *("select_n", "convert_element_type", "stop_gradient", "shift_left"),
}
# `vmap` moves the lanes to the front for these, and then back. XLA compiles both moves away.
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "pad", "concatenate"}
_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def with_lanes_last(function: Callable[[Array], Array], mask: Array) -> Array:
    """Returns `function(mask)`. Under `vmap` on CPU, it works with the masks' lanes last.

    It has no reverse gradient.
    """
    program = jax.make_jaxpr(function)(mask)

    @jax.jit
    def one_lane(constants: list[Any], mask: Array) -> Array:
        (result,) = jax.core.eval_jaxpr(program.jaxpr, constants, mask)
        return result

    # JAX puts the lanes first in every loop, and cannot batch a mutable array a step at a time.
    if not jaxprs.is_straight(program):
        return one_lane(list(program.consts), mask)

    @functools.partial(jax.jit, static_argnums=0)  # Loops batch their bodies several times.
    def all_lanes(axes: tuple[int | None, ...], constants: list[Any], masks: Array) -> Array:
        def on_cpu(constants: list[Any], masks: Array) -> Array:
            columns, closed_over = (
                _Lanes(computed_once(masks.T), _LAST),
                map(_Lanes, constants, axes),
            )
            (result,) = _LanesLast().run(program, [columns], closed_over)
            if result.axis is None:
                return jax.lax.broadcast(result.array, (len(masks),))
            return jnp.moveaxis(result.array, result.axis, _FIRST)

        elsewhere = jax.vmap(one_lane, (list(axes), _FIRST))
        return jax.lax.platform_dependent(constants, masks, cpu=on_cpu, default=elsewhere)

    batched = jax.custom_batching.custom_vmap(one_lane)

    @batched.def_vmap
    def in_lanes(_: int, is_batched: Any, constants: list[Any], masks: Array) -> tuple[Array, bool]:
        of_constants, of_masks = is_batched
        axes = [_FIRST if own else None for own in of_constants]
        if not of_masks:
            return jax.vmap(one_lane, (axes, None))(constants, masks), True
        return all_lanes(tuple(axes), constants, masks), True

    return batched(list(program.consts), mask)


class _Lanes(NamedTuple):
    """One of a program's arrays, as all the lanes have it."""

    array: Any
    axis: int | None  # That of the lanes, which is the first or the last. None if they share it.

    @property
    def has_lanes_last(self) -> bool:
        """Whether it has lanes, and no axis after them."""
        return self.axis == _LAST or (self.axis == _FIRST and np.ndim(self.array) == 1)


class _LanesLast(jaxprs.Walker[_Lanes]):
    """Runs the program of one lane for all of them."""

    def constant(self, value: Any) -> _Lanes:
        return _Lanes(value, None)

    def results(self, operation: jaxprs.Operation, operands: list[_Lanes]) -> list[_Lanes]:
        name, arrays = operation.name, [x.array for x in operands]
        if not (own := [x for x in operands if x.axis is not None]):
            return [_Lanes(x, None) for x in operation.apply(*arrays)]
        are_last = all(x.has_lanes_last for x in own)
        if are_last and name in _ELEMENTWISE:
            return [_Lanes(_elementwise(operation, operands), _LAST)]
        if are_last and name == "gather" and operands[1].axis is None:
            return [_Lanes(_gathered_rows(operation, *arrays), _LAST)]
        if are_last and name in _REDUCTIONS and _can_be_folded(*operation.operand_types):
            (terms,) = arrays
            for axis in sorted(operation.parameters["axes"], reverse=True):
                terms = folded(_REDUCTIONS[name], terms, axis)
            return [_Lanes(terms, _LAST)]
        axis = _LAST if are_last and name in _REARRANGING else _FIRST
        found = jax.vmap(operation.apply, [x.axis for x in operands], axis)(*arrays)
        return [_Lanes(x, axis) for x in found]


def _can_be_folded(terms: Any) -> bool:
    """Tells whether there are terms, and no short floats, which XLA adds in a higher precision."""
    is_short = jnp.issubdtype(terms.dtype, jnp.floating) and jnp.finfo(terms.dtype).bits < 32
    return terms.size > 0 and not is_short


def _elementwise(operation: jaxprs.Operation, operands: list[_Lanes]) -> Array:
    """Does an operation on arrays that either have their lanes last, or have none."""
    arrays = [
        jnp.asarray(x.array, given.dtype)[..., None] if x.axis is None else x.array
        for x, given in zip(operands, operation.operand_types, strict=True)
    ]
    (result,) = operation.apply(*jnp.broadcast_arrays(*arrays))
    return result


def _gathered_rows(gather: jaxprs.Operation, table: Array, indices: Any) -> Array:
    """Looks up, in a table that has its lanes last, some indices that all lanes share."""
    numbers, sizes = gather.parameters["dimension_numbers"], gather.parameters["slice_sizes"]
    with_lanes = numbers._replace(offset_dims=(*numbers.offset_dims, gather.result_types[0].ndim))
    (rows,) = gather.apply(
        table, indices, dimension_numbers=with_lanes, slice_sizes=(*sizes, table.shape[_LAST])
    )
    return rows
