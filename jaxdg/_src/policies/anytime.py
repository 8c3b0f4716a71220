"""The doubling trick, and epochs that grow by a power."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks, hooks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.limits import MAX_EPOCH, MAX_HORIZON
from jaxdg._src.base.precision import is_traced
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy, Progress, Repeat, Setting
from jaxdg._src.policies.dg_etc import DGETC
from jaxdg._src.xla.control import update_if
from jaxdg._src.xla.streams import Stream

# A shorter epoch ends before most items have had a block. The choice matters little otherwise:
# halving it adds one short epoch. Policies' names leave this value out, so it cannot change.
_FIRST_EPOCH = 1000


class State(NamedTuple):
    """The current epoch, and what the earlier ones explored."""

    setting: Setting  # Its horizon is the epoch's length.
    played: Array  # float[], the epoch's rounds so far.
    inner: Any
    earlier_tau: Array  # int[d]
    stream: Any = None  # For a policy that draws when it starts.


class Anytime(Policy):
    """Runs a policy without knowing the horizon, by restarting it on ever longer epochs.

    The paper leaves an anytime DG-ETC open, so this is outside its theorem. A run's `tau` adds up
    all epochs; `p`, `stopped_early` and `committed` describe the last one, which T may cut short.

    Args:
        policy: The policy to restart, `DGETC()` by default. It keeps the engines that it has.
        first_epoch: The first epoch's number of rounds.
        power: An epoch of n rounds is followed by one of max(2n, n^power), up to 1e100. Epochs that
            double turn a regret of log T into log² T. A power above 1 keeps the logarithm, but not
            the worst-case rate (Besson and Kaufmann, 2018): a policy that explores for T^(2/3)
            rounds, as RGL does, may never commit. It may be told a horizon past 1e15.

    Example:
        >>> dg.Anytime().name, dg.Anytime(power=2).name
        ('anytime-dg-etc', 'anytime-dg-etc(power=2.0)')
    """

    _declared = Declared(
        "anytime", ("first_epoch", "policy", "power"), commits=False, around="dg-etc", place=2
    )
    power: Any = 1.0

    def __init__(
        self, policy: Policy | None = None, first_epoch: int = _FIRST_EPOCH, *, power: float = 1.0
    ) -> None:
        self.policy = DGETC() if policy is None else policy
        checks.instance_of("policy", self.policy, Policy, "jaxdg.DGETC()")
        if ask_tell.has_full_information(self.policy):
            raise ValueError("Anytime restarts bandit policies, not those with full information")
        self.first_epoch = float(checks.count("first_epoch", first_epoch, 1, MAX_HORIZON))
        if is_traced(power := checks.real("power", power, 1)) or power > 1:
            self.power = power

    def _contents(self) -> list[Any]:
        return [self.first_epoch, self.policy, *([] if only_doubles(self) else [self.power])]

    def init(self, setting: Setting, *, key: Array | None = None) -> State:
        epoch = setting._replace(horizon=jnp.asarray(self.first_epoch, float))
        stream = Stream.from_seed(0) if key is None else Stream.of(key)
        inner = ask_tell.init(self.policy, epoch, stream.child(epoch.horizon).key())
        kept = stream if _draws_at_start(self.policy) else None
        return State(epoch, jnp.zeros(()), inner, jnp.zeros(setting.d, int), kept)

    def _current(self, state: State) -> State:
        """Starts the next epoch if this one is over. Doing so late keeps its results on show."""

        def restart(state: State) -> State:
            epoch = state.setting._replace(horizon=next_epoch(self, state.setting.horizon))
            key = (state.stream or Stream.from_seed(0)).child(epoch.horizon).key()
            tau = self.read_progress(key, state).tau.astype(int)  # τ ignores the key.
            inner = ask_tell.init(self.policy, epoch, key)
            return State(epoch, jnp.zeros(()), inner, tau, state.stream)

        return update_if(state.played >= state.setting.horizon, restart, state)

    def ask(self, key: Array, state: State) -> Array | Repeat:
        state = self._current(state)
        mask, rounds = ask_tell.ask(self.policy, key, state.inner, state.setting.d)
        left = state.setting.horizon - state.played
        return mask if rounds is None else Repeat(mask, jnp.minimum(rounds, left))

    def tell(
        self, state: State, mask: Array, reward: Array, *, rounds: Any = 1, key: Array | None = None
    ) -> State:
        state = self._current(state)
        inner = ask_tell.tell(self.policy, state.inner, mask, reward, key=key, rounds=rounds)
        return state._replace(played=state.played + rounds, inner=inner)

    def read_progress(self, key: Array, state: State) -> Progress:
        progress = ask_tell.progress(self.policy, key, state.inner, state.setting.d)
        return progress._replace(tau=progress.tau + state.earlier_tau)

    def read_quantities(self, state: State) -> dict[str, Array]:
        return ask_tell.quantities(self.policy, state.inner)

    def _default_name(self) -> str:
        changed = [] if only_doubles(self) else [f"power={float(self.power)!r}"]
        if self.first_epoch != _FIRST_EPOCH:
            changed.insert(0, f"first_epoch={self.first_epoch:.0f}")
        return f"anytime-{self.policy.name}" + (f"({', '.join(changed)})" if changed else "")


def only_doubles(policy: Anytime) -> bool:
    """Tells whether each of a policy's epochs is twice the last, so that none is far past T."""
    return "power" not in vars(policy)


def next_epoch(policy: Anytime, length: Array) -> Array:
    """Returns the number of rounds of the epoch that follows one of this length."""
    if only_doubles(policy):
        return 2 * length
    return jnp.clip(jnp.round(length**policy.power), 2 * length, MAX_EPOCH)


def epoch_after(policy: Anytime, played: Array) -> Array:
    """Returns the length of the epoch that begins once so many rounds have been played."""
    if only_doubles(policy):
        return played + policy.first_epoch

    def skip(epoch: tuple[Array, Array]) -> tuple[Array, Array]:
        start, length = epoch
        return start + length, next_epoch(policy, length)

    first = jnp.zeros(()), jnp.asarray(policy.first_epoch, float)
    _, length = jax.lax.while_loop(lambda epoch: epoch[0] < played, skip, first)
    return length


def _draws_at_start(policy: Policy) -> bool:
    """Tells whether a policy draws something when it starts."""
    if isinstance(policy, Anytime):
        return _draws_at_start(policy.policy)
    return hooks.asks_for(policy, "init", "key")
