"""The limit of k items, and the best set within it: by enumeration, greedy or exchanges."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.constraints.base import Constraint
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.flips import BestSet, flip_gains, no_set, numbers_for_flips
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.slices import in_slices
from jaxdg._src.xla.streams import Stream

# The numbers that a search may touch, which take up to about a minute, and those for a mere check
# of a given optimum.
_BUDGET, _CHECK_BUDGET = 5e10, 5e8
_MOST_SMALLER_SETS = 1 << 21  # Their list is held whole.
_NUMBERS_AT_ONCE = 1 << 21
_MOST_STARTS, _MOST_PASSES = 8, 8  # Exchanges seldom gain after the third pass.
_TO_AVOID = (
    "it is looking for the best set within max_size. Give the optimum as a number, which gets only "
    "a check, or a smaller max_size"
)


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
        k, a_pass = self.max_size, numbers_for_flips(f, _by_slope(f))
        passes = (_CHECK_BUDGET if is_only_a_check else _BUDGET) / a_pass
        if f.d <= MAX_ENUMERATED_ITEMS:  # It is exact either way, so the cheaper one is taken.
            passes = (f.numbers_touched() << f.d) / a_pass if f.d > TABULATED_TO_ENUMERATE else 0
        counts = itertools.accumulate(math.comb(f.d, size) for size in range(k))
        if table is None and all(count <= min(passes, _MOST_SMALLER_SETS) for count in counts):
            return _best_extension(f, _smaller_sets(f.d, k)), True
        if f.d <= MAX_ENUMERATED_ITEMS:
            return _best_in_table(table_of(f) if table is None else table, f.d, k), True
        if starts := int(min(_MOST_STARTS, passes / (k * (1 + _MOST_PASSES)))):
            return _best_exchanged(f, k, starts), False
        return _greedy(f, min(k, int(_BUDGET / a_pass)) if is_only_a_check else k), False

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


def _best_in_table(table: Any, d: int, k: int) -> Any:
    """Returns the best set of at most k items, from all 2**d values."""
    arrays: Any = jnp if is_traced(table) else np
    is_allowed = arrays.bitwise_count(arrays.arange(1 << d, dtype=np.int32)) <= k
    return arrays.where(is_allowed, table, -np.inf).argmax() >> np.arange(d) & 1 == 1


def _best_extension(f: SetFunction, smaller_sets: np.ndarray) -> Array:
    """Returns the best set that is one of these, or has one item more."""
    numbers_a_set = numbers_for_flips(f, _by_slope(f))
    at_once = min(len(smaller_sets), max(1, _NUMBERS_AT_ONCE // numbers_a_set))
    groups = -(-len(smaller_sets) // at_once)
    grouped = smaller_sets.take(np.arange(groups * at_once).reshape(groups, -1), 0, mode="clip")
    search, numbers = (f, grouped), at_once * numbers_a_set
    return in_slices(_more_extensions, search, no_set(f.d), groups, _TO_AVOID, numbers).mask


def _more_extensions(search: Any, best: BestSet, start: Array, stop: Array) -> BestSet:
    """Extends the sets in some groups of them, and returns the best so far."""
    f, grouped = as_arrays(search)

    def extended(items: Array) -> Array:
        return _extended(f, jnp.zeros(f.d, bool).at[items].set(True, mode="drop"))

    def improve(group: Array, best: BestSet) -> BestSet:
        masks = jax.vmap(extended)(grouped[group])
        return best.or_better(masks, f(masks))

    return jax.lax.fori_loop(start, stop, improve, best)


def _greedy(f: SetFunction, k: int) -> Array:
    """Adds the best item up to k times, while that loses nothing. The first wins a tie."""
    nothing: Any = np.zeros(f.d, bool)
    return in_slices(_more_additions, f, nothing, k, _TO_AVOID, numbers_for_flips(f, _by_slope(f)))


def _more_additions(f: SetFunction, mask: Array, start: Array, stop: Array) -> Array:
    """Makes some more of greedy's additions to a set."""
    return jax.lax.fori_loop(start, stop, lambda _, mask: _extended(as_arrays(f), mask), mask)


class _Exchanges(NamedTuple):
    """A search by exchanges. Each start grows a set in k steps, and then makes passes of k."""

    mask: Any
    before: Any  # The set as the pass began.
    is_settled: Any  # Whether a whole pass has changed nothing. The start's other steps are idle.
    best: BestSet  # Of the starts that have ended.


def _best_exchanged(f: SetFunction, k: int, starts: int) -> Array:
    """Improves greedy's set by exchanges, and then others that start from a seeded random item."""
    nothing = np.zeros(f.d, bool)
    first = _Exchanges(nothing, nothing, np.False_, no_set(f.d))
    return in_slices(_more_exchanges, (f, k), first, starts * (1 + _MOST_PASSES) * k).best.mask


def _more_exchanges(search: Any, state: _Exchanges, start: Array, stop: Array) -> _Exchanges:
    """Makes some more steps of a search by exchanges."""
    f, k = as_arrays(search)
    items = jnp.arange(f.d)

    def step(number: Array, state: _Exchanges) -> _Exchanges:
        passes, place = jnp.divmod(number, k)
        begun, own_pass = jnp.divmod(passes, 1 + _MOST_PASSES)  # Pass 0 grows the set.
        is_first, is_last = (
            (own_pass == 0) & (place == 0),
            (own_pass == _MOST_PASSES) & (place == k - 1),
        )
        is_unchanged = (own_pass > 1) & (place == 0) & (state.mask == state.before).all()
        is_settled = ~is_first & (state.is_settled | is_unchanged)
        mask = state.mask & ~is_first
        before = jnp.where(place == 0, mask, state.before)

        def exchanged(mask: Array) -> Array:
            is_dropped = (own_pass > 0) & before & (jnp.cumsum(before) == place + 1)
            return _extended(f, mask & ~is_dropped)

        mask = jax.lax.cond(is_settled, lambda mask: mask, exchanged, mask)
        drawn = items == jnp.floor(Stream.from_seed(0).uniform(begun) * f.d)
        mask = jnp.where(is_first & (begun > 0), drawn, mask)
        best = jax.lax.cond(
            is_last, lambda x: x.or_better(mask[None], f(mask)[None]), lambda x: x, state.best
        )
        return _Exchanges(mask, before, is_settled, best)

    return jax.lax.fori_loop(start, stop, step, state)
