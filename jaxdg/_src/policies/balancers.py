"""Online double greedy, for functions that may change in every round.

Each item has a coin, whose chance p climbs the gain g = (1 - p)α - pβ. docs/balancers.md proves the
bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import look_up, safe_divide
from jaxdg._src.base.declared import Declared
from jaxdg._src.kernels.sampling import sample_sets, toss
from jaxdg._src.policies.base import Policy, Progress, Setting, refuse_limit
from jaxdg._src.xla.streams import Stream

_NO_LIMIT = "online double greedy tosses a coin for every item"


class _Balance(NamedTuple):
    p: Array  # float[d]
    rate: Array  # float[], 1 / (c√T).
    squares: Any = None  # float[d], each item's Q, the sum of its g², if the steps are adaptive.


class Balancer(Policy):
    """Online double greedy (Roughgarden and Wang, COLT 2018). **It has full information.**

    It is no bandit policy: after each round it sees every item's α and β in that round's function,
    and moves the item's p by g / (c√T), where g = (1 - p)α - pβ. It runs on `step`, and reports its
    last p.

    Args:
        adaptive: Whether to move p by g / (2√Q), where Q is the item's sum of g² so far. That needs
            neither T nor c. This variant is jaxdg's own, and its expected ½-regret is at most
            4.25c√(dT) + 1.6cd.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), dg.Balancer(), 2000, seeds=1)
        >>> data["p"].values.ravel().round(2).tolist(), dg.Balancer(adaptive=True).name
        ([1.0, 0.0], 'adaptive-balancer')
    """

    _declared = Declared(
        "balancer", storage=("adaptive",), commits=False, place=5, variants=(("adaptive", 11),)
    )
    adaptive = False

    def __init__(self, adaptive: bool = False) -> None:
        if checks.flag("adaptive", adaptive):
            self.adaptive = True

    def _contents(self) -> list[Any]:
        return [self.adaptive] if self.adaptive else []

    def _default_name(self) -> str:
        is_variant = type(self) is Balancer and self.adaptive
        return "adaptive-balancer" if is_variant else super()._default_name()

    def init(self, setting: Setting) -> _Balance:
        refuse_limit(self, setting, _NO_LIMIT)
        rate = safe_divide(1, setting.c * jnp.sqrt(setting.horizon))
        squares = jnp.zeros(setting.d) if self.adaptive else None
        return _Balance(jnp.full(setting.d, 0.5), rate, squares)

    def ask(self, key: Array, state: _Balance) -> Array:
        return sample_sets(key, state.p, len(state.p))[0]

    def tell(  # type: ignore[override]
        self, state: _Balance, mask: Array, reward: Array, *, gains: tuple[Array, Array]
    ) -> _Balance:
        p, (alpha, beta) = state.p, gains
        g = (1 - p) * alpha - p * beta
        if state.squares is None:
            return state._replace(p=jnp.clip(p + state.rate * g, 0, 1))
        squares = state.squares + g**2
        step = safe_divide(g, 2 * jnp.sqrt(squares))
        return state._replace(p=jnp.clip(p + step, 0, 1), squares=squares)

    def read_progress(self, key: Array, state: _Balance) -> Progress:
        return Progress.none(len(state.p))._replace(p=state.p)


class _Bandit(NamedTuple):
    p: Array  # float[d]
    exploration: Array  # float[], γ.
    rate: Array  # float[], η·2d/γ.
    middle: Array  # float[], c/2.


class _Round(NamedTuple):
    mask: Array  # bool[d]
    signs: Array  # float[d]: s for the item that the round explores, and 0 for the others.


class BanditBalancer(Policy):
    """Online double greedy that sees only its reward. This variant is jaxdg's own.

    With chance 1 - γ it plays a set drawn from p, and learns nothing. Otherwise it picks an item i,
    and keeps that set's choices before i. It adds all the later items with chance pᵢ, and i by a
    fair coin: s is 1 if i is in, and -1 if not. It then moves pᵢ by η(2d/γ)s(r - c/2).

    Here γ = min(1, d(v/(16c²T))^(1/3)), η = scale·√(γ/(64dvT)) and v = c²/4 + σ². At scale 1 the
    expected ½-regret is at most 3cγT. It runs on `step`, and reports its last p.

    Args:
        scale: The factor on η.

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0.1))
        >>> data = dg.sweep(problem, dg.BanditBalancer(), 1e5, seeds=1)
        >>> data["p"].values.ravel().round().tolist()
        [1.0, 0.0]
    """

    _declared = Declared("bandit-balancer", ("scale",), commits=False, place=12)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.real("scale", scale, 0, above=True)

    def init(self, setting: Setting) -> _Bandit:
        refuse_limit(self, setting, _NO_LIMIT)
        d, horizon, c = setting.d, setting.horizon, setting.c
        v = c**2 / 4 + setting.sigma**2
        gamma = jnp.minimum(1, d * jnp.cbrt(safe_divide(v, 16 * c**2 * horizon, jnp.inf)))
        eta = self.scale * jnp.sqrt(safe_divide(gamma, 64 * d * v * horizon))
        return _Bandit(jnp.full(d, 0.5), gamma, rate=eta * 2 * d / gamma, middle=c / 2)

    def _draw(self, key: Array, state: _Bandit) -> _Round:
        stream, items = Stream.of(key), jnp.arange(d := len(state.p))
        for_exploring, for_item, for_later, for_own = (stream.uniform(d + k) for k in range(4))
        item = (for_item * d).astype(int)
        has_later, has_item = for_later < look_up(state.p, item), for_own < 0.5
        explored = jnp.where(for_exploring < state.exploration, item, d)
        rest = jnp.where(items == explored, has_item, has_later)
        mask = jnp.where(items < explored, toss(stream, state.p), rest)
        return _Round(mask, jnp.where(items == explored, 2.0 * has_item - 1, 0))

    def ask(self, key: Array, state: _Bandit) -> Array:
        return self._draw(key, state).mask

    def tell(  # type: ignore[override]
        self, state: _Bandit, mask: Array, reward: Array, *, key: Array
    ) -> _Bandit:
        step = state.rate * (reward - state.middle) * self._draw(key, state).signs
        return state._replace(p=jnp.clip(state.p + step, 0, 1))

    def read_progress(self, key: Array, state: _Bandit) -> Progress:
        return Progress.none(len(state.p))._replace(p=state.p)
