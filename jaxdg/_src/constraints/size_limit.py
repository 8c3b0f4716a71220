"""The limit of k items, and the best set within it: by enumeration, greedy or exchanges."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.constraints.base import Constraint
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.flips import flip_gains, numbers_for_flips
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

# The numbers that a search may touch, which take up to about a minute, and those for a mere check
# of a given optimum.
_BUDGET, _CHECK_BUDGET = 5e10, 5e8
_MOST_SMALLER_SETS = 1 << 21  # Their list is held whole.
_NUMBERS_AT_ONCE = 1 << 21
_MOST_STARTS, _MOST_PASSES = 8, 8  # Exchanges seldom gain after the third pass.


class SizeLimit(Constraint):
    """Allows the sets of at most `max_size` items."""

    def __init__(self, max_size: int) -> None:
        self.max_size = max_size

    def __str__(self) -> str:
        return f"max_size = {self.max_size}"

    def allows(self, mask: Any) -> Any:
        return mask.sum(axis=-1) <= self.max_size

    @property
    def most_items(self) -> int:
        return self.max_size

    def as_arguments(self) -> dict[str, Any]:
        return {"max_size": self.max_size}

    def broken_by(self, policy_name: str) -> ValueError:
        return ValueError(
            f"policy {str(policy_name)!r} played a set of more than {self} items: its init can "
            "read the limit as setting.max_size"
        )

    def best_set(self, f: SetFunction, table: Any, is_only_a_check: bool) -> tuple[Array, bool]:
        if table is not None:
            xp: Any = jnp if is_traced(table) else np
            is_allowed = xp.bitwise_count(xp.arange(1 << f.d, dtype=np.int32)) <= self.max_size
            return xp.where(is_allowed, table, -np.inf).argmax() >> np.arange(f.d) & 1 == 1, True
        k, budget = self.max_size, _CHECK_BUDGET if is_only_a_check else _BUDGET
        passes = budget / numbers_for_flips(f, _by_slope(f))
        counts = itertools.accumulate(math.comb(f.d, size) for size in range(k))
        if all(count <= min(passes, _MOST_SMALLER_SETS) for count in counts):
            return _best_extension(f, _smaller_sets(f.d, k)), True
        starts = int(min(_MOST_STARTS, passes / (k * (1 + _MOST_PASSES))))
        return (_best_exchanged(f, k, starts) if starts else _greedy(f, k)), False

    def greedy_set(self, f: SetFunction) -> Array:
        return _greedy(f, self.max_size)

    def upper_bound(self, f: SetFunction) -> Array:
        return _upper_bound(f, self.max_size)


def at_most(max_size: int | None = None) -> Constraint:
    """Returns the constraint that a checked `max_size` states, which is none for None."""
    return Constraint() if max_size is None else SizeLimit(max_size)


def _by_slope(f: SetFunction) -> bool:
    """Tells whether the items' gains may be read from the gradient of f's mean."""
    # A user's mean may be clipped, or take a logarithm, and so have a wrong slope at 0 and 1.
    return f.has_shortcut.mean and not holds_code(f)


@functools.partial(cached_jit, static_argnums=1)
def _upper_bound(f: SetFunction, k: int) -> Array:
    """Returns what no k items can pass: by submodularity, none gains more than it does alone."""
    f, nothing = as_arrays(f), jnp.zeros(f.d, bool)
    gains, _ = jax.lax.top_k(flip_gains(f, nothing, _by_slope(f)), k)
    return f(nothing) + jnp.maximum(gains, 0).sum()


def _smaller_sets(d: int, k: int) -> np.ndarray:
    """Lists the items of every set with fewer than k, as int[sets, k]. d fills the rows up."""
    rows = []
    for size in range(k):
        items = itertools.chain.from_iterable(itertools.combinations(range(d), size))
        listed = np.fromiter(items, np.int32).reshape(math.comb(d, size), size)
        rows.append(np.pad(listed, ((0, 0), (0, k - size)), constant_values=d))
    return np.concatenate(rows)


def _best_addition(f: SetFunction, mask: Array) -> tuple[Array, Array]:
    """Returns the item that adds most to a set, and its gain. A NaN wins, so that it is seen."""
    gains = jnp.where(mask, -jnp.inf, flip_gains(f, mask, _by_slope(f)))
    return gains.argmax(), gains.max()


def _extended(f: SetFunction, mask: Array) -> Array:
    """Returns the set with its best addition, unless that loses."""
    item, gain = _best_addition(f, mask)
    return mask.at[item].max(~(gain < 0))


@cached_jit
def _best_extension(f: SetFunction, smaller_sets: Array) -> Array:
    f = as_arrays(f)

    def extended(items: Array) -> Array:
        return _extended(f, jnp.zeros(f.d, bool).at[items].set(True, mode="drop"))

    at_once = max(1, _NUMBERS_AT_ONCE // numbers_for_flips(f, _by_slope(f)))
    values = jax.lax.map(lambda items: f(extended(items)), smaller_sets, batch_size=at_once)
    return extended(smaller_sets[values.argmax()])


def _grown(f: SetFunction, mask: Array, additions: int) -> Array:
    return jax.lax.fori_loop(0, additions, lambda _, mask: _extended(f, mask), mask)


@functools.partial(cached_jit, static_argnums=1)
def _greedy(f: SetFunction, k: int) -> Array:
    """Adds the best item up to k times, while that loses nothing. The first wins a tie."""
    return _grown(as_arrays(f), jnp.zeros(f.d, bool), k)


@functools.partial(cached_jit, static_argnums=(1, 2))
def _best_exchanged(f: SetFunction, k: int, starts: int) -> Array:
    """Improves greedy's set by exchanges, and then others that start from a seeded random item."""
    f, items = as_arrays(f), jnp.arange(f.d)

    def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, _, before = state
        (members,) = jnp.nonzero(before, size=k, fill_value=f.d)

        def exchange(place: Array, mask: Array) -> Array:
            return _extended(f, mask & (items != members[place]))

        return done + 1, before, jax.lax.fori_loop(0, k, exchange, before)

    def has_changed(state: tuple[Array, Array, Array]) -> Array:
        done, before, after = state
        return (done < _MOST_PASSES) & (before != after).any()

    def from_start(number: Array) -> Array:
        nothing = jnp.zeros(f.d, bool)
        drawn = items == jnp.floor(Stream.from_seed(0).uniform(number) * f.d)
        grown = _grown(f, jnp.where(number == 0, _extended(f, nothing), drawn), k - 1)
        _, _, mask = jax.lax.while_loop(has_changed, one_pass, (jnp.array(0), ~grown, grown))
        return mask

    masks = jax.lax.map(from_start, jnp.arange(starts))
    return masks[jax.lax.map(f, masks).argmax()]
