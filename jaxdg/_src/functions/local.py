"""A family's fast path: what one item changes, given the items before it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.inheritance import overrides, up_to_date
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.kernels.gains import block_gains


class LocalGains:
    """Walks double greedy through a function, at the cost of what each item touches.

    Double greedy holds two sets: X has the settled items that were taken, and Y has those and all
    the unsettled ones. A *memo* is any pytree of arrays that remembers the settled items. Return a
    subclass from `SetFunction.mean_gains` or `SetFunction.local_gains`. Write it for one run.

    Example:
        >>> class Weights(dg.LocalGains):
        ...     def __init__(self, weights):
        ...         self.weights = weights
        ...     def gains(self, memo, item):
        ...         return self.weights[item], -self.weights[item]
        >>> class Linear(dg.SetFunction):
        ...     def __init__(self, weights):
        ...         self.d, self.weights = len(weights), jnp.array(weights)
        ...     def value(self, mask):
        ...         return self.weights @ mask
        ...     def mean_gains(self, order):
        ...         return Weights(self.weights)
        >>> dg.check_function(Linear([1.0, 2.0]))
    """

    def start(self) -> Any:
        """Returns the memo before any item is settled. The default is empty."""
        return ()

    def gains(self, memo: Any, item: Array) -> tuple[Array, Array]:
        """Returns α = f(X + item) - f(X) and β = f(Y - item) - f(Y), for the next item."""
        raise NotImplementedError(f"{type(self).__name__} must define gains(memo, item)")

    def settle(self, memo: Any, item: Array, p: Array) -> Any:
        """Returns the memo once the item is taken (p = 1) or left (p = 0), with the same shapes."""
        return memo

    def moments(self, memo: Any, item: Array) -> tuple[Array, ...]:
        """Returns the means of α and β, then Var α, Cov(α, β) and Var β over the earlier coins.

        It is optional, and goes with `total_moments`. Without them, `leap` estimates the second
        moments from 32 more memos that it carries along.
        """
        raise NotImplementedError

    def total_moments(self, p: Array, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        """Returns second moments of f(X) + f(X + i) + f(Y) + f(Y - i), for all items at once.

        The arguments are every item's p and mean gains, each float[d] in the order met. The results
        are the total's variance, float[d + 1], whose last entry is for four times f of the final
        set, and its covariances with α and with β, each float[d].
        """
        raise NotImplementedError


class CombinedGains(LocalGains):
    """What the engines drive: a weighted sum of `LocalGains`, whose results are checked.

    Item k here is item `items[k]` of the parts.
    """

    def __init__(
        self, parts: Sequence[LocalGains], weights: Any = (1.0,), items: Any = None
    ) -> None:
        self.parts, self.weights, self.items = parts, weights, items

    @property
    def has_moments(self) -> bool:
        """Whether `moments` and `total_moments` can be called."""
        part, *others = self.parts
        if isinstance(part, CombinedGains):
            return part.has_moments and not others
        names = up_to_date(part, ("gains", "settle"))
        return not others and all(
            name in names and overrides(part, LocalGains, name)
            for name in hooks.LOCAL_GAINS.shortcuts()
        )

    def _own(self, item: Array) -> Array:
        """Returns an item's number in the parts."""
        return item if self.items is None else look_up(jnp.asarray(self.items), item)

    def _ask(self, k: int, name: str, memo: Any, item: Array, count: int) -> tuple[Array, ...]:
        """Calls a method of part k for an item, and checks that it gives `count` numbers."""
        found = hooks.LOCAL_GAINS.call(self.parts[k], name, memo[k], self._own(item))
        return hooks.as_tuple(self.parts[k], name, found, *[()] * count)

    def start(self) -> Any:
        return tuple(as_arrays(hooks.LOCAL_GAINS.call(part, "start")) for part in self.parts)

    def gains(self, memo: Any, item: Array) -> tuple[Array, Array]:
        each = [self._ask(k, "gains", memo, item, 2) for k in range(len(self.parts))]
        alpha = sum(self.weights[k] * own for k, (own, _) in enumerate(each))
        beta = sum(self.weights[k] * own for k, (_, own) in enumerate(each))
        return jnp.asarray(alpha), jnp.asarray(beta)

    def settle(self, memo: Any, item: Array, p: Array) -> Any:
        def one(part: LocalGains, old: Any) -> Any:
            new = hooks.LOCAL_GAINS.call(
                part, "settle", old, self._own(item), jnp.asarray(p, float)
            )
            return hooks.as_state(part, "settle", new, old)

        return tuple(map(one, self.parts, memo))

    def moments(self, memo: Any, item: Array) -> tuple[Array, ...]:
        alpha, beta, *second_moments = self._ask(0, "moments", memo, item, 5)
        weight = self.weights[0]
        return weight * alpha, weight * beta, *(weight**2 * x for x in second_moments)

    def total_moments(self, p: Array, alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
        part, weight, d = self.parts[0], self.weights[0], p.shape[0]
        scale = jnp.where(weight > 0, weight, 1)
        found = hooks.LOCAL_GAINS.call(part, "total_moments", p, alpha / scale, beta / scale)
        shapes = (d + 1,), (d,), (d,)
        variance, with_alpha, with_beta = hooks.as_tuple(part, "total_moments", found, *shapes)
        return weight**2 * variance, weight**2 * with_alpha, weight**2 * with_beta


class FromValues(LocalGains):
    """The slow path, which any function has: four whole evaluations for each item."""

    def __init__(self, f: Any) -> None:
        self.f, self.d = f, f.d

    def start(self) -> tuple[Array, Array]:
        return jnp.zeros(self.d, bool), jnp.ones(self.d, bool)

    def gains(self, memo: tuple[Array, Array], item: Array) -> tuple[Array, Array]:
        (x, y), own = memo, jnp.arange(self.d) == item
        return block_gains(self.f(jnp.stack([x, x | own, y, y & ~own])))

    def settle(self, memo: tuple[Array, Array], item: Array, p: Array) -> tuple[Array, Array]:
        x, y = memo
        return x.at[item].set(p > 0.5), y.at[item].set(p > 0.5)


def gains_along(local: LocalGains, p: Array) -> tuple[Array, Array]:
    """Returns every item's α and β, float[d], when the items are settled in turn at p."""

    def step(memo: Any, each: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        item, chance = each
        return local.settle(memo, item, chance), local.gains(memo, item)

    return jax.lax.scan(step, local.start(), (jnp.arange(p.shape[0]), p))[1]


def first_values(f: Any) -> Array:
    """Returns f(∅) and f(all): the values of X and Y before any item is settled."""
    return f(jnp.repeat(jnp.array([[False], [True]]), f.d, axis=1))


def values_along(f: Any, p: Array, alpha: Array, beta: Array) -> Array:
    """Returns every item's four values [4, d], from the gains that `gains_along` gives."""
    of_none, of_all = first_values(f)
    x = of_none + jnp.pad(jnp.cumsum(p * alpha)[:-1], (1, 0))
    y = of_all + jnp.pad(jnp.cumsum((1 - p) * beta)[:-1], (1, 0))
    return jnp.stack([x, x + alpha, y, y + beta])
