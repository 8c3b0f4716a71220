"""The interface of a set function, and the sums and reorderings that its operators make."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks, hooks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import built_in_parent, overrides, up_to_date
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, in_x64, is_key, is_traced
from jaxdg._src.base.pytree import Module, declared_by, holds_only_plain_data
from jaxdg._src.base.users_code import digests_of, holds_code, without_digests
from jaxdg._src.compat import pickles
from jaxdg._src.functions import named
from jaxdg._src.functions.local import CombinedGains, FromValues, LocalGains, gains_along
from jaxdg._src.kernels.sampling import to_masks
from jaxdg._src.xla.jit import cached_jit, is_little, is_transforming
from jaxdg._src.xla.slices import in_slices

F = TypeVar("F", bound="SetFunction")
_DEFINITIONS = ("value", "__call__", "mean")  # `mean` is one, as `value` is often written with it.
_OPTIONAL = hooks.FUNCTION.shortcuts()
_TO_AVOID_A_TABLE = (
    "every set is being evaluated. A Problem with a small max_size needs that only for c, so give "
    "it one"
)
_NUMBERS_AT_ONCE_LOG2 = 21  # Enumeration works on 16 MB at a time, which stays near the cache.


class Shortcuts(NamedTuple):
    """Which optional methods a function has that describe its `value`. jaxdg calls only those."""

    mean: bool = False
    mean_gains: bool = False
    local_gains: bool = False
    maximiser: bool = False
    upper_bound: bool = False
    project: bool = False
    hardest_blocks: bool = False
    submodularity: bool = False  # Whether it holds by construction, and so needs no test.

    @property
    def exact_means(self) -> bool:
        """Whether mean gains can be had without enumerating."""
        return self.mean or self.mean_gains

    @property
    def fast_path(self) -> bool:
        """Whether an item's gains cost less than whole evaluations."""
        return self.local_gains or self.mean_gains


