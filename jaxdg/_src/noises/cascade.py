"""The noise of an influence function."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up, safe_divide, safe_sqrt
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.functions.influence import Influence
from jaxdg._src.noises.base import Noise
from jaxdg._src.xla.streams import Stream

# A mean of n cascades counts as normal once n is this many times their kurtosis. Its skewness is
# then under 1/16, and a rare large cascade is expected 256 times among them.
_PLAYS_A_KURTOSIS = 256
_PLAYS_AT_ONCE = 128


class Cascade(Noise):
    """Plays one of an `Influence` function's own worlds in each round, so the mean is exactly f.

    A reward may be above c, which bounds only the mean. Its sub-Gaussian σ is half the nodes' total
    weight. The mean of many plays of one set is drawn from a normal law with the exact mean and
    variance, once they are 256 times the cascades' kurtosis. The true mean's skewness is then
    under 1/16. Fewer are real cascades.

    Example:
        >>> one_arc = dg.Influence([[0, 1], [0, 0]], chance=0.5)
        >>> problem = dg.Problem(one_arc, dg.Cascade(), max_size=1)
        >>> sorted({*dg.trace(problem, dg.UniformRandom(), 100)["reward"].values.tolist()})
        [1.0, 2.0]
    """

    _declared = Declared("cascade", storage=("_f",), place=4)  # Its problem is known by f already.
    unbiased = True
    _f: Influence | None = None

    def for_function(self, f: Any) -> Self:
        name = type(f).__name__
        if not isinstance(f, Influence):
            raise TypeError(
                f"Cascade needs an Influence function, not {name}: build one from the graph with "
                "jaxdg.Influence, and give any modular term as its costs"
            )
        if overrides(f, Influence, "value", "__call__", "mean"):
            raise TypeError(
                "Cascade needs an Influence function whose values are its worlds' mean, and "
                f"{name} overrides value, __call__ or mean: use another noise"
            )
        fitted = copy.copy(self)
        vars(fitted)["_f"] = f
        return fitted

    def _function(self) -> Influence:
        if self._f is None:
            raise ValueError("this Cascade has no function yet: use Problem(f, Cascade()).noise")
        return self._f

    def _worlds(self, stream: Stream, counter: Any) -> Array:
        return (stream.uniform(counter) * self._function().worlds).astype(jnp.int32)

    def sample(self, key: Array, values: Array, c: Array, *, mask: Array) -> Array:  # type: ignore[override]
        return self._function().in_world(mask, self._worlds(Stream.of(key), 0))

    def sub_gaussian(self, c: Array) -> Any:
        return self._function().weights.sum() / 2  # By Hoeffding's lemma.

    def moments(self, values: Array, c: Array, *, mask: Array) -> tuple[Any, Any]:  # type: ignore[override]
        return values, jnp.mean(_centred(self._function().in_each_world(mask)) ** 2)

    def sample_mean(  # type: ignore[override]
        self, key: Array, values: Array, c: Array, rounds: Array, *, mask: Array
    ) -> Array:
        stream, rewards = Stream.of(key), self._function().in_each_world(mask)
        variance = jnp.mean((deviations := _centred(rewards)) ** 2)
        kurtosis = safe_divide(jnp.mean(deviations**4), variance**2)
        is_normal = rounds >= _PLAYS_A_KURTOSIS * kurtosis

        def is_open(state: tuple[Array, Array]) -> Array:
            played, _ = state
            return ~is_normal & (played < rounds)

        def play(state: tuple[Array, Array]) -> tuple[Array, Array]:
            played, total = state
            plays = played + jnp.arange(_PLAYS_AT_ONCE)
            drawn = look_up(rewards, self._worlds(stream, plays))
            return played + _PLAYS_AT_ONCE, total + jnp.where(plays < rounds, drawn, 0).sum()

        _, total = jax.lax.while_loop(is_open, play, (jnp.array(0), jnp.zeros(())))
        normal, _ = stream.child(0).normal_pair(0)
        return jnp.where(is_normal, values + safe_sqrt(variance / rounds) * normal, total / rounds)


def _centred(rewards: Array) -> Array:
    """Takes the mean away. Measured from the first reward, equal ones give exactly 0."""
    shifted = rewards - rewards[0]
    return shifted - shifted.mean()
