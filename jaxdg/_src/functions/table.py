"""A set function given by all its values."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.functions import named
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.kernels.sampling import to_masks


class Table(SetFunction):
    """A set function given by all its values.

    Args:
        values: float[2**d], non-negative, with d from 1 to 24. Entry k is f of the set whose
            item j is bit j of k.

    Example:
        >>> f = dg.Table([0.0, 1.0, 1.0, 0.5])
        >>> f.d, float(f([True, True]))
        (2, 0.5)
    """

    _declared = Declared("table", ("values",))

    def __init__(self, values: ArrayLike | list[float]) -> None:
        if hasattr(values, "to_numpy"):  # A Series may number the sets in its index.
            values, _ = named.items_of(values)
        self.values = checks.real_array("a table's values", values, 1, non_negative=True)
        size = self.values.shape[0]
        if size < 2 or size & (size - 1):
            raise ValueError(f"a table's length must be a power of two, at least 2, not {size}")
        self.d = checks.count("a table's d", size.bit_length() - 1, 1, MAX_ENUMERATED_ITEMS)

    def value(self, mask: Array) -> Array:
        return look_up(jnp.asarray(self.values), jnp.sum(mask << jnp.arange(self.d)))

    def _closed_table(self) -> Any:
        return self.values

    def numbers_touched(self) -> int:
        return self.d

    def _scaled(self, factor: Any) -> Self:
        return self._replace(values=self.values * factor)

    def padded(self, size: int) -> Self | None:
        if size > MAX_ENUMERATED_ITEMS:
            return None
        return self._replace(d=size, values=np.tile(self.values, 1 << (size - self.d)))

    def project(self) -> Self:
        # Adding λ·|S|(d - |S|) lowers every second difference by 2λ, which repairs submodularity.
        excess = [e.max() for _, _, e in second_differences(jnp.asarray(self.values), self.d)]
        size = to_masks(jnp.arange(1 << self.d), self.d).sum(axis=1)
        values = self.values + jnp.array([0.0, *excess]).max() / 2 * size * (self.d - size)
        return self._replace(values=values - values.min())


def values_at(f: SetFunction, index: Array) -> Array:
    """Returns f for sets held as the bits of an int32."""
    return look_up(jnp.asarray(f.values), index) if type(f) is Table else f(to_masks(index, f.d))


def second_differences(values: Any, d: int) -> Any:
    """Yields (i, j, excess) for each pair i < j, from a NumPy or JAX value table.

    `excess` is f(S + i + j) - f(S + i) - f(S + j) + f(S), over the sets S without i and j, with
    axes for the items above j, between the two, and below i. Submodularity means it is never
    positive.
    """
    for j in range(d):
        halves = values.reshape(-1, 2, 1 << j)
        gain = halves[:, 1] - halves[:, 0]
        for i in range(j):
            quarters = gain.reshape(gain.shape[0], -1, 2, 1 << i)
            yield i, j, quarters[:, :, 1] - quarters[:, :, 0]


def tabulate(fn: Callable[[np.ndarray], float], d: int) -> Table:
    """Makes a `Table` from a plain Python function, which JAX need not be able to trace.

    Args:
        fn: Called once for each of the 2**d sets, with a NumPy bool[d].
        d: The number of items, at most 24.

    Example:
        >>> dg.tabulate(lambda mask: min(mask.sum(), 1), 2).values.tolist()
        [0.0, 1.0, 1.0, 1.0]
    """
    d = checks.count("d", d, 1, MAX_ENUMERATED_ITEMS)
    bits = 1 << np.arange(d)
    return Table(np.fromiter((fn(k & bits != 0) for k in range(1 << d)), float, 1 << d))
