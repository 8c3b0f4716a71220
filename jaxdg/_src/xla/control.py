"""Control flow that stays cheap under `vmap`, whose runs are called lanes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxdg._src.base.stacks import is_common

T = TypeVar("T")
# Lanes are worked on so many at a time. With fewer, starting each kernel costs more than it does.
_GROUP = 128
_FEWEST_LANES = 8 * _GROUP  # A narrower batch has too little to gain.


def _identity(name: str) -> Primitive:
    """Returns a primitive that passes its arguments on, for rules to be added to."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *values: list(values))
    primitive.def_abstract_eval(lambda *values: list(values))
    mlir.register_lowering(primitive, lambda context, *values: list(values))
    return primitive


_any_lane, _stored = _identity("any_lane"), _identity("stored")


def _reduce_lanes(_: Any, flags: Any, axes: Any) -> Any:
    return _any_lane.bind(flags[0] if axes[0] is None else flags[0].any(axes[0])), [None]


def _never_loop(*values: Array) -> list[Array]:
    def never(values: list[Array]) -> Array:
        first = jax.lax.index_in_dim(jax.lax.reshape(values[0], (values[0].size,)), 0, 0, False)
        return (first.real > 0) & (first.real < 0)

    if not values[0].size:
        return list(values)
    return jax.lax.while_loop(never, lambda xs: [x + x for x in xs], list(values))


batching.fancy_primitive_batchers[_any_lane] = _reduce_lanes
batching.fancy_primitive_batchers[_stored] = lambda _, values, axes: (_stored.bind(*values), axes)
ad.primitive_jvps[_stored] = lambda values, tangents: (_stored.bind(*values), tangents)
mlir.register_lowering(_stored, mlir.lower_fun(_never_loop), platform="cpu")


_as_batched = Primitive("as_batched")  # It passes its first argument on, with its second's type.
_as_batched.def_impl(lambda value, model: value)
_as_batched.def_abstract_eval(lambda value, model: model)
mlir.register_lowering(_as_batched, lambda context, value, model: [value])


def _keep_lanes_of_both(_: Any, values: Any, axes: Any) -> Any:
    pairs = list(zip(values, axes, strict=True))
    if None not in axes:
        return _as_batched.bind(*(jnp.moveaxis(x, axis, 0) for x, axis in pairs)), 0
    firsts = (x if axis is None else jax.lax.index_in_dim(x, 0, axis, False) for x, axis in pairs)
    return _as_batched.bind(*firsts), None


batching.fancy_primitive_batchers[_as_batched] = _keep_lanes_of_both


def restored(saved: T, model: T) -> T:
    """Returns some saved values. Under `vmap`, each has lanes only where the model's has.

    A compiled call returns every array with lanes, even one that is equal in all, such as the
    round. Carried on like that, all that follows from it would be worked out for each lane.
    Where the model has no lanes, all get the first lane's value. So the model must depend on
    everything that can make the saved values differ.
    """

    def one(value: Array, like: Array) -> Array:
        like = jax.lax.stop_gradient(jnp.asarray(like))
        value = value if value.dtype == like.dtype else value.astype(like.dtype)
        return _as_batched.bind(value, like)

    return jax.tree.map(one, saved, model)


def resumed(
    go_on: Callable[[T], tuple[T, Any]], first: T, saved: T, has_begun: Array
) -> tuple[T, Any]:
    """Returns `go_on(saved if has_begun else first)`, which gives the next state and anything else.

    Under `vmap`, the saved state gets lanes only where `go_on` can make them differ. JAX finds out
    where as it does for any loop, so this is a loop of one pass.
    """

    def only_pass(state: T, _: None) -> tuple[T, Any]:
        return go_on(select(has_begun, restored(saved, state), state))

    last, others = jax.lax.scan(only_pass, first, length=1)
    return last, jax.tree.map(lambda x: x[0], others)


