"""The interface of a set function, and the sums and reorderings that its operators make."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks, hooks
from jaxdg._src.base.code import pinned
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS, MAX_ITEMS
from jaxdg._src.base.precision import as_arrays, in_x64
from jaxdg._src.base.pytree import Module
from jaxdg._src.functions.local import FromValues, LocalGains, Walker, gains_along
from jaxdg._src.kernels.sampling import to_masks


class SetFunction(Module):
    """A function from sets of d items to non-negative numbers, as a pytree.

    To add a family, set `self.d` and define `value`. Float and array attributes are its
    parameters: `grad` and `vmap` see them. Functions can be added, and multiplied by non-negative
    numbers.

    The other methods below are optional shortcuts, which `check_function` tests. A subclass that
    overrides `value` loses those that it inherits, as they describe another function.

    Attributes:
        d: The number of items.
        labels: The items' names, one string each; "0", "1", ... unless given.
        origin: What `load` read, dropped and merged; otherwise None.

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
    _host_only = ("_labels", "origin")
    _is_submodular: ClassVar[bool] = False  # True where every valid member of the family is.
    __array_ufunc__ = None  # Makes `numpy_number * f` call `__rmul__`.

    def value(self, mask: Array) -> Array:
        """Returns f of one set, from bool[d]. JAX must be able to trace it."""
        raise NotImplementedError(f"{type(self).__name__} must define value(mask)")

    @hooks.optional
    def mean(self, x: Array) -> Array:
        """Returns the mean of f when item j is in the set with probability x[j], from float[d].

        This is the multilinear extension. The default uses `mean_gains`, or else enumerates, which
        needs d ≤ 24.
        """
        if hooks.defines(self, "mean") and _has_own(self, "_closed_mean"):
            return self._closed_mean(x)  # A subclass is asking for its parent's.
        return _inferred_mean(self, x)

    @hooks.optional
    def mean_gains(self, order: Array) -> LocalGains:
        """Returns the family's fast path, for items that come in this order, int[d].

        Its `settle` must take probabilities as well as 0 and 1, after which `gains` are the exact
        means. They are then polynomials in each p, and must stay so from -0.25 to 1.25: do not clip
        p or take its logarithm. With this, `leap` and `predict` work at any d.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no mean_gains(order)")

    @hooks.optional
    def local_gains(self, order: Array) -> LocalGains:
        """Returns a fast path whose `settle` needs to take only 0 and 1.

        Define it where no `mean_gains` exists, or where coins are far cheaper than probabilities.
        """
        if offers(self, "mean_gains"):
            return self.mean_gains(order)
        return FromValues(self, self.d)

    @hooks.optional
    def maximiser(self) -> Array | None:
        """Returns a best set, bool[d], or None. With it, the optimum is exact at any d."""
        return None

    @hooks.optional
    def upper_bound(self) -> Array | None:
        """Returns a number that f never exceeds, or None. It is c if the maximum is unknown."""
        return None

    @hooks.optional
    def project(self) -> Self:
        """Returns a valid member of the family near these parameters, which `probe` has moved."""
        return self

    def __call__(self, mask: ArrayLike) -> Array:
        """Returns f as float[...], for sets given as bool[..., d]."""
        mask = jnp.asarray(mask, bool)
        if mask.shape[-1:] != (self.d,):
            raise ValueError(f"a set is a mask of d = {self.d} booleans, not shape {mask.shape}")

        def scalar(one: Array) -> Array:
            value = jnp.asarray(hooks.call(self, "value", {"mask": one}), float)
            if value.shape:
                raise ValueError(f"a set function must return one number, not shape {value.shape}")
            return value

        return jnp.vectorize(scalar, signature="(d)->()")(mask)

    @in_x64
    def table(self) -> Array:
        """Returns every value as float[2**d]: entry k is for the set whose item j is bit j of k."""
        if self.d > MAX_ENUMERATED_ITEMS:
            raise ValueError(f"d = {self.d} is past the limit of 24 items for enumeration")
        table = shortcut(self, "_table_at_hand")
        return _tabulate(pinned(self, self.d)) if table is None else table

    @property
    def labels(self) -> tuple[str, ...]:
        """The items' names."""
        return self._labels or tuple(map(str, range(self.d)))

    def with_labels(self, labels: Sequence[Any]) -> Self:
        """Returns the same function with these d names for its items."""
        if len(labels) != self.d:
            raise ValueError(f"expected {self.d} labels, one an item, but got {len(labels)}")
        return self._replace(_labels=tuple(map(str, labels)))

    @in_x64
    def reorder(self, order: Any) -> "SetFunction":
        """Returns the function whose item k is this one's item order[k], from int[d]."""
        order = checks.permutation(order, self.d)
        f: SetFunction = shortcut(self, "_reordered", order)
        if isinstance(order, np.ndarray):
            return _host(f).with_labels(np.array(self.labels, object)[order].tolist())
        return f

    def __add__(self, other: "SetFunction") -> "SetFunction":
        if isinstance(other, int) and other == 0:  # The start of Python's `sum`.
            return self
        if not isinstance(other, SetFunction):
            return NotImplemented
        if other.d != self.d:
            raise ValueError(f"cannot add functions of {self.d} and of {other.d} items")
        return Sum((self, other), np.ones(2))

    def __mul__(self, factor: ArrayLike) -> "SetFunction":
        return shortcut(self, "_scaled", checks.real("a function's multiplier", factor, 0))

    __radd__, __rmul__ = __add__, __mul__

    # The shortcuts below concern how a family stores its data. Each default is right for any.

    def _set_size(self, d: Any) -> None:
        self.d = checks.count("the number of items d", d, 1, MAX_ITEMS)

    def _offers(self, name: str) -> bool:
        """Tells whether a shortcut that the class defines applies to this member."""
        return True

    @hooks.optional
    def _closed_mean(self, x: Array) -> Array:
        raise NotImplementedError

    @hooks.optional
    def _known_submodular(self) -> bool:
        return hooks.trusted_flag(self, "_is_submodular", *_DEFINITIONS)

    @hooks.optional
    def _work(self) -> int:
        return self.d + sum(map(np.size, jax.tree.leaves(self)))

    @hooks.optional
    def _at(self, index: Array) -> Array:
        return self(to_masks(index, self.d))

    @hooks.optional
    def _table(self) -> Array:
        chunk = 1 << min(self.d, max(0, 21 - shortcut(self, "_work").bit_length()))
        indices = jnp.arange(1 << self.d, dtype=jnp.int32).reshape(-1, chunk)
        return jax.lax.map(lambda index: shortcut(self, "_at", index), indices).ravel()

    @hooks.optional
    def _table_at_hand(self) -> Any:
        """Returns the table if that needs no compiling."""
        return None

    @hooks.optional
    def _hardest_blocks(self) -> tuple[Array, Array, Array] | None:
        return None

    @hooks.optional
    def _scaled(self, factor: Any) -> "SetFunction":
        return Sum((self,), np.ones(1) * factor)

    @hooks.optional
    def _reordered(self, order: Array) -> "SetFunction":
        return Reordered(self, order)

    @hooks.optional
    def _padded(self, size: int) -> "SetFunction | None":
        return None