class SetFunction(Module):
    """A function from sets of d items to non-negative numbers, as a pytree.

    To add a family, set `self.d` and define `value`. Float and array attributes are its
    parameters: `grad` and `vmap` see them. Functions can be added, and multiplied by non-negative
    numbers.

    The methods from `mean` to `project` are optional shortcuts, which `check_function` tests. If a
    subclass overrides `value` or `mean`, the shortcuts that it inherits describe another function,
    so jaxdg does not use them.

    Attributes:
        d: The number of items.
        labels: The items' names, one string each; "0", "1", ... unless given.
        origin: What `load` read, dropped and merged; otherwise None.

    Notes:
        **Names.** A graph's nodes, a DataFrame's columns, and the keys of a dict or Series become
        the `labels`. Weights and costs may be a dict or a Series over those names, in any order,
        and a missing name is refused. Whole numbers from 0 stand for the items in those places. A
        Series that has none of the names is read by position, with a warning unless its index is 0,
        1, 2 and so on. `f + g` matches items by name if both have names, unless one came from
        `reorder`. Names do not pass through `jit`, `vmap` or `grad`, so add named functions before
        those.

        **Parameters.** A built-in function's attributes have its constructor's names, so
        `Cut(f.adjacency, f.directed)` is f again. That holds under transformations and after
        `reorder` or `probe`, except for a reordered `Table`, a probed `LogDet`, and the graph,
        chances and seed of an `Influence`. If a subclass stores its own attribute under such a
        name, scaling and reordering do not update it.

        A matrix comes back dense, unless it has over 2²² entries and three quarters are 0. It is
        then a `csr_array`. It is often a read-only copy, so build a new function to change it. To
        differentiate by a matrix, call the constructor inside the function that `jax.grad` gets.

    Example:
        >>> class Root(dg.SetFunction):
        ...     d = 2
        ...     def value(self, mask):
        ...         return jnp.sqrt(jnp.array([9.0, 16.0]) @ mask)
        >>> (2 * Root()).table().tolist()
        [0.0, 6.0, 8.0, 10.0]
    """

    d: int
    _labels: tuple[str, ...] | None = None
    origin: str | None = None
    _host_only: ClassVar[tuple[str, ...]] = ("_labels", "origin")
    _required_attributes: ClassVar[dict[str, str]] = {"d": "the number of items"}
    _is_submodular: ClassVar[bool] = False  # True where every valid member of the family is.
    __array_ufunc__ = None  # Makes `numpy_number * f` call `__rmul__`.

    def value(self, mask: Array) -> Array:
        """Returns f of one set, from bool[d]. JAX must be able to trace it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(mask)")

    def mean(self, x: Array) -> Array:
        """Returns the mean of f when item j is in the set with probability x[j], from float[d].

        This is the multilinear extension. The default uses `mean_gains`, or else enumerates, which
        needs d ≤ 24.
        """
        x, has = jnp.asarray(x, float), self.has_shortcut
        is_called_by_subclass = overrides(self, SetFunction, "mean")
        if (has.mean or is_called_by_subclass) and (mean := self._closed_mean(x)) is not None:
            return mean
        if has.mean_gains:
            alpha, _ = gains_along(mean_gains_of(as_arrays(self)), x)
            return self(jnp.zeros(self.d, bool)) + x @ alpha
        return mean_of_table(jnp.asarray(SetFunction.table(self)), x)

    def mean_gains(self, order: Array) -> LocalGains:
        """Returns the family's fast path, for items that come in this order, int[d].

        Its `settle` must take probabilities as well as 0 and 1, after which `gains` are the exact
        means. They are then polynomials in each p, and must stay so from -0.25 to 1.25: do not clip
        p or take its logarithm. With this, `leap` and `predict` work at any d.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no mean_gains(order)")

    def local_gains(self, order: Array) -> LocalGains:
        """Returns a fast path whose `settle` needs to take only 0 and 1.

        Define it where no `mean_gains` exists, or where coins are far cheaper than probabilities.
        """
        return self.mean_gains(order) if self.has_shortcut.mean_gains else FromValues(self)

    def maximiser(self) -> Array | None:
        """Returns a best set, bool[d], or None. With it, the optimum is exact at any d."""
        return None

    def upper_bound(self) -> Array | None:
        """Returns a number that f never exceeds, or None. It is c if the maximum is unknown."""
        return None

    def project(self) -> Self:
        """Returns a valid member of the family near these parameters, which `probe` has moved."""
        return self

    @property
    def has_shortcut(self) -> Shortcuts:
        """Which of those methods jaxdg uses, each as a boolean, as in `f.has_shortcut.mean`."""
        names = up_to_date(self, _DEFINITIONS)
        has = {name: name in names and overrides(self, SetFunction, name) for name in _OPTIONAL}
        parent, is_unchanged = built_in_parent(type(self)), self._is_unchanged
        has_closed_mean = "_closed_mean" in names and overrides(parent, SetFunction, "_closed_mean")
        has["mean"] = (has["mean"] or has_closed_mean) and callable(self.mean)
        return Shortcuts(
            **has,
            hardest_blocks=is_unchanged and overrides(parent, SetFunction, "hardest_blocks"),
            submodularity=is_unchanged and self._is_submodular,
        )

    def __call__(self, mask: ArrayLike) -> Array:
        """Returns f as float[...], for sets given as bool[..., d]."""
        return for_each_set(_one_value, self, checks.sets(mask, self.d))

    @in_x64
    def table(self) -> Array:
        """Returns every value as float[2**d]: entry k is for the set whose item j is bit j of k."""
        if self.d > MAX_ENUMERATED_ITEMS:
            raise ValueError(f"d = {self.d} is past the limit of 24 items for enumeration")
        return table_of(self)

    @property
    def labels(self) -> tuple[str, ...]:
        """The items' names."""
        return self._labels or named.numbered(self.d)

    def with_labels(self, labels: Sequence[Any]) -> Self:
        """Returns the same function with these d names for its items."""
        if len(labels) != self.d:
            raise ValueError(f"expected {self.d} labels, one an item, but got {len(labels)}")
        return self._replace(_labels=tuple(map(str, labels)))

    @in_x64
    def reorder(self, order: Any) -> "SetFunction":
        """Returns the function whose item k is this one's item order[k], from int[d]."""
        order = checks.permutation(order, self.d)
        f = reordered(self, order)
        if isinstance(order, np.ndarray):
            labels = named.MovedLabels(np.array(self.labels, object)[order].tolist())
            return _in_numpy(f)._replace(_labels=labels)
        return f

    def __add__(self, other: "SetFunction") -> "SetFunction":
        if isinstance(other, int) and other == 0:  # The start of Python's `sum`.
            return self
        if not isinstance(other, SetFunction):
            return NotImplemented
        if other.d != self.d:
            raise ValueError(f"cannot add functions of {self.d} and of {other.d} items")
        return Sum((self, in_order_of(self, other, _warn_of_other_names)), np.ones(2))

    def __mul__(self, factor: ArrayLike) -> "SetFunction":
        factor = checks.real("a function's multiplier", factor, 0)
        return self._scaled(factor) if self._is_unchanged else SetFunction._scaled(self, factor)

    __radd__, __rmul__ = __add__, __mul__

    # Only built-in families replace the methods below, which rest on how they store their data.

    @property
    def _is_unchanged(self) -> bool:
        """Whether every method that describes the function is still the built-in family's."""
        describing = {*_DEFINITIONS, *_OPTIONAL} - {"project"}
        return not overrides(self, built_in_parent(type(self)), *describing)

    def _contents(self) -> list[Any]:
        return [getattr(self, name) for name in declared_by(self).options]

    def _closed_mean(self, x: Array) -> Array | None:
        return None

    def _closed_table(self) -> Any:
        """Returns the table, if there is a quicker way to it than to evaluate every set."""
        return None

    def _closed_flip_gains(self, mask: Array) -> Array:
        """Returns each item's gain from being added or removed, where that beats d evaluations."""
        raise NotImplementedError

    def _scaled(self, factor: Any) -> "SetFunction":
        return Sum((self,), np.ones(1) * factor)

    def _reordered(self, order: Array) -> "SetFunction":
        return Reordered(self, order)

    def numbers_touched(self) -> int:
        """Returns about how many numbers one evaluation touches. It sizes batches, not results.

        :meta private:
        """
        return self.d + sum(map(np.size, jax.tree.leaves(self)))

    def _numbers_within(self, most_items: int) -> int:
        """Returns about how many numbers the value of a set of at most so many items touches."""
        return self.numbers_touched()

    def hardest_blocks(self) -> tuple[Array, Array, Array]:
        """Returns each item's hardest prefix, bool[d, d], and its α and β there, float[d].

        :meta private:
        """
        raise NotImplementedError(f"{type(self).__name__} has no closed form for its hardness")

    def padded(self, size: int) -> "SetFunction | None":
        """Returns this function, or stack of them, with idle items up to this size, or None.

        :meta private:
        """
        return None


