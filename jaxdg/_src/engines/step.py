"""The step engine: one round at a time, for any policy, function and noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.policies.base import Policy, Progress, Setting
from jaxdg._src.problems.problem import Problem


def play(
    stream: Stream, problem: Problem, policy: Policy, setting: Setting, checkpoints: Array
) -> tuple[Progress, Array]:
    """Plays up to the last checkpoint, and returns the progress and the regret at each one."""
    asks, rewards = stream.child(0), stream.child(1)

    def play_round(t: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, regret = carry
        mask = jnp.asarray(policy.ask(asks.child(t).key(), state))
        if mask.shape != (setting.d,) or mask.dtype != bool:
            raise ValueError(f"ask must return bool[{setting.d}], not {mask.dtype}{[*mask.shape]}")
        value = problem.f(mask)
        reward = problem.noise.sample(rewards.child(t).key(), value, problem.c)
        return policy.tell(state, mask, reward), regret + problem._gap(value)

    def play_span(state: Any, span: tuple[Array, Array]) -> tuple[Any, Array]:
        return jax.lax.fori_loop(*span, play_round, (state, jnp.zeros(())))

    ends = checkpoints.astype(int)
    spans = (jnp.pad(ends[:-1], (1, 0)), ends)
    state, regrets = jax.lax.scan(play_span, as_arrays(policy.init(setting)), spans)
    return policy._progress(state, setting.d, asks.child(ends[-1]).key()), jnp.cumsum(regrets)
