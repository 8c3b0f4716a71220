"""DG-ETC, which is Algorithm 2 with UpdExp as its rule, and its settled variant."""

from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.kernels import constants
from jaxdg._src.kernels.update import final_probability, smallest_loss
from jaxdg._src.policies.base import Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy


class DGETC(DoubleGreedyPolicy):
    """Double-Greedy Explore-then-Commit (Zhou, Gaillard, Rahier and Arbel, ALT 2025).

    Args:
        delta: The confidence level, in (0, 1].
        scale: A positive factor on the confidence width g. Any value but 1 is outside the paper's
            theorem.

    Example:
        >>> dg.DGETC().name, dg.DGETC(delta=0.05).name
        ('dg-etc', 'dg-etc(delta=0.05)')
    """

    _declared = Declared("dg-etc", ("delta", "scale"), commits=True, place=0)

    def __init__(self, delta: float = 1.0, scale: float = 1.0) -> None:
        self.delta = checks.real("delta", delta, 0, 1, above=True)
        self.scale = checks.real("scale", scale, 0, above=True)

    def loss_width(self, setting: Setting) -> Array:
        s = setting
        return self.scale * constants.confidence_width(s.d, s.horizon, s.c, s.sigma, self.delta)

    def probability(self, alpha: Array, beta: Array, stopped: Array) -> Array:
        return final_probability(alpha, beta, stopped)


class SettledDGETC(DoubleGreedyPolicy):
    """DG-ETC with each item drawn once, so that only the noise is uncertain.

    It is not in the paper, and its bound holds in expectation only. With L = log(4dT²/δ), it leaves
    an item when ℓ*(α, β)·√τ + 3σ√L ≤ 0, or after (0.75·Tσ√L / c)^(2/3) blocks, and draws it from
    the p that minimises ℓ. docs/settled.md has the argument.

    Args:
        delta: The confidence level, in (0, 1].

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0.5))
        >>> dg.predict(problem, dg.SettledDGETC(), 1e9).tau.round().tolist()
        [392.0, 392.0]
    """

    _declared = Declared("settled-dg-etc", ("delta",), commits=True, place=1)
    fixed_set = True

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = checks.real("delta", delta, 0, 1, above=True)

    def _width(self, setting: Setting) -> Array:
        return constants.settled_width(setting.d, setting.horizon, setting.sigma, self.delta)

    def loss_width(self, setting: Setting) -> Array:
        return self._width(setting)

    def max_blocks(self, setting: Setting) -> Array:
        return constants.settled_blocks(setting.horizon, setting.c, self._width(setting))

    def probability(self, alpha: Array, beta: Array, stopped: Array) -> Array:
        return smallest_loss(alpha, beta)[0]