_DEFINITIONS = ("value", "mean", "__call__")
_tabulate = jax.jit(lambda f: shortcut(as_arrays(f), "_table"))


def offers(f: SetFunction, name: str) -> bool:
    """Tells whether a function has a shortcut of its own that can be trusted."""
    return hooks.trusted(f, name, *_DEFINITIONS) and f._offers(name)


def _has_own(f: SetFunction, name: str) -> bool:
    return hooks.defines(f, name) and f._offers(name)


def shortcut(f: SetFunction, name: str, *values: Any) -> Any:
    """Calls a function's own shortcut if that can be trusted, and otherwise the default."""
    if not offers(f, name):
        return getattr(SetFunction, name)(f, *values)
    return hooks.call(
        f, name, dict(zip(["x" if name == "mean" else "order"], values, strict=False))
    )


def has_mean(f: SetFunction) -> bool:
    """Tells whether the multilinear extension has a formula of its own."""
    return offers(f, "mean") or offers(f, "_closed_mean")


def mean_of(f: SetFunction, x: Array) -> Array:
    """Returns the multilinear extension by the best way that can be trusted."""
    if offers(f, "mean"):
        return hooks.shaped(f, "mean", shortcut(f, "mean", x), ())
    return _inferred_mean(f, x)


def _inferred_mean(f: SetFunction, x: Array) -> Array:
    x = jnp.asarray(x, float)
    if offers(f, "_closed_mean"):
        return f._closed_mean(x)
    if offers(f, "mean_gains"):
        return f(jnp.zeros(f.d, bool)) + x @ gains_along(walker(as_arrays(f), "mean_gains"), x)[0]
    return contract(jnp.asarray(SetFunction.table(f)), x)


def walker(f: SetFunction, name: str = "local_gains", order: Any = None) -> Walker:
    """Returns f's `local_gains` or `mean_gains`, by default for the items in their own order."""
    if name == "local_gains" and not offers(f, name) and offers(f, "mean_gains"):
        name = "mean_gains"
    local = shortcut(f, name, np.arange(f.d, dtype=np.int32) if order is None else order)
    if not isinstance(local, LocalGains):
        raise TypeError(f"{type(f).__name__}.{name} must return a jaxdg.LocalGains")
    return Walker([local])


