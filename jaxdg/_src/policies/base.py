"""The interface of a round-by-round policy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.pytree import Module


class Setting(Module):
    """What a policy is told before it starts.

    Attributes:
        d: The number of items, a Python int.
        horizon: float[], the number of rounds T.
        c: float[], the bound on the function's values.
        sigma: float[], the noise's sub-Gaussian parameter.
    """

    def __init__(self, d: int, horizon: Any, c: Any, sigma: Any) -> None:
        self.d = int(d)
        self.horizon, self.c, self.sigma = (1.0 * x for x in (horizon, c, sigma))


class Progress(NamedTuple):
    """How far exploration has come. `Run` describes the fields."""

    tau: Array  # int[d]
    p: Array  # float[d]
    stopped_early: Array  # bool[d]
    committed: Array  # bool[]

    @classmethod
    def none(cls, d: int) -> "Progress":
        """Returns the progress before the first round."""
        return cls(jnp.zeros(d, int), jnp.full(d, 0.5, float), jnp.zeros(d, bool), jnp.array(False))


class Policy(Module):
    """A bandit algorithm, as three pure functions. Subclass it to run your own on `step`.

    Float and array attributes are traced, so changing them does not recompile. Other attributes
    are static.

    Attributes:
        name: Its label in results. The default is the class's name and its parameters.
    """

    def init(self, setting: Setting) -> Any:
        """Returns the state before the first round: any pytree of arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define init(setting)")

    def ask(self, key: Array, state: Any) -> Array:
        """Returns the set to play, as bool[d]. The key is fresh in every round."""
        raise NotImplementedError(f"{type(self).__name__} must define ask(key, state)")

    def tell(self, state: Any, mask: Array, reward: Array) -> Any:
        """Returns the state after the set `mask` earned `reward`, with the same shapes."""
        raise NotImplementedError(f"{type(self).__name__} must define tell(state, mask, reward)")

    def _progress(self, state: Any, d: int, key: Array) -> Progress:
        """Reads the progress off a state, given the key of the next `ask`."""
        return Progress.none(d)

    def _default_name(self) -> str:
        return repr(self).removesuffix("()")

    def __getattr__(self, attribute: str) -> Any:
        # Not a property, so that a subclass is free to assign `name`.
        if attribute == "name":
            return self._default_name()
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {attribute!r}")
