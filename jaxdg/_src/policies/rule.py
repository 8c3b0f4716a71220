"""A double-greedy policy's rule for one item, as every engine, `predict` and `Live` apply it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.precision import as_arrays, rounding_error
from jaxdg._src.kernels.update import loss_margin
from jaxdg._src.policies.base import Setting
from jaxdg._src.xla.control import with_slope_of

_LARGEST_CAP = 1e300  # An infinite cap would have a gradient of NaN.


class GainEstimates(NamedTuple):
    """What an item's blocks have shown. The variances are None for a rule that needs none."""

    alpha: Array
    beta: Array
    tau: Array
    var_alpha: Array | None = None
    var_beta: Array | None = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RuleFacts:
    """Which parts of a double-greedy rule a policy states, and what they ask for."""

    method: str | None  # The one that says when to stop: "stop", "margin", "loss_width" or none.
    uses_variance: bool  # Whether any part asks for the sample variances.
    fixed_set: bool
    has_own_probability: bool
    has_own_progress: bool
    ends_with_tau: bool  # Whether an item's p, or the memory that it leaves, is told its τ.

    @property
    def has_known_shape(self) -> bool:
        """Whether the rule is UpdExp's test or never stops, so that it needs no proof."""
        return self.method not in ("stop", "margin")


class Rules(NamedTuple):
    """A double-greedy policy in one setting. It gives each item's rule."""

    policy: Any
    facts: RuleFacts
    setting: Setting

    def first_memory(self) -> Any:
        """Returns the memory before the first item."""
        return as_arrays(hooks.RULE.call(self.policy, "init_memory", self.setting))

    def at(self, item: Array, memory: Any) -> "Rule":
        """Returns the rule for the item in this place, given the memory of those before it."""
        return Rule(self, item, memory)

    def first_cap(self) -> Array:
        """Returns the most blocks that the first item gets."""
        return self.at(jnp.array(0), self.first_memory()).cap


class Rule:
    """When one item ends, and with which p.

    Attributes:
        cap: The most blocks that the item gets, as a whole float.
        width: g if the rule is UpdExp's test, and otherwise None.
    """

    # `stop` and `margin` are called on a copy of the policy. The watch for impure code sets this,
    # to see what they do to it. In an engine's loop that would let traced values escape.
    keeps_changes = False

    def __init__(self, rules: Rules, item: Array, memory: Any) -> None:
        (self.policy, self.facts, self.setting), self.item, self.memory = rules, item, memory
        most = self._number("max_blocks")
        self.cap = with_slope_of(jnp.maximum(jnp.ceil(most), 1), jnp.clip(most, 1, _LARGEST_CAP))
        self.width = self._number("loss_width") if self.facts.method == "loss_width" else None

    @property
    def reachable_cap(self) -> Array:
        """The cap, or the horizon if that is less. It is finite, so a search can run up to it."""
        return jnp.minimum(self.cap, jnp.ceil(self.setting.horizon))

    def _number(self, name: str) -> Array:
        found = hooks.RULE.call(self.policy, name, self.setting, item=self.item, memory=self.memory)
        return hooks.as_array(self.policy, name, found, ())

    def _tidy(self, estimates: GainEstimates) -> GainEstimates:
        """Returns the estimates in one shape. A gain that is mere rounding becomes 0."""
        alpha, beta, tau = jnp.broadcast_arrays(estimates.alpha, estimates.beta, estimates.tau)
        least = rounding_error(self.setting.c)

        def gain(x: Array) -> Array:
            return with_slope_of(jnp.where(jnp.abs(x) <= least, 0, x), x)

        def variance(x: Array | None) -> Array | None:
            return None if x is None else jnp.broadcast_to(x, tau.shape)

        variances = variance(estimates.var_alpha), variance(estimates.var_beta)
        return GainEstimates(gain(alpha), gain(beta), tau.astype(float), *variances)

    def _extras(self, estimates: GainEstimates) -> dict[str, Any]:
        """Returns what a method may ask for as keyword-only parameters."""
        variances = {"var_alpha": estimates.var_alpha, "var_beta": estimates.var_beta}
        return {"item": self.item, "memory": self.memory} | variances

    def _arguments(self, estimates: GainEstimates) -> tuple[Any, ...]:
        """Returns what `stop`, `margin` and `update_memory` are given by position."""
        return estimates.alpha, estimates.beta, estimates.tau, self.setting

    def margin(self, estimates: GainEstimates) -> Array:
        """Returns a number that is 0 or less where the rule stops. For `stop` it is ±1."""
        estimates = self._tidy(estimates)
        if self.facts.method is None:
            return jnp.ones_like(estimates.tau)
        if self.width is not None:
            return loss_margin(estimates.alpha, estimates.beta, estimates.tau, self.width)
        found = self._answer(estimates)
        return jnp.where(found, -1.0, 1.0) if self.facts.method == "stop" else found

    def _answer(self, estimates: GainEstimates) -> Array:
        """Returns what the policy's own `stop` or `margin` does."""
        extras, shape = self._extras(estimates), estimates.tau.shape
        policy = self.policy._replace(_offered_keywords=extras)  # In case it calls `super()`.
        found = hooks.RULE.call(
            policy, str(self.facts.method), *self._arguments(estimates), **extras
        )
        if self.keeps_changes:
            vars(self.policy).update(vars(policy))
            del vars(self.policy)["_offered_keywords"]
        if self.facts.method == "stop":
            return hooks.as_array(policy, "stop", found, shape, bool)
        if getattr(found, "dtype", None) == np.bool_:
            raise ValueError(
                f"{type(policy).__name__}.margin must return a real number that is 0 or less "
                "where the rule stops, not a boolean: for that, define stop"
            )
        return hooks.as_array(policy, "margin", found, shape)

    def stops(self, estimates: GainEstimates) -> Array:
        """Tells whether to leave the item."""
        if self.facts.method == "stop":
            return self._answer(self._tidy(estimates))
        return self.margin(estimates) <= 0

    def probability(self, estimates: GainEstimates, stopped: Array) -> Array:
        """Returns the p of an item that ends here."""
        estimates = self._tidy(estimates)
        stopped = jnp.broadcast_to(stopped, estimates.tau.shape)
        arguments = estimates.alpha, estimates.beta, stopped
        extras = {"tau": estimates.tau, "setting": self.setting} | self._extras(estimates)
        found = hooks.RULE.call(self.policy, "probability", *arguments, **extras)
        return hooks.as_array(self.policy, "probability", found, stopped.shape)

    def conclude(self, estimates: GainEstimates, stopped: Array) -> tuple[Array, Array, Array]:
        """Returns the item's p, whether it is done, and whether before the cap."""
        done = stopped | (estimates.tau >= self.cap)
        p = jnp.where(done, self.probability(estimates, stopped), 0.5)
        return p, done, stopped & (estimates.tau < self.cap)

    def remember(self, estimates: GainEstimates) -> Any:
        """Returns the memory for the next item."""
        estimates = self._tidy(estimates._replace(tau=jnp.maximum(estimates.tau, 1)))
        extras = self._extras(estimates)
        arguments = self.memory, *self._arguments(estimates)
        new = hooks.RULE.call(self.policy, "update_memory", *arguments, **extras)
        return hooks.as_state(self.policy, "update_memory", new, self.memory)


def sample_variance(squares: Array, tau: Array) -> Array:
    """Returns the unbiased variance from the summed squared deviations. It is 0 after one block."""
    return jnp.where(tau > 1, jnp.maximum(squares, 0) / jnp.maximum(tau - 1, 1), 0)
