"""Confident Double Greedy, a double-greedy rule with a sequential test."""

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.precision import rounding_error
from jaxdg._src.policies.base import Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy


class ConfidentDoubleGreedy(DoubleGreedyPolicy):
    """Confident Double Greedy (Chen, Xing and Crawford, UAI 2025, Algorithms 1 and 4).

    Let x = α - β, e = 3ε/d and C = 2σ√((2/τ)·log(8τ²d/δ)). It takes an item once x - C ≥ -e, or
    else leaves it once x + C ≤ e. At τ = (8σ²/e²)·log(4d/δ), it takes it if x ≥ 0. With chance
    1 - δ its set is worth a third of the optimum, less ε. That paper only identifies a set:
    committing to it, and the defaults, are jaxdg's.

    Args:
        epsilon: The value ε that may be lost, above 0 and in f's own units.
        delta: The chance δ of failure, in (0, 1].

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0.5))
        >>> dg.sweep(problem, "confident-dg", 1e12, seeds=1)["p"].values.ravel().tolist()
        [1.0, 0.0]
    """

    _declared = Declared("confident-dg", ("epsilon", "delta"), commits=True, place=13)
    fixed_set = True

    def __init__(self, epsilon: float = 0.01, delta: float = 1e-9) -> None:
        self.epsilon = checks.real("epsilon", epsilon, 0, above=True)
        self.delta = checks.real("delta", delta, 0, 1, above=True)

    def _allowance(self, setting: Setting) -> Array:
        """Returns e, by how much an item's x may be misjudged."""
        return 3 * self.epsilon / setting.d

    def _threshold(self, tau: Array, setting: Setting) -> Array:
        """Returns C - e, which |x| must reach."""
        logarithm = jnp.log(8 * tau**2 * setting.d / self.delta)
        return 2 * setting.sigma * jnp.sqrt(2 / tau * logarithm) - self._allowance(setting)

    def margin(self, alpha: Array, beta: Array, tau: Array, setting: Setting) -> Array:
        return self._threshold(tau, setting) - jnp.abs(alpha - beta)

    def max_blocks(self, setting: Setting) -> Array:
        logarithm = jnp.log(4 * setting.d / self.delta)
        return 8 * (setting.sigma / self._allowance(setting)) ** 2 * logarithm

    def probability(  # type: ignore[override]
        self, alpha: Array, beta: Array, stopped: Array, *, tau: Array, setting: Setting
    ) -> Array:
        # Where the threshold is positive, both the test and the cap go by the sign of x.
        least = jnp.minimum(self._threshold(tau, setting), 0) - rounding_error(setting.c)
        return 1.0 * (alpha - beta >= least)
