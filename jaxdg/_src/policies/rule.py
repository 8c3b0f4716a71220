"""A double-greedy policy's rule for one item, as every engine, `predict` and `Live` apply it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.control import with_slope_of
from jaxdg._src.base.precision import as_arrays, rounding_error
from jaxdg._src.kernels.update import loss_margin
from jaxdg._src.policies.base import Policy, Setting

_FORMS = ("stop", "margin", "loss_width")
_VARIANCES = ("var_alpha", "var_beta")


class GainEstimates(NamedTuple):
    """What an item's blocks have shown. The variances are None for a rule that needs none."""

    alpha: Array
    beta: Array
    tau: Array
    var_alpha: Array | None = None
    var_beta: Array | None = None


def form_of(policy: Policy) -> str | None:
    """Returns the method that states the rule, which is the latest defined, or None if none is."""
    depths = {name: hooks.depth(policy, name) for name in _FORMS}
    if depths["stop"] < math.inf and depths["margin"] < 0:
        return "stop"  # An attribute that happens to be called `margin`.
    form = min(_FORMS, key=depths.__getitem__)
    return form if depths[form] < math.inf else None


def uses_variance(policy: Policy) -> bool:
    """Tells whether any part of the rule asks for the sample variances."""
    names = ("stop", "margin", "probability", "update_memory")
    return any(hooks.asks_for(policy, name, *_VARIANCES) for name in names)


def first_memory(policy: Policy, setting: Setting) -> Any:
    """Returns the rule's memory before the first item."""
    return as_arrays(hooks.call(policy, "init_memory", {"setting": setting}))


class Rule:
    """The rule for the item in this place, given the memory of those before it."""

    def __init__(self, policy: Policy, setting: Setting, item: Array, memory: Any) -> None:
        self.policy, self.setting, self.item, self.memory = policy, setting, item, memory
        self.known = {"item": item, "memory": memory}
        self.form, self.uses_variance = form_of(policy), uses_variance(policy)
        most = self._number("max_blocks")
        self.cap = with_slope_of(jnp.maximum(jnp.ceil(most), 1), jnp.clip(most, 1, 1e300))
        self.width = self._number("loss_width") if self.form == "loss_width" else None

    def _number(self, name: str) -> Array:
        found = hooks.call(self.policy, name, {"setting": self.setting}, **self.known)
        return hooks.shaped(self.policy, name, found, ())

    def _tidy(self, seen: GainEstimates) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns α, β and τ in one shape, and the extras. A gain of mere rounding is 0."""
        alpha, beta, tau = jnp.broadcast_arrays(*seen[:3])
        least = rounding_error(self.setting.c)
        alpha, beta = (
            with_slope_of(jnp.where(jnp.abs(x) <= least, 0, x), x) for x in (alpha, beta)
        )
        variances = (x if x is None else jnp.broadcast_to(x, tau.shape) for x in seen[3:])
        extras = self.known | dict(zip(_VARIANCES, variances, strict=True))
        return {"alpha": alpha, "beta": beta, "tau": tau.astype(float)}, extras

    def _ask(self, name: str, seen: GainEstimates, dtype: type) -> Array:
        gains, extras = self._tidy(seen)
        found = hooks.call(self.policy, name, gains | {"setting": self.setting}, **extras)
        if name == "margin" and getattr(found, "dtype", None) == np.bool_:
            raise ValueError(
                f"{type(self.policy).__name__}.margin must return a real number that is 0 or less "
                "where the rule stops, not a boolean: for that, define stop"
            )
        return hooks.shaped(self.policy, name, found, gains["tau"].shape, dtype)

    def margin(self, seen: GainEstimates) -> Array:
        """Returns a number that is 0 or less where the rule stops. For `stop` it is ±1."""
        if self.form == "stop":
            return jnp.where(self._ask("stop", seen, bool), -1.0, 1.0)
        if self.form == "margin":
            return self._ask("margin", seen, float)
        gains = self._tidy(seen)[0]
        if self.width is None:
            return jnp.ones_like(gains["tau"])
        return loss_margin(*gains.values(), self.width)

    def stops(self, seen: GainEstimates) -> Array:
        """Tells whether to leave the item."""
        return self.margin(seen) <= 0

    def probability(self, seen: GainEstimates, stopped: Array) -> Array:
        """Returns the p of an item that ends here."""
        gains, extras = self._tidy(seen)
        tau = gains.pop("tau")
        arguments = gains | {"stopped": jnp.broadcast_to(stopped, tau.shape)}
        found = hooks.call(
            self.policy, "probability", arguments, tau=tau, setting=self.setting, **extras
        )
        return hooks.shaped(self.policy, "probability", found, tau.shape)

    def conclude(self, seen: GainEstimates, stopped: Array) -> tuple[Array, Array, Array]:
        """Returns the item's p, whether it is done, and whether before the cap."""
        done = stopped | (seen.tau >= self.cap)
        p = jnp.where(done, self.probability(seen, stopped), 0.5)
        return p, done, stopped & (seen.tau < self.cap)

    def remember(self, seen: GainEstimates) -> Any:
        """Returns the memory for the next item."""
        if not hooks.defines(self.policy, "update_memory"):
            return self.memory
        gains, extras = self._tidy(seen._replace(tau=jnp.maximum(seen.tau, 1)))
        arguments = {"memory": extras.pop("memory")} | gains | {"setting": self.setting}
        new = hooks.call(self.policy, "update_memory", arguments, **extras)
        return hooks.same_form(self.policy, "update_memory", new, self.memory)


def sample_variance(squares: Array, tau: Array) -> Array:
    """Returns the unbiased variance from the summed squared deviations. It is 0 after one block."""
    return jnp.where(tau > 1, jnp.maximum(squares, 0) / jnp.maximum(tau - 1, 1), 0)