def contract(table: Array, x: Array) -> Array:
    """Returns the mean of a value table, float[2**d], under probabilities x, float[d]."""
    x = jnp.asarray(x, float)
    for j in reversed(range(x.shape[0])):
        without, with_item = jnp.split(table, 2)
        table = (1 - x[j]) * without + x[j] * with_item
    return table[0]


def _host(f: SetFunction) -> SetFunction:
    """Moves concrete parameters back to NumPy, where they keep 64 bits."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), f)


class Sum(SetFunction):
    """A non-negative combination of functions, as `f + g` and `2 * f` give."""

    def __init__(self, parts: tuple[SetFunction, ...], weights: Any) -> None:
        self.d, self.parts, self.weights = parts[0].d, parts, weights
        self._labels = next((part._labels for part in parts if part._labels), None)

    def _each(self, name: str, *values: Any) -> list[Any]:
        return [shortcut(part, name, *values) for part in self.parts]

    def _combine(self, terms: list[Any]) -> Any:
        if any(term is None for term in terms):
            return None
        return sum(self.weights[k] * term for k, term in enumerate(terms))

    def _offers(self, name: str) -> bool:
        with_means = [offers(part, "mean_gains") for part in self.parts]
        if name == "local_gains":
            return any(offers(x, name) for x in self.parts) or any(with_means) != all(with_means)
        if name == "_closed_mean":
            return all(map(has_mean, self.parts))
        if name in ("maximiser", "_hardest_blocks"):
            return len(self.parts) == 1 and offers(self.parts[0], name)
        return all(with_means) or name != "mean_gains"

    def value(self, mask: Array) -> Array:
        return self._combine([part(mask) for part in self.parts])

    def _closed_mean(self, x: Array) -> Array:
        return self._combine([mean_of(part, x) for part in self.parts])

    def mean_gains(self, order: Array) -> LocalGains:
        return Walker([walker(part, "mean_gains", order) for part in self.parts], self.weights)

    def local_gains(self, order: Array) -> LocalGains:
        return Walker([walker(part, "local_gains", order) for part in self.parts], self.weights)

    def maximiser(self) -> Array | None:
        return shortcut(self.parts[0], "maximiser") if len(self.parts) == 1 else None

    def upper_bound(self) -> Array | None:
        return self._combine(self._each("upper_bound"))

    def project(self) -> Self:
        parts = tuple(self._each("project"))
        return self._replace(parts=parts, weights=jnp.maximum(self.weights, 0))

    def _table(self) -> Array:
        return self._combine(self._each("_table"))

    def _known_submodular(self) -> bool:
        return all(self._each("_known_submodular"))

    def _work(self) -> int:
        return sum(self._each("_work"))

    def _hardest_blocks(self) -> tuple[Array, Array, Array] | None:
        prefix, alpha, beta = shortcut(self.parts[0], "_hardest_blocks")
        return prefix, self.weights[0] * alpha, self.weights[0] * beta

    def _scaled(self, factor: Any) -> Self:
        return self._replace(weights=self.weights * factor)

    def _reordered(self, order: Array) -> Self:
        return self._replace(parts=tuple(self._each("_reordered", order)))

    def _padded(self, size: int) -> Self | None:
        parts = tuple(self._each("_padded", size))
        return None if None in parts else self._replace(parts=parts, d=size)


class Reordered(SetFunction):
    """A function whose item k is another's item order[k]."""

    def __init__(self, inner: SetFunction, order: Array) -> None:
        self.d, self.inner, self.position = inner.d, inner, jnp.argsort(order)

    def _offers(self, name: str) -> bool:
        if name == "_closed_mean":
            return has_mean(self.inner)
        return offers(self.inner, name) or name not in ("mean_gains", "local_gains", "maximiser")

    def _walker(self, name: str, order: Array) -> LocalGains:
        items = jnp.argsort(self.position).astype(jnp.int32)
        return Walker([walker(self.inner, name, items[order])], items=items)

    def value(self, mask: Array) -> Array:
        return self.inner(mask[self.position])

    def _closed_mean(self, x: Array) -> Array:
        return mean_of(self.inner, jnp.asarray(x)[self.position])

    def mean_gains(self, order: Array) -> LocalGains:
        return self._walker("mean_gains", order)

    def local_gains(self, order: Array) -> LocalGains:
        return self._walker("local_gains", order)

    def maximiser(self) -> Array | None:
        best = shortcut(self.inner, "maximiser")
        return None if best is None else jnp.asarray(best)[jnp.argsort(self.position)]

    def upper_bound(self) -> Array | None:
        return shortcut(self.inner, "upper_bound")

    def project(self) -> Self:
        return self._replace(inner=shortcut(self.inner, "project"))

    def _known_submodular(self) -> bool:
        return shortcut(self.inner, "_known_submodular")

    def _work(self) -> int:
        return self.d + shortcut(self.inner, "_work")
