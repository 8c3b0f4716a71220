"""A set function given by code."""

from collections.abc import Callable

from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.functions.base import SetFunction


class FromCallable(SetFunction):
    """A set function given by code that JAX can trace. For other code, see `tabulate`.

    Args:
        fn: Maps bool[d] to a non-negative number. It must be pure: randomness belongs in a `Noise`.
        d: The number of items.
        mean: Optional. Maps probabilities float[d] to the exact mean of `fn`, differentiably. It
            lets `leap` and `predict` work past 24 items.

    Example:
        >>> f = dg.FromCallable(lambda mask: jnp.sqrt(mask.sum()), 9)
        >>> float(f(jnp.ones(9, bool)))
        3.0
    """

    def __init__(
        self, fn: Callable[[Array], Array], d: int, mean: Callable[[Array], Array] | None = None
    ) -> None:
        if not callable(fn) or not (mean is None or callable(mean)):
            raise TypeError("FromCallable takes functions for fn and mean")
        self._set_size(d)
        # Wrapped, so that a callable object which holds arrays need not be hashable or a pytree.
        self.fn, self._mean = _Code(fn), mean and _Code(mean)

    def value(self, mask: Array) -> Array:
        try:
            return self.fn(mask)
        except (TypeError, IndexError) as error:
            if not type(error).__module__.startswith("jax"):
                raise
            raise TypeError(
                f"JAX cannot trace this function ({type(error).__name__}). Write it with "
                "jax.numpy, or use jaxdg.tabulate(fn, d) for plain Python."
            ) from error

    def _closed_mean(self, x: Array) -> Array:
        assert self._mean is not None
        return hooks.shaped(self, "mean", self._mean(x), ())

    def _offers(self, name: str) -> bool:
        return name != "_closed_mean" or self._mean is not None


class _Code:
    """A callable that is equal to another when both wrap the same object."""

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        self.fn = fn

    def __call__(self, x: Array) -> Array:
        return self.fn(x)

    def __hash__(self) -> int:
        return id(self.fn)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and other.fn is self.fn

    def __repr__(self) -> str:
        return getattr(self.fn, "__qualname__", type(self.fn).__name__)