def computed_once(tree: T) -> T:
    """Returns its argument, on CPU stored in memory first. Elsewhere it compiles to nothing.

    XLA on CPU copies a cheap producer into each of its consumers, even a whole Threefry, and runs
    it without vector instructions inside a gather. JAX 0.10 drops `optimization_barrier` before it
    does so. The operands of a loop are always stored, so this is a loop that never runs.
    """
    leaves, layout = jax.tree.flatten(tree)
    return jax.tree.unflatten(layout, _stored.bind(*map(jnp.asarray, leaves)))


def in_any_lane(flag: ArrayLike) -> Array:
    """Returns the flag, or under `vmap` one flag for all lanes: whether any lane has it."""
    return _any_lane.bind(jnp.asarray(flag))[0]


def on_cpu() -> Array:
    """Returns a flag that the compiler knows, so it keeps only one side of a choice on it."""
    return jnp.asarray(jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False))


def update_if(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` if needed, else `value`.

    A batched `cond` always runs both branches. On CPU this runs `update` only if some lane needs
    it. On a GPU it always does, as a branch would make the host wait for the device.
    """
    run = in_any_lane(needed) | ~on_cpu()
    return jax.lax.cond(run, lambda v: select(needed, update(v), v), lambda v: v, value)


def update_in_place_if(needed: Array, update: Callable[[T], T], value: T) -> T:
    """Is `update_if` without a copy of a value that stays as it is, or a reverse gradient."""
    times = (in_any_lane(needed) | ~on_cpu()).astype(int)
    return jax.lax.fori_loop(0, times, lambda _, v: select(needed, update(v), v), value)


def while_within(
    work: Array,
    is_open: Callable[[T], Array],
    advance: Callable[[Array, T], tuple[Array, T]],
    state: T,
) -> tuple[Array, T]:
    """Is `while_loop`, but ends too once the work that is left is not positive, and returns that.

    `advance` takes and returns the work with the state. All lanes share it, so they pause together.
    """

    def goes_on(carry: tuple[Array, T]) -> Array:
        work, state = carry
        return (work > 0) & in_any_lane(is_open(state))

    def step(carry: tuple[Array, T]) -> tuple[Array, T]:
        work, state = carry
        work, new = advance(work, state)
        return work, select(is_open(state), new, state)

    return jax.lax.while_loop(goes_on, step, (work, state))


def fold_span(
    add: Callable[[Any, T, Array, Array], T],
    data: Any,
    total: T,
    span: tuple[Array, Array],
    width: int,
    most: int,
    may_wait: bool = True,
) -> T:
    """Runs `total = add(data, total, indices, valid)` over a span of indices, `width` at a time.

    The span's length, which is at most `most`, need not be known when compiling. `add` must take
    every array that it reads from `data`. A gradient takes the whole span in one window. So does a
    GPU, unless it `may_wait` for the host.
    """
    if most <= width:
        return _window(add, most, data, total, *span)
    looped = functools.partial(_fold, add, width, most)
    at_once = functools.partial(_window, add, most)
    if may_wait:
        return looped(data, total, *span)
    return jax.lax.platform_dependent(data, total, *span, cpu=looped, default=at_once)


def _window(add: Any, width: int, data: Any, total: T, start: Array, end: Array) -> T:
    indices = start + jnp.arange(width, dtype=start.dtype)
    return add(data, total, jnp.maximum(jnp.minimum(indices, end - 1), 0), indices < end)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _fold(add: Any, width: int, most: int, data: Any, total: T, start: Array, end: Array) -> T:
    def advance(state: tuple[Array, T]) -> tuple[Array, T]:
        first, total = state
        return first + width, _window(add, width, data, total, first, end)

    def is_open(state: tuple[Array, T]) -> Array:
        first, _ = state
        return in_any_lane(first < end)

    _, total = jax.lax.while_loop(is_open, advance, (start, total))
    return total


@_fold.defjvp
def _fold_slope(add: Any, width: int, most: int, values: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_window, add, most), values, tangents)


def without_gradient(tree: T, reason: str) -> T:
    """Returns its argument, and raises if anything tries to differentiate through it."""

    @jax.custom_jvp
    def guard(tree: T) -> T:
        return tree

    @guard.defjvp
    def refuse(values: Any, tangents: Any) -> Any:
        raise ValueError(reason)

    return guard(tree)


def raise_if(is_wrong: Array, error: Exception, tree: T) -> T:
    """Returns a pytree, or raises. Compiled code raises as it runs, inside JAX's own error."""
    is_wrong = in_any_lane(jnp.asarray(is_wrong))
    if not isinstance(is_wrong, jax.core.Tracer):
        if is_wrong:
            raise error
        return tree

    def check(is_wrong: Array) -> Array:
        if is_wrong:
            raise error
        return is_wrong

    # Every result depends on the check, so the compiler cannot leave it out.
    failed = jax.pure_callback(check, jax.ShapeDtypeStruct((), bool), is_wrong)
    return select(failed, jax.tree.map(jnp.zeros_like, tree), tree)


def with_slope_of(value: Array, smooth: Array) -> Array:
    """Returns `value` exactly, with the gradient of `smooth`."""
    return jax.lax.stop_gradient(value) + (smooth - jax.lax.stop_gradient(smooth))


def batched_like(tree: T, key_word: Array) -> T:
    """Returns a loop's starting values, batched under `vmap` as the random key is.

    JAX would otherwise trace the loop again and again to find out that they become batched. A part
    that is `Common` stays as it is.
    """

    def batched(x: Any) -> Any:
        return x if is_common(x) else jnp.where(key_word == key_word, x, x)

    return jax.tree.map(batched, tree, is_leaf=is_common)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """Chooses between two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def once_if_alike(work: Callable[[], T]) -> T:
    """Returns `work()`. It has no reverse gradient.

    Under `vmap` on CPU, if all that it reads is equal in every lane, only the first group of lanes
    does it. The same code serves either way, so no run's last digit depends on its neighbours.
    """
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()

    @jax.custom_batching.custom_vmap
    def run(*inputs: Any) -> list[Array]:
        return one_lane(*inputs)

    @jax.jit
    def one_lane(*inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    @run.def_vmap
    def in_lanes(lanes: int, is_batched: list[bool], *inputs: Any) -> tuple[Any, Any]:
        def together(*inputs: Any) -> list[Array]:
            return jax.vmap(one_lane, [0 if own else None for own in is_batched])(*inputs)

        def in_groups(*inputs: Any) -> list[Array]:
            return _in_groups(together, inputs, is_batched, lanes)

        if lanes < _FEWEST_LANES:
            found = together(*inputs)
        else:
            found = jax.lax.platform_dependent(*inputs, cpu=in_groups, default=together)
        return found, [True] * len(found)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts))


def _in_groups(together: Any, inputs: Any, is_batched: list[bool], lanes: int) -> list[Array]:
    def group(first: Any) -> list[Array]:  # The last one may overlap the one before.
        pairs = zip(inputs, is_batched, strict=True)
        return together(
            *(jax.lax.dynamic_slice_in_dim(x, first, _GROUP) if own else x for x, own in pairs)
        )

    def fill(k: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, group(k * _GROUP), strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(x, new, k * _GROUP, 0) for x, new in pairs]

    differs = jnp.zeros(lanes, bool)
    for x in (x for x, own in zip(inputs, is_batched, strict=True) if own):
        differs |= (x != x[:1]).reshape(lanes, -1).any(axis=1)
    any_differs = in_any_lane(differs.any())
    empty = [jnp.zeros((lanes, *x.shape[1:]), x.dtype) for x in jax.eval_shape(group, 0)]
    results = jax.lax.fori_loop(0, jnp.where(any_differs, -(-lanes // _GROUP), 1), fill, empty)
    return [jnp.where(any_differs, x, x[:1]) for x in results]
