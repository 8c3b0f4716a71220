"""A set function given by code."""

from collections.abc import Callable

from jax import Array

from jaxdg._src.base import checks, hooks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.functions.base import SetFunction, Shortcuts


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

    _declared = Declared("callable", storage=("fn", "_mean"))

    def __init__(
        self, fn: Callable[[Array], Array], d: int, mean: Callable[[Array], Array] | None = None
    ) -> None:
        if not callable(fn) or not (mean is None or callable(mean)):
            raise TypeError("FromCallable takes functions for fn and mean")
        self.d = checks.items(d)
        # Wrapped, so that a callable object which holds arrays need not be hashable or a pytree.
        self.fn, self._mean = _Code(fn), mean and _Code(mean)

    def value(self, mask: Array) -> Array:
        try:
            return self.fn(mask)
        except tuple(hooks.UNTRACEABLE) as error:
            title = f"{self.fn} (for plain Python, use jaxdg.tabulate)"
            raise hooks.untraceable(title, error) from None

    @property
    def has_shortcut(self) -> Shortcuts:
        has = super().has_shortcut
        is_given = self._mean is not None or overrides(self, SetFunction, "mean")
        return has._replace(mean=has.mean and is_given)

    def _closed_mean(self, x: Array) -> Array | None:
        return None if self._mean is None else hooks.as_array(self, "mean", self._mean(x), ())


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
