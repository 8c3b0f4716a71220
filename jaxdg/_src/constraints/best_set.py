"""The best allowed set: by enumeration, greedy or exchanges.

The searches keep to `max_size` by their number of steps k, and hold only the constraint beside it.
So all limits on size share their compiled code.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.constraints.listing import sets_to_extend
from jaxdg._src.constraints.random_sets import refusal_rates
from jaxdg._src.constraints.subsets_allowed import table_of_allowed
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.flips import BestSet, flip_gains, no_set, numbers_for_flips
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.slices import in_slices
from jaxdg._src.xla.streams import Stream

# The numbers that a search may touch, which take up to about a minute, and those for a mere check
# of a given optimum.
_BUDGET, _CHECK_BUDGET = 5e10, 5e8
_NUMBERS_AT_ONCE = 1 << 21
_MOST_STARTS, _MOST_PASSES = 8, 8  # Exchanges seldom gain after the third pass.
# The costs behind a user's constraint are estimated from so many sets, which each touch about d²
# numbers, within this share of the budget.
_FEWEST_SAMPLES, _MOST_SAMPLES, _SHARE_FOR_SAMPLES = 64, 4096, 0.05
_TO_AVOID = (
    "it is looking for the best allowed set. Give the optimum as a number, which gets only a "
    "check, or a smaller max_size"
)


class _Search(NamedTuple):
    """A function, with the sets that its constraint allows whatever their size."""

    f: SetFunction
    allowed: AllowedSets
    prices: Any  # float[d], by which gains are divided while a set grows, or None.

    @property
    def numbers_a_pass(self) -> int:
        """About how many numbers it takes to find the best addition to a set."""
        for_additions = 0 if self.allowed.has_quick_additions else self.f.d**2
        return numbers_for_flips(self.f, _by_slope(self.f)) + for_additions


def _search_of(f: SetFunction, allowed: AllowedSets) -> tuple[_Search, int]:
    """Returns a search, and a size k that no allowed set passes, which is at least 1."""
    k = allowed.most_items or f.d
    if allowed.constraint is not None and not is_traced(allowed):
        with jax.ensure_compile_time_eval():
            k = max(1, int(_size_bound(allowed, f.d, skip_optimisation=True)))
    return _Search(f, AllowedSets(constraint=allowed.constraint), allowed.prices()), k


_size_bound = cached_jit(AllowedSets.size_bound, static_argnums=1)
_refusal_rates = cached_jit(refusal_rates, static_argnums=(1, 2))


def best_set(
    f: SetFunction, allowed: AllowedSets, table: Any, is_only_a_check: bool
) -> tuple[Array, bool]:
    """Returns the best allowed set found, and whether every one was tried.

    `table` holds all of f's values, or is None. A mere check of a given optimum gets less time.
    """
    search, k = _search_of(f, allowed)
    budget, a_pass = _CHECK_BUDGET if is_only_a_check else _BUDGET, search.numbers_a_pass
    passes = budget / a_pass
    if f.d <= MAX_ENUMERATED_ITEMS:  # It is exact either way, so the cheaper one is taken.
        passes = (f.numbers_touched() << f.d) / a_pass if f.d > TABULATED_TO_ENUMERATE else 0
    if table is None and (sets := sets_to_extend(search.allowed, f.d, k, passes)) is not None:
        return _best_extension(search, sets), True
    if f.d <= MAX_ENUMERATED_ITEMS:
        return _best_in_table(table_of(f) if table is None else table, allowed, f.labels), True
    steps = min(k, int(_BUDGET / a_pass)) if is_only_a_check else k
    found = [_greedy(search, steps)] if search.allowed else []
    if search.prices is None and not search.allowed.has_quick_additions:
        samples = min(_MOST_SAMPLES, int(budget * _SHARE_FOR_SAMPLES / f.d**2))
        if samples >= _FEWEST_SAMPLES:
            search = search._replace(prices=_refusal_rates(search.allowed, f.d, samples))
            found.append(_greedy(search, steps))
    if found and not is_traced(found):
        # A constraint's bound may be so high that no start is affordable. Greedy's size is a hint.
        affordable = int(passes / (_MOST_STARTS * (1 + _MOST_PASSES)))
        k = min(k, max(affordable, 2 * int(np.sum(found, axis=1).max()) + 1))
    if starts := int(min(_MOST_STARTS, passes / (k * (1 + _MOST_PASSES)))):
        found.append(_best_exchanged(search, k, starts))
    return _best_among(f, found or [_greedy(search, steps)]), False


def greedy_set(f: SetFunction, allowed: AllowedSets) -> Array:
    """Returns the set that offline greedy ends on."""
    return _greedy(*_search_of(f, allowed))


def upper_bound(f: SetFunction, allowed: AllowedSets) -> Array:
    """Returns a value that no allowed set passes, if f is submodular."""
    return _upper_bound(*_search_of(f, allowed))


def _by_slope(f: SetFunction) -> bool:
    """Tells whether the items' gains may be read from the gradient of f's mean."""
    # A user's mean may be clipped, or take a logarithm, and so have a wrong slope at 0 and 1.
    return f.has_shortcut.mean and not holds_code(f)


def _gains(search: _Search, mask: Array) -> Array:
    """Returns what each item would add to a set, float[d], or -inf if it cannot be added."""
    gains = flip_gains(search.f, mask, _by_slope(search.f))
    return jnp.where(search.allowed.additions(mask), gains, -jnp.inf)


@functools.partial(cached_jit, static_argnums=1)
def _upper_bound(search: _Search, k: int) -> Array:
    """Returns what no k items can pass: by submodularity, none gains more than it does alone."""
    search, nothing = as_arrays(search), jnp.zeros(search.f.d, bool)
    gains, _ = jax.lax.top_k(_gains(search, nothing), k)
    return search.f(nothing) + jnp.maximum(gains, 0).sum()


def _extended(search: _Search, mask: Array, for_its_price: Any = False) -> Array:
    """Returns the set with its best addition, unless that loses. A NaN wins, so that it is seen."""
    gains, prices = _gains(search, mask), search.prices
    if prices is not None:
        gains = jnp.where(for_its_price, gains / prices, gains)
    return mask.at[gains.argmax()].max(~(gains.max() < 0))


def _best_among(f: SetFunction, masks: list[Any]) -> Any:
    """Returns the best of a few sets. The first wins a tie."""
    return masks[0] if len(masks) == 1 else _best_of_several(f, masks, skip_optimisation=True)


@cached_jit
def _best_of_several(f: SetFunction, masks: list[Array]) -> Array:
    stacked = jnp.stack(masks)
    return stacked[as_arrays(f)(stacked).argmax()]


def _best_in_table(table: Any, allowed: AllowedSets, labels: tuple[str, ...]) -> Any:
    """Returns the best allowed set, from all 2**d values."""
    d, constraint = len(labels), allowed.constraint
    is_allowed = np.bitwise_count(np.arange(1 << d, dtype=np.int32)) <= (allowed.most_items or d)
    if constraint is not None:
        is_allowed = table_of_allowed(constraint, labels) & is_allowed
    arrays: Any = jnp if is_traced(table, is_allowed) else np
    return arrays.where(is_allowed, table, -np.inf).argmax() >> np.arange(d) & 1 == 1


def _best_extension(search: _Search, sets: np.ndarray) -> Array:
    """Returns the best allowed set that is one of these, or has one item more."""
    at_once = min(len(sets), max(1, _NUMBERS_AT_ONCE // search.numbers_a_pass))
    groups = -(-len(sets) // at_once)
    grouped = sets.take(np.arange(groups * at_once).reshape(groups, -1), 0, mode="clip")
    nothing, numbers = no_set(search.f.d), at_once * search.numbers_a_pass
    return in_slices(_more_extensions, (search, grouped), nothing, groups, _TO_AVOID, numbers).mask


def _more_extensions(data: Any, best: BestSet, start: Array, stop: Array) -> BestSet:
    """Extends the sets in some groups of them, and returns the best so far."""
    search, grouped = as_arrays(data)

    def extended(items: Array) -> Array:
        return _extended(search, jnp.zeros(search.f.d, bool).at[items].set(True, mode="drop"))

    def improve(group: Array, best: BestSet) -> BestSet:
        masks = jax.vmap(extended)(grouped[group])
        return best.or_better(masks, search.f(masks))

    return jax.lax.fori_loop(start, stop, improve, best)


def _greedy(search: _Search, k: int) -> Array:
    """Adds the best allowed item up to k times, while that loses nothing. The first wins a tie.

    If items have prices, the best has most gain for its price. That alone can earn next to nothing,
    so the best single item is returned instead if it is worth more.
    """

    def grown(steps: int, for_its_price: bool) -> Any:
        data, first = (search, np.bool_(for_its_price)), (np.zeros(search.f.d, bool), np.True_)
        mask, _ = in_slices(_more_additions, data, first, steps, _TO_AVOID, search.numbers_a_pass)
        return mask

    singles = [] if search.prices is None else [grown(1, for_its_price=False)]
    return _best_among(search.f, [grown(k, for_its_price=True), *singles])


def _more_additions(data: Any, state: Any, start: Array, stop: Array) -> Any:
    """Makes some more of greedy's additions. The state is the set, and whether it last grew."""
    search, for_its_price = as_arrays(data)

    def add(mask: Array) -> tuple[Array, Array]:
        larger = _extended(search, mask, for_its_price)
        return larger, jnp.any(larger != mask)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mask, has_grown = state
        return jax.lax.cond(has_grown, add, lambda mask: (mask, has_grown), mask)

    return jax.lax.fori_loop(start, stop, step, state)