def _one_value(f: SetFunction, mask: Array) -> Array:
    value = jnp.asarray(hooks.FUNCTION.call(f, "value", mask), float)
    if value.shape:
        raise ValueError(f"a set function must return one number, not shape {value.shape}")
    return value


def for_each_set(work: Callable[[F, Array], Array], f: F, masks: Array) -> Array:
    """Applies `work`, a top-level function of f and one set, to sets bool[..., d].

    Outside a transformation, that is one program for a built-in family. Otherwise JAX would compile
    one for each operation, and each loop anew at every call.
    """
    # A compiled program would outlast an edit to a user's code, or to an object of their own.
    if is_transforming() or holds_code(f) or not holds_only_plain_data(f):
        return _for_each_set(work, f, masks)
    numbers = masks.size // f.d * f.numbers_touched()
    return _compiled_for_each_set(work, f, masks, skip_optimisation=is_little(numbers))


def _for_each_set(work: Callable[[F, Array], Array], f: F, masks: Array) -> Array:
    each = functools.partial(work, f)
    for _ in masks.shape[:-1]:
        each = jax.vmap(each)
    return each(masks)


_compiled_for_each_set = cached_jit(_for_each_set, static_argnums=0)


def table_of(f: SetFunction) -> Array:
    """Returns all 2**d values, inside compiled code or outside it."""
    if f._is_unchanged and (table := f._closed_table()) is not None:
        return table
    if not all(digests_of(f)):  # JAX would keep the compiled form of a user's code past an edit.
        return _enumerate(f)
    if is_transforming() or (at_once := _sets_at_once(f)) == 1 << f.d:
        return _compiled_enumeration(f)
    empty: Any = np.zeros(((1 << f.d) // at_once, at_once))
    return in_slices(_fill_rows, f, empty, len(empty), _TO_AVOID_A_TABLE).ravel()


def _sets_at_once(f: SetFunction) -> int:
    """Returns how many sets to evaluate in one vectorised pass, a power of two."""
    return 1 << min(f.d, max(0, _NUMBERS_AT_ONCE_LOG2 - f.numbers_touched().bit_length()))


def _enumerate(f: SetFunction) -> Array:
    """Evaluates every set, in a way that has a gradient."""
    f = as_arrays(f)
    indices = jnp.arange(1 << f.d, dtype=jnp.int32).reshape(-1, _sets_at_once(f))
    if len(indices) == 1:
        return f(to_masks(indices[0], f.d))
    return jax.lax.map(lambda index: f(to_masks(index, f.d)), indices).ravel()


_compiled_enumeration = cached_jit(_enumerate)


def _fill_rows(f: SetFunction, table: Array, start: Array, stop: Array) -> Array:
    """Evaluates the sets of some rows of a table, whose entries are in the order of `table()`."""
    f, (_, width) = as_arrays(f), table.shape

    def fill(row: Array, table: Array) -> Array:
        indices = (row * width + jnp.arange(width)).astype(jnp.int32)
        return table.at[row].set(f(to_masks(indices, f.d)))

    return jax.lax.fori_loop(start, stop, fill, table)


def mean_of_table(table: Array, x: Array) -> Array:
    """Returns the mean of a value table, float[2**d], under probabilities x, float[d]."""
    x = jnp.asarray(x, float)
    for j in reversed(range(x.shape[0])):
        without, with_item = jnp.split(table, 2)
        table = (1 - x[j]) * without + x[j] * with_item
    return table[0]


def mean_gains_of(f: SetFunction, order: Any = None) -> CombinedGains:
    """Returns f's `mean_gains`, by default for the items in their own order."""
    return _checked_gains(f, "mean_gains", order)


def local_gains_of(f: SetFunction, order: Any = None) -> CombinedGains:
    """Returns the cheapest way to f's gains when every item is either taken or left."""
    has = f.has_shortcut
    if not has.fast_path:
        return CombinedGains([FromValues(f)])
    return _checked_gains(f, "local_gains" if has.local_gains else "mean_gains", order)


def _checked_gains(f: SetFunction, name: str, order: Any) -> CombinedGains:
    order = np.arange(f.d, dtype=np.int32) if order is None else order
    gains = hooks.FUNCTION.call(f, name, order)
    if not isinstance(gains, LocalGains):
        raise TypeError(f"{type(f).__name__}.{name} must return a jaxdg.LocalGains")
    return CombinedGains([gains])


def maximiser_of(f: SetFunction) -> Array | None:
    """Returns a best set, where the function knows one."""
    best = hooks.FUNCTION.call(f, "maximiser") if f.has_shortcut.maximiser else None
    return None if best is None else hooks.as_array(f, "maximiser", best, (f.d,), bool)


def upper_bound_of(f: SetFunction) -> Array | None:
    """Returns a bound on f, where the function knows one."""
    bound = hooks.FUNCTION.call(f, "upper_bound") if f.has_shortcut.upper_bound else None
    return None if bound is None else hooks.as_array(f, "upper_bound", bound, ())


def projected(f: SetFunction) -> SetFunction:
    """Returns a valid member of f's family near f."""
    if not f.has_shortcut.project:
        return f
    # The user's method may build a new object, which has the same code but carries no digest.
    near = without_digests(hooks.FUNCTION.call(f, "project"))
    near = hooks.as_state(f, "project", near, without_digests(f))
    return jax.tree.unflatten(jax.tree.structure(f), jax.tree.leaves(near))


def reordered(f: SetFunction, order: Array) -> SetFunction:
    """Returns the function whose item k is f's item order[k], in f's own family if it can be."""
    # A subclass's own `project` may hold data for each item, which the family would not move.
    can_move = f._is_unchanged and not overrides(f, built_in_parent(type(f)), "project")
    return f._reordered(order) if can_move else Reordered(f, order)


def in_order_of(
    first: SetFunction, second: SetFunction, if_other_names: Callable[[str, str], None]
) -> SetFunction:
    """Returns the second function, with its items matched to the first's by their names.

    If it has other names, `if_other_names` is called with the first two that differ.
    """
    ours, theirs = first._labels, second._labels
    is_by_place = any(isinstance(x, named.MovedLabels) for x in (ours, theirs))
    if not (ours and theirs) or ours == theirs or is_by_place:
        return second
    is_counted = any(isinstance(x, named.CountedLabels) for x in (ours, theirs))
    if named.is_reordering(theirs, ours):
        if is_counted:
            warnings.warn(
                "the two functions are matched by their items' names, which for a Series are its "
                "index, and for a DataFrame its columns. To match by position, build that function "
                "from an array.",
                stacklevel=3,
            )
        return second.reorder(named.order_of(theirs, ours)).with_labels(ours)
    if not is_counted:
        if_other_names(*next(pair for pair in zip(ours, theirs, strict=True) if len(set(pair)) > 1))
    return second


def _warn_of_other_names(own: str, other: str) -> None:
    warnings.warn(
        f"the two functions name their items differently, so they are added by position, with "
        f"{own!r} as {other!r}. If that is meant, give both the same names by with_labels.",
        stacklevel=4,
    )


def _in_numpy(f: SetFunction) -> SetFunction:
    """Moves concrete parameters back to NumPy, where they keep 64 bits."""
    return jax.tree.map(lambda x: x if is_key(x) or is_traced(x) else np.array(x), f)


class Sum(SetFunction):
    """A non-negative combination of functions, as `f + g` and `2 * f` give."""

    _declared = Declared("sum", ("factors", "parts"))

    def __init__(self, parts: tuple[SetFunction, ...], factors: Any) -> None:
        self.d, self.parts, self.factors = parts[0].d, parts, factors
        given = [part._labels for part in parts if part._labels]
        self._labels = min(given, key=lambda x: isinstance(x, named.CountedLabels), default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.renewed_sum(state))

    @property
    def has_shortcut(self) -> Shortcuts:
        each = [part.has_shortcut for part in self.parts]
        if len(each) == 1:
            return each[0]._replace(project=True)
        have_means = [has.mean_gains for has in each]
        is_mixed = any(have_means) and not all(have_means)
        return Shortcuts(
            mean=all(has.mean for has in each),
            mean_gains=all(have_means),
            local_gains=is_mixed or any(has.local_gains for has in each),
            upper_bound=all(has.upper_bound for has in each),
            project=True,
            submodularity=all(has.submodularity for has in each),
        )

    def _weighted(self, terms: list[Any]) -> Any:
        if any(term is None for term in terms):
            return None
        return sum(self.factors[k] * term for k, term in enumerate(terms))

    def value(self, mask: Array) -> Array:
        return self._weighted([part(mask) for part in self.parts])

    def mean_gains(self, order: Array) -> LocalGains:
        return CombinedGains([mean_gains_of(part, order) for part in self.parts], self.factors)

    def local_gains(self, order: Array) -> LocalGains:
        return CombinedGains([local_gains_of(part, order) for part in self.parts], self.factors)

    def maximiser(self) -> Array | None:
        return maximiser_of(self.parts[0]) if len(self.parts) == 1 else None

    def upper_bound(self) -> Array | None:
        return self._weighted([upper_bound_of(part) for part in self.parts])

    def project(self) -> Self:
        parts = tuple(map(projected, self.parts))
        return self._replace(parts=parts, factors=jnp.maximum(self.factors, 0))

    def _closed_mean(self, x: Array) -> Array:
        return self._weighted([part.mean(x) for part in self.parts])

    def _closed_table(self) -> Array:
        return self._weighted([table_of(part) for part in self.parts])

    def _scaled(self, factor: Any) -> Self:
        return self._replace(factors=self.factors * factor)

    def _reordered(self, order: Array) -> Self:
        return self._replace(parts=tuple(reordered(part, order) for part in self.parts))

    def numbers_touched(self) -> int:
        return sum(part.numbers_touched() for part in self.parts)

    def hardest_blocks(self) -> tuple[Array, Array, Array]:
        prefix, alpha, beta = self.parts[0].hardest_blocks()
        return prefix, self.factors[0] * alpha, self.factors[0] * beta

    def padded(self, size: int) -> Self | None:
        parts = tuple(part.padded(size) for part in self.parts)
        return None if None in parts else self._replace(parts=parts, d=size)


class Reordered(SetFunction):
    """A function whose item k is another's item order[k]."""

    _declared = Declared("reordered", ("position", "inner"))

    def __init__(self, inner: SetFunction, order: Array) -> None:
        self.d, self.inner, self.position = inner.d, inner, jnp.argsort(order)

    @property
    def has_shortcut(self) -> Shortcuts:
        return self.inner.has_shortcut._replace(hardest_blocks=False)  # They depend on the order.

    def _inner_items(self) -> Array:
        return jnp.argsort(self.position).astype(jnp.int32)

    def value(self, mask: Array) -> Array:
        return self.inner(mask[self.position])

    def mean_gains(self, order: Array) -> LocalGains:
        items = self._inner_items()
        return CombinedGains([mean_gains_of(self.inner, items[order])], items=items)

    def local_gains(self, order: Array) -> LocalGains:
        items = self._inner_items()
        return CombinedGains([local_gains_of(self.inner, items[order])], items=items)

    def maximiser(self) -> Array | None:
        best = maximiser_of(self.inner)
        return None if best is None else best[self._inner_items()]

    def upper_bound(self) -> Array | None:
        return upper_bound_of(self.inner)

    def project(self) -> Self:
        return self._replace(inner=projected(self.inner))

    def _closed_mean(self, x: Array) -> Array:
        return self.inner.mean(x[self.position])

    def numbers_touched(self) -> int:
        return self.d + self.inner.numbers_touched()
