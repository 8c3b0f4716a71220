"""The interface of a set function."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS, MAX_ITEMS
from jaxdg._src.base.precision import in_x64
from jaxdg._src.base.pytree import Module
from jaxdg._src.functions.block_law import Walker
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets, to_masks

Gains = Callable[[Array, Array], tuple[Array, Array]]


class SetFunction(Module):
    """A function from sets of d items to non-negative numbers, as a pytree.

    To add a family, set `self.d` and define `value`. Define `mean` too if it has a closed form.
    Float and array attributes are its parameters: `grad` and `vmap` see them. Functions can be
    added, and multiplied by non-negative numbers.

    Attributes:
        d: The number of items.
        labels: The items' names, one string each; "0", "1", ... unless given.
        origin: What `load` read, dropped and merged; otherwise None.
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

    def mean(self, x: Array) -> Array:
        """Returns the mean of f when item j is in the set with probability x[j], from float[d].

        This is the multilinear extension. The default enumerates, so it needs d ≤ 24.
        """
        return contract(self.table(), x)

    def __call__(self, mask: ArrayLike) -> Array:
        """Returns f as float[...], for sets given as bool[..., d]."""
        mask = jnp.asarray(mask, bool)
        if mask.shape[-1:] != (self.d,):
            raise ValueError(f"a set is a mask of d = {self.d} booleans, not shape {mask.shape}")

        def scalar(one: Array) -> Array:
            value = jnp.asarray(self.value(one), float)
            if value.shape:
                raise ValueError(f"a set function must return one number, not shape {value.shape}")
            return value

        return jnp.vectorize(scalar, signature="(d)->()")(mask)

    @in_x64
    def table(self) -> Array:
        """Returns every value as float[2**d]: entry k is for the set whose item j is bit j of k."""
        if self.d > MAX_ENUMERATED_ITEMS:
            raise ValueError(f"d = {self.d} is past the limit of 24 items for enumeration")
        return _tabulate(self)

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
        f = self._reordered(order)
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
        return _combine().Sum((self, other), np.ones(2))

    def __mul__(self, factor: ArrayLike) -> "SetFunction":
        return self._scaled(checks.real("a function's multiplier", factor, 0))

    __radd__, __rmul__ = __add__, __mul__

    # What follows are hooks: each default is right, and a family overrides those it can do better.

    def _set_size(self, d: Any) -> None:
        self.d = checks.count("the number of items d", d, 1, MAX_ITEMS)

    @property
    def _has_closed_mean(self) -> bool:
        return type(self).mean is not SetFunction.mean

    @property
    def _has_walker(self) -> bool:
        return type(self)._walker is not SetFunction._walker

    @property
    def _holds_code(self) -> bool:
        """Whether a user's code, and not only data, decides the values."""
        return not type(self).__module__.startswith("jaxdg._src")

    @property
    def _known_submodular(self) -> bool:
        return self._is_submodular

    @property
    def _work(self) -> int:
        """About how many numbers one evaluation touches, for estimates of time and memory."""
        return self.d + sum(map(np.size, jax.tree.leaves(self)))

    def _at(self, index: Array) -> Array:
        """Returns f for sets held as the bits of an int32."""
        return self(to_masks(index, self.d))

    def _table(self) -> Array:
        chunk = 1 << min(self.d, max(0, 21 - self._work.bit_length()))
        indices = jnp.arange(1 << self.d, dtype=jnp.int32).reshape(-1, chunk)
        return jax.lax.map(self._at, indices).ravel()

    def _gains(self) -> Gains:
        """Returns a function from (the choices before item i, i) to that item's (α, β)."""
        return lambda prefix, item: block_gains(self(block_sets(prefix, item)))

    def _walker(self) -> Walker:
        """Returns the family's own way to the law of each item's blocks, if `_has_walker`."""
        raise NotImplementedError

    def _maximiser(self) -> Array | None:
        """Returns a best set, where a closed form gives one."""
        return None

    def _hardest_blocks(self) -> tuple[Array, Array, Array] | None:
        """Returns each item's hardest prefix [d, d] and its α and β [d], given a closed form."""
        return None

    def _upper_bound(self) -> Array | None:
        return None

    def _scaled(self, factor: Any) -> "SetFunction":
        return _combine().Sum((self,), np.ones(1) * factor)

    def _reordered(self, order: Array) -> "SetFunction":
        return _combine().Reordered(self, order)

    def _project(self) -> Self:
        """Returns a valid member of the family near these parameters, which may be invalid."""
        return self


_tabulate = jax.jit(lambda f: f._table())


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


def _combine() -> Any:
    """Returns the module of wrappers, late because they subclass `SetFunction`."""
    from jaxdg._src.functions import combine

    return combine