class _Exchanges(NamedTuple):
    """A search by exchanges. Each start grows a set in k steps, and then makes passes of k."""

    mask: Any
    before: Any  # The set as the pass began.
    is_settled: Any  # Whether a whole pass has changed nothing. The start's other steps are idle.
    best: BestSet  # Of the starts that have ended.


def _best_exchanged(search: _Search, k: int, starts: int) -> Array:
    """Improves greedy's set by exchanges, and then others that grow from some first item."""
    nothing, steps = no_set(search.f.d), starts * (1 + _MOST_PASSES) * k
    first = _Exchanges(nothing.mask, nothing.mask, np.False_, nothing)
    return in_slices(_more_exchanges, (search, k), first, steps).best.mask


def _first_items(search: _Search) -> Array:
    """Returns the item that each start after the first grows from, or d for none.

    Under a constraint they are the best single items, which greedy may pass over for their price.
    Otherwise they are seeded and random.
    """
    d, starts = search.f.d, jnp.arange(1, _MOST_STARTS)
    if not search.allowed:
        return jnp.floor(Stream.from_seed(0).uniform(starts) * d)
    gains, items = jax.lax.top_k(_gains(search, jnp.zeros(d, bool)), len(starts))
    return jnp.where(gains > -jnp.inf, items, d)


def _more_exchanges(data: Any, state: _Exchanges, start: Array, stop: Array) -> _Exchanges:
    """Makes some more steps of a search by exchanges."""
    search, k = as_arrays(data)
    f, items = search.f, jnp.arange(search.f.d)
    first_items = _first_items(search)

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
            return _extended(search, mask & ~is_dropped, for_its_price=own_pass == 0)

        mask = jax.lax.cond(is_settled, lambda mask: mask, exchanged, mask)
        mask = jnp.where(is_first & (begun > 0), items == first_items[begun - 1], mask)
        best = jax.lax.cond(
            is_last, lambda x: x.or_better(mask[None], f(mask)[None]), lambda x: x, state.best
        )
        return _Exchanges(mask, before, is_settled, best)

    return jax.lax.fori_loop(start, stop, step, state)
