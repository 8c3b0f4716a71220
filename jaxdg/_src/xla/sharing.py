"""Does work once for a batch of runs, where it turns out to be the same for them all."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from jaxdg._src.xla.control import in_any_lane

T = TypeVar("T")
# Lanes are worked on so many at a time. With fewer, starting each kernel costs more than it does.
_GROUP = 128
_FEWEST_LANES = 8 * _GROUP  # A narrower batch has too little to gain.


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
