"""What the other folders may ask of any function. Each answer uses only shortcuts that hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import code, hooks
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.functions.base import SetFunction, has_mean, mean_of, offers, shortcut, walker
from jaxdg._src.functions.local import gains_along

SMALL = 10  # Up to this many items a function is tabulated, whatever its family offers.
_SHARED_SIZE = 32


def has_exact_means(f: SetFunction) -> bool:
    """Tells whether mean gains can be had without enumerating."""
    return has_mean(f) or offers(f, "mean_gains")


def has_fast_path(f: SetFunction) -> bool:
    """Tells whether an item's gains cost less than whole evaluations."""
    return offers(f, "local_gains") or offers(f, "mean_gains")


def states_moments(f: SetFunction) -> bool:
    """Tells whether the fast path gives its own second moments."""
    return offers(f, "mean_gains") and jax.eval_shape(_if_moments, f) is not None


def _if_moments(f: SetFunction) -> tuple[()] | None:
    return () if walker(as_arrays(f), "mean_gains").has_moments else None


def maximiser(f: SetFunction) -> Array | None:
    """Returns a best set, where the family knows one."""
    best = shortcut(f, "maximiser")
    return None if best is None else hooks.shaped(f, "maximiser", best, (f.d,), bool)


def upper_bound(f: SetFunction) -> Array | None:
    """Returns a bound on f, where the family knows one."""
    bound = shortcut(f, "upper_bound")
    return None if bound is None else hooks.shaped(f, "upper_bound", bound, ())


def projected(f: SetFunction) -> SetFunction:
    """Returns a valid member of f's family near f."""
    return hooks.same_form(f, "project", shortcut(f, "project"), f)


def is_known_submodular(f: SetFunction) -> bool:
    """Tells whether f is submodular by construction."""
    return shortcut(f, "_known_submodular")


def work(f: SetFunction) -> int:
    """Returns about how many numbers one evaluation touches."""
    return shortcut(f, "_work")


def at(f: SetFunction, index: Array) -> Array:
    """Returns f for sets held as the bits of an int32."""
    return shortcut(f, "_at", index)


def table(f: SetFunction) -> Array:
    """Returns all 2**d values, inside compiled code."""
    return shortcut(f, "_table")


def ends(f: SetFunction) -> Array:
    """Returns f(∅) and f(all)."""
    return f(jnp.repeat(jnp.array([[False], [True]]), f.d, axis=1))


def hardest_blocks(f: SetFunction) -> tuple[Array, Array, Array] | None:
    """Returns each item's hardest prefix [d, d] and its α and β [d], given a closed form."""
    return shortcut(f, "_hardest_blocks")


def padded(f: SetFunction) -> SetFunction | None:
    """Returns a small built-in function, or a stack, with idle items up to a size that many
    share."""
    if f.d > _SHARED_SIZE or code.holds_code(f):
        return None
    return shortcut(f, "_padded", SMALL if f.d <= SMALL else _SHARED_SIZE)


@code.exercise.register
def _(f: SetFunction, d: int, thorough: bool) -> Any:
    count = 256 if thorough else 1
    masks = code.scattered(count, f.d) < np.linspace(0, 1, count)[:, None]
    x = jnp.asarray(code.scattered(f.d))
    found: dict[str, Any] = {"bound": upper_bound(f), "best": maximiser(f)}
    if not thorough:
        found |= {"value": f(masks[0]), "projected": jax.tree.leaves(shortcut(f, "project"))}
    else:
        found["value"] = table(f) if f.d <= 16 else jax.lax.map(f, masks, batch_size=16)
    if has_mean(f):
        found["mean"] = mean_of(f, x)
    for name, p in (("mean_gains", x), ("local_gains", jnp.round(x))):
        if offers(f, name):
            local = walker(f, name)
            found[name] = gains_along(local, p)
            if local.has_moments:
                found["moments"] = local.moments(local.start(), jnp.array(0))
                found["totals"] = local.total_moments(p, *found[name])
    return found
