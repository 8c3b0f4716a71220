"""The doubling trick."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.control import select
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.policies.base import Policy, Progress, Setting
from jaxdg._src.policies.dg_etc import DGETC
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy


class State(NamedTuple):
    """The current epoch, and what the earlier ones explored."""

    setting: Setting  # Its horizon is the epoch's length.
    played: Array  # float[], the epoch's rounds so far.
    inner: Any
    earlier_tau: Array  # int[d]


class Anytime(Policy):
    """Runs a policy without knowing the horizon, by restarting it on epochs that double in length.

    The paper leaves an anytime DG-ETC open, so this is outside its theorem. A run's `tau` adds up
    all epochs; `p`, `stopped_early` and `committed` describe the last one, which T may cut short.

    Args:
        policy: The policy to restart, `DGETC()` by default. It keeps the engines that it has.
        first_epoch: The first epoch's number of rounds.

    Example:
        >>> dg.Anytime().name
        'anytime-dg-etc'
    """

    def __init__(self, policy: Policy | None = None, first_epoch: int = 1000) -> None:
        self.policy = DGETC() if policy is None else policy
        checks.instance_of("policy", self.policy, Policy, "jaxdg.DGETC()")
        self.first_epoch = float(checks.count("first_epoch", first_epoch, 1, 10**15))

    def init(self, setting: Setting) -> State:
        epoch = setting._replace(horizon=jnp.asarray(self.first_epoch, float))
        return State(epoch, jnp.zeros(()), self.policy.init(epoch), jnp.zeros(setting.d, int))

    def _current(self, state: State) -> State:
        """Starts the next epoch if this one is over. Doing so late keeps its results on show."""
        epoch = state.setting._replace(horizon=2 * state.setting.horizon)
        tau = self._progress(state, epoch.d, jax.random.key(0)).tau  # τ ignores the key.
        fresh = State(epoch, jnp.zeros(()), as_arrays(self.policy.init(epoch)), tau)
        return select(state.played >= state.setting.horizon, fresh, state)

    def ask(self, key: Array, state: State) -> Array:
        return self.policy.ask(key, self._current(state).inner)

    def tell(self, state: State, mask: Array, reward: Array) -> State:
        state = self._current(state)
        inner = self.policy.tell(state.inner, mask, reward)
        return state._replace(played=state.played + 1, inner=inner)

    def _progress(self, state: State, d: int, key: Array) -> Progress:
        progress = self.policy._progress(state.inner, d, key)
        return progress._replace(tau=progress.tau + state.earlier_tau)

    def _default_name(self) -> str:
        suffix = "" if self.first_epoch == 1000 else f"(first_epoch={self.first_epoch:.0f})"
        return f"anytime-{self.policy.name}{suffix}"


def double_greedy_core(policy: Policy) -> DoubleGreedyPolicy | None:
    """Returns the double-greedy policy that the fast engines would run in this one's place."""
    core = policy.policy if type(policy) is Anytime else policy
    kind, base = type(core), DoubleGreedyPolicy
    if isinstance(core, base) and (kind.init, kind.ask, kind.tell) == (
        base.init,
        base.ask,
        base.tell,
    ):
        return core
    return None
