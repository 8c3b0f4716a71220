"""Algorithm 2, with the rule for leaving an item left open."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import select
from jaxdg._src.base.streams import Stream
from jaxdg._src.kernels import constants
from jaxdg._src.kernels.gains import estimate_gains
from jaxdg._src.kernels.sampling import block_sets, sample_sets
from jaxdg._src.kernels.update import greedy_probability
from jaxdg._src.policies.base import Policy, Progress, Setting


class State(NamedTuple):
    """The variables of Algorithm 2, and what a block has shown so far."""

    setting: Setting
    item: Array  # int[], d once exploration is over.
    alpha: Array  # float[], the current item's estimates.
    beta: Array  # float[]
    tau: Array  # int[d]
    p: Array  # float[d]
    stopped_early: Array  # bool[d]
    phase: Array  # int[], which of the block's four rounds comes next.
    rewards: Array  # float[4]
    last_set: Array  # bool[d], whose items before `item` are this block's draw.


class DoubleGreedyPolicy(Policy):
    """Explores the items in turn by four-round blocks, then commits (Algorithm 2).

    Subclass it and override `stop`, `max_blocks` or `probability`: your rule then runs on all three
    engines and in `predict`. Each must work element by element on arrays. `leap` assumes that the
    region where `stop` holds moves smoothly with τ; `check_policy` tests it against `batch`.

    Attributes:
        fixed_set: If True, each item is drawn once from its probability, as in RGL, and the policy
            ends on one set. Otherwise it is drawn anew in every block and round, as in DG-ETC.
    """

    fixed_set: ClassVar[bool] = False

    def stop(self, alpha: Array, beta: Array, tau: Array, setting: Setting) -> Array:
        """Tells whether to leave an item whose mean gains are α and β after τ ≥ 1 blocks.

        All three are float[...], and the result is bool[...]. The default never does.
        """
        return jnp.zeros(jnp.shape(alpha), bool)

    def max_blocks(self, setting: Setting) -> Any:
        """Returns the cap: an item ends at the first τ that reaches it. The default is τ_max."""
        return constants.tau_max(setting.d, setting.horizon)

    def probability(self, alpha: Array, beta: Array, stopped: Array) -> Array:
        """Returns a finished item's p, given whether `stop` held. Default: α₊ / (α₊ + β₊)."""
        return greedy_probability(alpha, beta)

    def init(self, setting: Setting) -> State:
        tau, p, early, _ = Progress.none(setting.d)
        first, zero = jnp.zeros((), int), jnp.zeros(())
        return State(setting, first, zero, zero, tau, p, early, first, jnp.zeros(4), early)

    def ask(self, key: Array, state: State) -> Array:
        drawn, _ = sample_sets(key, state.p, state.item)
        prefix = jnp.where(state.phase == 0, drawn, state.last_set)
        return block_sets(prefix, state.item)[state.phase]

    def tell(self, state: State, mask: Array, reward: Array) -> State:
        setting, item = state.setting, state.item
        items = jnp.arange(setting.d)
        state = state._replace(p=self._after_draw(state, mask))
        exploring = item < setting.d
        rewards = jnp.where(jnp.arange(4) == state.phase, reward, state.rewards)
        phase = jnp.where(exploring, (state.phase + 1) % 4, 0)
        state = state._replace(rewards=rewards, phase=phase, last_set=mask)

        current = items == item
        tau = jnp.sum(state.tau * current)
        alpha, beta, tau = estimate_gains(state.alpha, state.beta, tau, rewards)
        stopped = self.stop(alpha, beta, tau.astype(float), setting)
        p, done, early = self._conclude(alpha, beta, tau, stopped, self._cap(setting))
        after_block = state._replace(
            item=item + done,
            alpha=jnp.where(done, 0.0, alpha),
            beta=jnp.where(done, 0.0, beta),
            tau=state.tau + current,
            p=jnp.where(current, p, state.p),
            stopped_early=state.stopped_early | (current & early),
        )
        return select(exploring & (phase == 0), after_block, state)

    def _after_draw(self, state: State, mask: Array) -> Array:
        """Returns p once `mask` is played: a fixed-set policy keeps the first draw of each item."""
        settled = self.fixed_set & (jnp.arange(state.setting.d) < state.item)
        return jnp.where(settled, mask, state.p)

    def _progress(self, state: State, d: int, key: Array) -> Progress:
        p = self._after_draw(state, self.ask(key, state))
        return Progress(state.tau, p, state.stopped_early, state.item == d)

    # The engines share the methods below with `tell`.

    def _cap(self, setting: Setting) -> Array:
        """Returns the most blocks that an item gets, as a whole float."""
        return jnp.maximum(jnp.ceil(jnp.asarray(self.max_blocks(setting), float)), 1)

    def _conclude(
        self, alpha: Array, beta: Array, tau: Array, stopped: Array, cap: Array
    ) -> tuple[Array, Array, Array]:
        """Returns an item's p after τ blocks, whether it is done, and whether before the cap."""
        done = stopped | (tau >= cap)
        p = jnp.where(done, self.probability(alpha, beta, stopped), 0.5)
        return p.astype(float), done, stopped & (tau < cap)

    def _settle(self, p: Array, done: Array, stream: Stream) -> Array:
        """Replaces a finished item's p by one draw from it, if the policy ends on a fixed set."""
        return jnp.where(done, stream.uniform(0) < p, p) if self.fixed_set else p

    @property
    def _never_stops(self) -> bool:
        return type(self).stop is DoubleGreedyPolicy.stop

    def _threshold(self, setting: Setting) -> Array | None:
        """Returns g if `stop` is UpdExp's test, whose shape the engines exploit."""
        return None
