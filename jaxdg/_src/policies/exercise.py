"""Runs a user's policy on fixed inputs, to know it by what it computes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import code
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.policies import calls
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import plays_blocks
from jaxdg._src.policies.rule import GainEstimates, Rule, first_memory


@code.exercise.register
def _(policy: Policy, d: int, thorough: bool) -> Any:
    if plays_blocks(policy):
        horizons = (1e4, 1e12) if thorough else (1e6,)
        settings = (as_arrays(Setting(d, horizon, 1.5, 0.3)) for horizon in horizons)
        return {"rule": [_rule(policy, setting, thorough) for setting in settings]}
    setting, root = as_arrays(Setting(d, 1000, 1.5, 0.3)), Stream.from_seed(0)
    if not thorough:
        state = calls.init(policy, setting, root.key())
        return state, _round(policy, d, root, state), calls.progress(policy, root.key(), state, d)

    def play(k: Array) -> Array:
        def step(state: Any, t: Array) -> tuple[Any, Array]:
            return _round(policy, d, root.child(k).child(t + 1), state)

        first = calls.init(policy, setting, root.child(k).key())
        played = jax.lax.scan(step, first, jnp.arange(1024))[1]
        return played.reshape(8, 128, 2).mean(axis=1).ravel()

    return {"draws": jax.lax.map(play, jnp.arange(64))}


def _round(policy: Policy, d: int, stream: Stream, state: Any) -> tuple[Any, Array]:
    mask, rounds = calls.ask(policy, stream.key(), state, d)
    weights = jnp.asarray(code.scattered(d) - 0.5)
    reward = 0.5 + weights @ mask / d + 0.3 * stream.child(0).uniform(0)
    state = calls.tell(policy, state, mask, reward, gains=lambda: (weights, -weights))
    return state, jnp.stack([weights @ mask, 0 if rounds is None else jnp.minimum(rounds, 1000)])


def _rule(policy: Policy, setting: Setting, thorough: bool) -> Any:
    """Applies the rule to many gains, and finds the τ from which it stops on each."""
    u = code.scattered(5, 64 if thorough else 1)
    alpha, beta = jnp.asarray((2 * u[:2] - 1) * 10 ** (-2 * u[2]))
    seen = GainEstimates(
        alpha, beta, jnp.asarray(np.ceil(10 ** (6 * u[3]))), alpha**2 + u[4], beta**2 + u[4]
    )

    def item(memory: Any, place: Array) -> tuple[Any, Any]:
        rule = Rule(policy, setting, place, memory)

        def halve(k: Array, log_tau: Array) -> Array:
            stops = rule.stops(seen._replace(tau=jnp.exp(log_tau)))
            return log_tau + jnp.where(stops, -8.0, 8.0) * 0.5**k

        first = jax.lax.fori_loop(0, 40, halve, 16 + 0 * alpha) if thorough else rule.stops(seen)
        chances = [rule.probability(seen, jnp.array(stopped)) for stopped in (False, True)]
        memory = rule.remember(jax.tree.map(lambda x: x[0], seen))
        return memory, (rule.cap, first, chances, jnp.array(getattr(policy, "fixed_set", False)))

    places = np.unique(np.linspace(0, setting.d - 1, 8).astype(int))
    return jax.lax.scan(item, first_memory(policy, setting), jnp.asarray(places))
