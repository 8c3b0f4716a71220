"""The interface of a noise."""

from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxdg._src.base.inheritance import overrides, up_to_date
from jaxdg._src.base.pytree import Module


class Shortcuts(NamedTuple):
    """Which optional methods and flags a noise has that describe its `sample`."""

    moments: bool
    sample_mean: bool
    unbiased: bool
    is_normal: bool

    @property
    def mean_in_one_draw(self) -> bool:
        """Whether the mean of many rewards takes one draw."""
        return self.is_normal or self.sample_mean


class Noise(Module):
    """The law of a reward given the set's value, as a pytree. Subclass it for your own noise.

    Define `sample` and `sub_gaussian`, and `moments` too for `leap` and `predict`. `check_noise`
    tests them. If a subclass overrides `sample`, the moments and flags that it inherits describe
    another noise, so jaxdg does not use them.

    For noise that depends on the set played, add `mask` as a keyword-only parameter of `sample`,
    `moments` or `sample_mean`. That method is then called for one set at a time: `values` is one
    number and `mask` is bool[d], in the function's own order.

    Attributes:
        unbiased: Set it to True if a reward's mean is the set's value. Then `leap` and `predict`
            can use a family's exact means, and so work past 24 items.
        is_normal: Set it to True if rewards are exactly normal, with the law that `moments` gives.
            Then the engines draw a sum of rewards at once.

    Example:
        >>> class EachItem(dg.Noise):
        ...     unbiased = is_normal = True
        ...     def sample(self, key, values, c, *, mask):
        ...         return values + 0.1 * jax.random.normal(key, mask.shape) @ mask
        ...     def moments(self, values, c, *, mask):
        ...         return values, 0.01 * mask.sum()
        ...     def sub_gaussian(self, c):
        ...         return 0.2
        >>> dg.check_noise(EachItem(), dg.Modular([1.0, 2.0, -1.0]))
    """

    unbiased: ClassVar[bool] = False
    is_normal: ClassVar[bool] = False

    def sample(self, key: Array, values: Array, c: Array) -> Array:
        """Returns independent rewards float[...] for values float[...] that lie in [0, c]."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(key, values, c)")

    def sub_gaussian(self, c: Array) -> Any:
        """Returns the σ that policies are told: rewards are σ²-sub-Gaussian about their mean."""
        raise NotImplementedError(f"{type(self).__name__} must define sub_gaussian(c)")

    def moments(self, values: Array, c: Array) -> tuple[Any, Any]:
        """Returns the rewards' means and variances, each float[...] or one number."""
        raise NotImplementedError(f"{type(self).__name__} must define moments(values, c)")

    def sample_mean(self, key: Array, values: Array, c: Array, rounds: Array) -> Array:
        """Returns, for each value, the mean of that many rewards, in one draw. It is optional.

        `rounds` is float[...] and at least 1. With it, a `Repeat` costs one draw, and `leap` stays
        flat in T where rewards rarely differ.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no sample_mean")

    def for_function(self, f: Any) -> "Noise":
        """Returns the noise that a `Problem` on f uses: by default, this one.

        To draw rewards from f's own data, as `Cascade` does, return a copy that holds that data.
        """
        return self

    @property
    def has_shortcut(self) -> Shortcuts:
        """Which of those methods and flags jaxdg uses, as in `noise.has_shortcut.moments`."""
        names = up_to_date(self, ["sample"])
        has_moments = "moments" in names and overrides(self, Noise, "moments")
        return Shortcuts(
            moments=has_moments,
            sample_mean="sample_mean" in names and overrides(self, Noise, "sample_mean"),
            unbiased="unbiased" in names and _is_set(self.unbiased),
            is_normal=has_moments and "is_normal" in names and _is_set(self.is_normal),
        )


def _is_set(flag: Any) -> bool:
    return not callable(flag) and bool(flag)  # A method would be true whatever it returns.
