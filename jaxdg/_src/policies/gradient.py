"""A gradient learner for sets of any size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.declared import Declared
from jaxdg._src.kernels.sampling import sample_sets
from jaxdg._src.policies.base import Policy, Progress, Setting, refuse_limit
from jaxdg._src.xla.vectorised import sigmoid

_LEAST_WEIGHT = 0.01  # Of a round in the running means, which so follow the last hundred or so.


class _State(NamedTuple):
    logits: Array  # float[d], z.
    p: Array  # float[d], their sigmoid.
    baseline: Array  # float[], the rewards' running mean b.
    variance: Array  # float[], the running mean s² of the advantage's square.
    played: Array  # float[]
    rate: Array  # float[], η.


class GradientBandit(Policy):
    """REINFORCE (Williams, 1992) on an independent coin for each item. **It has no guarantee.**

    It plays item i with chance p = sigmoid(z), from z = 0. With the advantage a = r - b, it adds
    η(a/s)(played - p) to z, where η = scale·√(d/T), and b and s² are running means of r and a².
    In round t, b moves by w(r - b) and s² by w(a² - s²), both from 0, with w = max(1/t, 0.01). In
    the first round a is 0, and z stays while s is 0.

    It runs on `step`, and reports its last p. It takes no `max_size` or constraint.

    Args:
        scale: The factor on η.

    Example:
        >>> data = dg.sweep(dg.Problem(dg.Modular([1.0, -1.0])), dg.GradientBandit(), 1e5, seeds=1)
        >>> data["p"].values.ravel().round(1).tolist()
        [1.0, 0.0]
    """

    _declared = Declared("gradient", ("scale",), commits=False, place=7)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.real("scale", scale, 0, above=True)

    def init(self, setting: Setting) -> _State:
        refuse_limit(self, setting, "it tosses a coin for every item")
        zero, rate = jnp.zeros(()), self.scale * jnp.sqrt(setting.d / setting.horizon)
        logits, p = jnp.zeros(setting.d), jnp.full(setting.d, 0.5)
        return _State(logits, p, baseline=zero, variance=zero, played=zero, rate=rate)

    def ask(self, key: Array, state: _State) -> Array:
        return sample_sets(key, state.p, len(state.p))[0]

    def tell(self, state: _State, mask: Array, reward: Array) -> _State:
        played = state.played + 1
        weight = jnp.maximum(1 / played, _LEAST_WEIGHT)
        advantage = jnp.where(played == 1, 0, reward - state.baseline)
        baseline = state.baseline + weight * (reward - state.baseline)
        variance = state.variance + weight * (advantage**2 - state.variance)
        step = state.rate * safe_divide(advantage, jnp.sqrt(variance))
        logits = state.logits + step * (mask - state.p)
        return _State(logits, sigmoid(logits), baseline, variance, played, state.rate)

    def read_progress(self, key: Array, state: _State) -> Progress:
        return Progress.none(len(state.p))._replace(p=state.p)
