"""The paper's example g."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_power
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.pytree import pad
from jaxdg._src.functions import named
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.functions.power_mean import Contour, RandomSum
from jaxdg._src.kernels.gains import block_gains

_CONCAVE, _CONVEX = 0, 1  # The two sides of g: that of the items with ξ ≥ 0, and that of the rest.


class SignedPower(SetFunction):
    """The paper's example: g(X) = (Σ ξ₊)**ν - (Σ ξ₋)**(1/ν) + ‖ξ₋‖₁**(1/ν), with sums over X.

    Its optimum, hardness and mean have closed forms at any d.

    Args:
        xi: float[d], in [-1, 1]. The best set holds the items with ξ ≥ 0.
        nu: The curvature, in (0, 1]. At 1 the function is linear.

    Example:
        >>> float(dg.SignedPower([0.25, -0.5], 0.5)([True, False]))
        0.75
    """

    _declared = Declared("signed-power", ("xi", "nu"))
    _is_submodular = True

    def __init__(self, xi: ArrayLike | list[float], nu: float) -> None:
        xi, self._labels = named.items_of(xi)
        self.xi = checks.real_array("xi", xi, 1)
        self.nu = checks.real("nu", nu, 0, 1, above=True)
        self.d = checks.items(self.xi.shape[0])
        if not is_traced(self.xi) and np.abs(self.xi).max() > 1:
            worst = np.abs(self.xi).argmax()
            raise ValueError(f"xi must lie in [-1, 1], but entry {worst} is {self.xi[worst]}")

    def _sides(self) -> tuple[Array, Array]:
        """Returns the weights [2, d] and exponents [2] of the concave and the convex side."""
        xi = jnp.asarray(self.xi)
        weights = jnp.stack([jnp.where(xi >= 0, xi, 0), jnp.where(xi < 0, -xi, 0)])
        return weights, jnp.stack([self.nu, 1 / self.nu])

    def _join(self, powers: Array) -> Array:
        """Returns g from the two sides' powers [2, ...]."""
        weights, exponents = self._sides()
        shift = safe_power(weights[_CONVEX].sum(), exponents[_CONVEX])
        return powers[_CONCAVE] + jnp.maximum(shift - powers[_CONVEX], 0)

    def value(self, mask: Array) -> Array:
        weights, exponents = self._sides()
        return self._join(safe_power(jnp.where(mask[None], weights, 0).sum(axis=1), exponents))

    def _closed_mean(self, x: Array) -> Array:
        def side(weights: Array, exponent: Array) -> Array:
            contour = Contour.of(exponent, weights.sum())
            return contour.mean(contour.total(weights, x), jnp.zeros(()))

        weights, exponents = self._sides()
        powers = jax.vmap(side)(weights, exponents)
        shift = safe_power(weights[_CONVEX].sum(), exponents[_CONVEX])
        return powers[_CONCAVE] - powers[_CONVEX] + shift

    def maximiser(self) -> Array:
        return jnp.asarray(self.xi) >= 0

    def upper_bound(self) -> Array:
        return self.value(self.maximiser())

    def hardest_blocks(self) -> tuple[Array, Array, Array]:
        # Only one gain is ever positive. It is least after every earlier item was taken if ξ ≥ 0,
        # and after none was if ξ < 0.
        weights, exponents = self._sides()
        before, after = _sums_before(weights), _sums_after(weights)

        def gain(side: int, base: Array) -> Array:
            exponent = exponents[side]
            return safe_power(base + weights[side], exponent) - safe_power(base, exponent)

        wanted = self.maximiser()
        nothing = jnp.zeros(self.d)
        alpha = jnp.where(wanted, gain(_CONCAVE, before[_CONCAVE]), -gain(_CONVEX, nothing))
        others = before[_CONCAVE] + after[_CONCAVE]
        beta = jnp.where(wanted, -gain(_CONCAVE, others), gain(_CONVEX, after[_CONVEX]))
        return jnp.tri(self.d, k=-1, dtype=bool) & wanted[:, None], alpha, beta

    def local_gains(self, order: Array) -> LocalGains:
        return _Sums(*self._sides(), order)

    def mean_gains(self, order: Array) -> LocalGains:
        return _RandomSums(*self._sides(), order)

    def padded(self, size: int) -> Self:
        return self._replace(d=size, xi=pad(self.xi, size))

    def _reordered(self, order: Array) -> Self:
        return self._replace(xi=jnp.asarray(self.xi)[order])

    def project(self) -> Self:
        return self._replace(xi=jnp.clip(self.xi, -1, 1), nu=jnp.clip(self.nu, 0.1, 1))


def _sums_before(weights: Array) -> Array:
    return jnp.pad(jnp.cumsum(weights, axis=1)[:, :-1], ((0, 0), (1, 0)))


def _sums_after(weights: Array) -> Array:
    return _sums_before(weights[:, ::-1])[:, ::-1]


class _Sums(LocalGains):
    """The example's gains when items are taken or left. The memo is each side's sum over X."""

    def __init__(self, weights: Array, exponents: Array, order: Array) -> None:
        self.weights, self.exponents = weights, exponents
        self.after = _sums_after(weights[:, order])[:, jnp.argsort(order)]

    def start(self) -> Any:
        return jnp.zeros(2)

    def settle(self, memo: Any, item: Array, p: Array) -> Any:
        return memo + p * self.weights[:, item]

    def _powers(self, memo: Any, side: Array, offsets: list[Array]) -> Any:
        total = jnp.where(side, memo[_CONVEX], memo[_CONCAVE])
        return [safe_power(total + offset, self.exponents[side]) for offset in offsets]

    def gains(self, memo: Any, item: Array) -> tuple[Array, Array]:
        side = (self.weights[_CONVEX, item] > 0).astype(jnp.int32)
        own, after = self.weights[side, item], self.after[side, item]
        alpha, beta = block_gains(self._powers(memo, side, [0 * own, own, own + after, after]))
        return (1 - 2 * side) * alpha, (1 - 2 * side) * beta


class _RandomSums(_Sums):
    """The example's mean gains. The memo is the law of each side's sum over X."""

    def __init__(self, weights: Array, exponents: Array, order: Array) -> None:
        super().__init__(weights, exponents, order)
        self.contours = jax.vmap(Contour.of)(exponents, weights.sum(axis=1))

    def start(self) -> RandomSum:
        return jax.vmap(Contour.term)(self.contours, jnp.zeros(2), jnp.zeros(2))

    def settle(self, memo: RandomSum, item: Array, p: Array) -> RandomSum:
        term = jax.vmap(Contour.term, (0, 0, None))(self.contours, self.weights[:, item], p)
        return memo.plus(term)

    def _powers(self, memo: RandomSum, side: Array, offsets: list[Array]) -> Any:
        contour, law = jax.tree.map(lambda x: x[side], (self.contours, memo))
        return jax.vmap(contour.sharp_mean, (None, 0))(law, jnp.stack(offsets))
