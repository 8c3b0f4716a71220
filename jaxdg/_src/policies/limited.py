"""The baselines for sets of at most k items, where k is the problem's `max_size`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.declared import Declared
from jaxdg._src.kernels.subsets import draw_by_weight, in_turn
from jaxdg._src.policies.base import Policy, Progress, Setting, allowed_in, refuse_limit
from jaxdg._src.policies.baselines import RETCG
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.streams import Stream, counters
from jaxdg._src.xla.vectorised import folded


def _max_size(policy: Policy, setting: Setting) -> int:
    """Returns the k of a policy that can keep to a limit on size, and to no other constraint."""
    if setting.constraint is not None:
        refuse_limit(policy, setting, "it draws k items whatever they are")
    if setting.max_size is None:
        raise ValueError(
            f"{type(policy).__name__} plays at most k items, so it needs a limit: give the problem "
            "a max_size"
        )
    return setting.max_size


class ETCG(RETCG):
    """Explore-then-Commit Greedy (Nie, Agarwal, Umrawal, Aggarwal and Quinn, UAI 2022).

    It is `RETCG` with k = the problem's `max_size`. If the noise can draw a mean at once, as
    `Gaussian`, `Bernoulli` and `Cascade` can, a run costs about dk draws at any horizon. Otherwise
    it draws each of its dkm trial rounds.

    **Of additions with equal means, it takes the first** in the order met. Ties are common with
    no noise, or with whole-number rewards and few trials: `order="random"` in `Problem` breaks them
    at random. Unlike offline greedy, it goes on adding items that lower the value.

    Under a constraint it tries only the additions that are allowed, and ends when there is none.
    Its k is then a bound on an allowed set's size. Under a `Knapsack` it first plays the empty set,
    takes the best gain for the cost, and ends on the best single item if that earned more. This
    extension is jaxdg's own, and is not the published C-ETC.

    Notes:
        Under a `Knapsack`, k is how many of the cheapest items fit, and under a `PartitionMatroid`
        the size of the largest allowed set. Under your own constraint it is how many items are
        allowed alone. That is often d, which makes m small, so give `max_size` too: the lesser
        counts.

        If the horizon ends first, `p` is NaN for the items that are yet to be decided. With only
        `max_size`, it is ½ if that would fit the limit.

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0, 3.0, 2.0]), max_size=2)
        >>> dg.sweep(problem, dg.ETCG(), 1e15, seeds=1)["p"].values.ravel().tolist()
        [0.0, 1.0, 1.0]
    """

    _declared = Declared("etcg", commits=True, place=8)

    def __init__(self) -> None:
        pass

    def _size(self, setting: Setting, key: Array) -> Array | int:
        if setting.constraint is None:
            return _max_size(self, setting)
        return allowed_in(setting).size_bound(setting.d)


class _Weights(NamedTuple):
    setting: Setting
    log_weights: Array  # float[d]
    rate: Array  # float[], η.


class MSE3(Policy):
    """Exponential weights on k independent draws (Pasteris et al., AISTATS 2024).

    This is the form that Nikolaou and Terzi (2026) run. Let p be the softmax of the log-weights.
    It draws k items from p and plays their union. An item that was drawn N times then has
    η(r/c - 1)N/p added to its log-weight, with η = scale·√(log d / (2k(d + k - 1)T)). It runs on
    `step`, and reports each item's last chance of being played.

    Args:
        scale: The factor on η.

    Example:
        >>> problem = dg.Problem(dg.Modular([0.1, 0.8, 0.1]), dg.Gaussian(0), max_size=1)
        >>> dg.sweep(problem, dg.MSE3(), 10_000, seeds=1)["p"].values.ravel().round(2).tolist()
        [0.0, 1.0, 0.0]
    """

    _declared = Declared("mse3", ("scale",), commits=False, place=9)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.real("scale", scale, 0, above=True)

    def init(self, setting: Setting) -> _Weights:
        d, k = setting.d, _max_size(self, setting)
        rate = self.scale * jnp.sqrt(jnp.log(d) / (2 * k * (d + k - 1) * setting.horizon))
        return _Weights(setting, log_weights=jnp.zeros(d), rate=rate)

    def _draw(self, key: Array, state: _Weights) -> tuple[Array, Array]:
        """Returns the k items drawn, and the p of each."""
        weights = jnp.exp(state.log_weights - folded(jnp.maximum, state.log_weights))
        k = _max_size(self, state.setting)
        return draw_by_weight(weights, Stream.of(key).uniform(counters(k)))

    def ask(self, key: Array, state: _Weights) -> Array:
        drawn, _ = self._draw(key, state)
        items = jnp.arange(state.setting.d, dtype=drawn.dtype)
        return in_turn(len(drawn), lambda j, mask: mask | (items == drawn[j]), items < 0)

    def tell(  # type: ignore[override]
        self, state: _Weights, mask: Array, reward: Array, *, key: Array
    ) -> _Weights:
        drawn, p = self._draw(key, state)
        steps = computed_once(state.rate * (safe_divide(reward, state.setting.c) - 1) / p)
        log_weights = state.log_weights.at[drawn].add(steps, mode="promise_in_bounds")
        return state._replace(log_weights=log_weights)

    def read_progress(self, key: Array, state: _Weights) -> Progress:
        p, k = jax.nn.softmax(state.log_weights), _max_size(self, state.setting)
        return Progress.none(len(p))._replace(p=1 - (1 - p) ** k)


class _Slots(NamedTuple):
    log_weights: Array  # float[k, d]
    exploration: Array  # float[], γ.
    rate: Array  # float[], ε/c.


class _Draw(NamedTuple):
    mask: Array  # bool[d]
    tried: Array  # bool[k, d], the slot and the item that the round explores, if any.


class OGOpaque(Policy):
    """Online greedy with opaque feedback (Streeter and Golovin, 2008), as ETCG's authors run it.

    Each of k slots has a row of weights, and draws an item not yet drawn in proportion to them.
    With chance γ = min(½, k(d log d / T)^(1/3)) a round explores: only the slots before a random
    one draw, and that one adds a uniform item. The rest of its row is then multiplied by
    exp(-εr/c), with ε = √(k log d / (γT)). Other rounds teach it nothing. It runs on `step`,
    and its `p` is NaN.

    Example:
        >>> problem = dg.Problem(dg.Modular([0.1, 0.8, 0.1]), dg.Gaussian(0), max_size=1)
        >>> data = dg.sweep(problem, [dg.OGOpaque(), dg.UniformRandom()], 10_000, seeds=1)
        >>> learner, uniform = data["regret"].values.ravel().tolist()
        >>> learner < uniform / 2
        True
    """

    _declared = Declared("og-opaque", place=10)

    def init(self, setting: Setting) -> _Slots:
        d, k, horizon = setting.d, _max_size(self, setting), setting.horizon
        exploration = jnp.minimum(0.5, k * jnp.cbrt(d * jnp.log(d) / horizon))
        rate = jnp.sqrt(safe_divide(k * jnp.log(d), exploration * horizon))
        return _Slots(jnp.zeros((k, d)), exploration, safe_divide(rate, setting.c))

    def _draw(self, key: Array, state: _Slots) -> _Draw:
        k, d = state.log_weights.shape
        stream, items = Stream.of(key), jnp.arange(d)
        explores = stream.uniform(k) < state.exploration
        trying = jnp.where(explores, jnp.floor(stream.uniform(k + 1) * k), k)

        def fill(slot: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
            mask, newest = drawn
            row = jnp.where(slot == trying, 0, state.log_weights[slot])
            row = jnp.where(mask, -jnp.inf, row)
            (item,), _ = draw_by_weight(jnp.exp(row - row.max()), stream.uniform(slot)[None])
            newest = jnp.where(slot <= trying, item, newest)
            return mask | (items == newest), newest

        mask, newest = in_turn(k, fill, (jnp.zeros(d, bool), jnp.zeros((), int)))
        return _Draw(mask, jnp.outer(jnp.arange(k) == trying, items == newest))

    def ask(self, key: Array, state: _Slots) -> Array:
        return self._draw(key, state).mask

    def tell(  # type: ignore[override]
        self, state: _Slots, mask: Array, reward: Array, *, key: Array
    ) -> _Slots:
        # Raising the one weight is the same as lowering the rest of its row.
        step = jnp.where(self._draw(key, state).tried, state.rate * reward, 0)
        return state._replace(log_weights=state.log_weights + step)
