"""DG-ETC: Algorithm 2 with UpdExp as its stopping rule."""

from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.kernels.constants import confidence_width
from jaxdg._src.kernels.update import can_stop, final_probability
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

    def __init__(self, delta: float = 1.0, scale: float = 1.0) -> None:
        self.delta = checks.real("delta", delta, 0, 1, above=True)
        self.scale = checks.real("scale", scale, 0, above=True)

    def _g(self, s: Setting) -> Array:
        return self.scale * confidence_width(s.d, s.horizon, s.c, s.sigma, self.delta)

    def stop(self, alpha: Array, beta: Array, tau: Array, setting: Setting) -> Array:
        return can_stop(alpha, beta, tau, self._g(setting))

    def probability(self, alpha: Array, beta: Array, stopped: Array) -> Array:
        return final_probability(alpha, beta, stopped)

    def _threshold(self, setting: Setting) -> Array | None:
        return self._g(setting) if type(self).stop is DGETC.stop else None

    def _default_name(self) -> str:
        if type(self) is not DGETC:
            return super()._default_name()
        changed = [f"{k}={float(v)!r}" for k, v in sorted(self._parameters().items()) if v != 1]
        return f"dg-etc({', '.join(changed)})" if changed else "dg-etc"
