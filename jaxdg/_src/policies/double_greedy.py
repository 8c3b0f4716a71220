"""Algorithm 2 as a policy, with the rule for leaving an item left open."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import overrides, up_to_date
from jaxdg._src.kernels import constants
from jaxdg._src.kernels.gains import estimate_gains
from jaxdg._src.kernels.sampling import sample_sets
from jaxdg._src.kernels.update import greedy_probability, loss_margin
from jaxdg._src.policies.base import Policy, Progress, Setting, refuse_limit
from jaxdg._src.policies.rule import GainEstimates, RuleFacts, Rules, sample_variance
from jaxdg._src.xla.control import select, update_if, update_in_place_if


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
    squares: Any = None  # The summed squared deviations of α and β, if the rule needs them.
    memory: Any = None


class DoubleGreedyPolicy(Policy):
    """Explores the items in turn by four-round blocks, then commits (Algorithm 2).

    Subclass it, and state when to leave an item by one of `margin`, `stop` and `loss_width`. The
    rule then runs on all three engines, in `predict` and in `Live`. Each method must work element
    by element on arrays. `leap` tests every block unless the rule's program shows that it is smooth
    in τ. `check_policy` holds it to `batch`.

    The rule is what `stop` returns. Unless it is overridden, `stop` asks `margin`, and `margin`
    asks `loss_width`. So if a class and its parents override several, the first of these wins.

    To receive any of these, a method adds it as a keyword-only parameter:

    - `item`: the item's place in the order met, from 0.
    - `memory`: what `init_memory` and `update_memory` carry from item to item.
    - `var_alpha`, `var_beta`: the sample variances of one block's gains, 0 after the first block.
      `max_blocks` and `loss_width` cannot have these.
    - `tau`, `setting`: for `probability`.

    Attributes:
        fixed_set: If True, each item is drawn once from its probability, as in RGL, and the policy
            ends on one set. Otherwise it is drawn anew in every block and round, as in DG-ETC.

    Example:
        >>> class Separated(dg.DoubleGreedyPolicy):
        ...     def margin(self, alpha, beta, tau, setting, *, item):
        ...         return 20 * (item + 1) - jnp.abs(alpha - beta) * jnp.sqrt(tau)
        >>> dg.predict(dg.Problem(dg.Modular([1.0, -1.0])), Separated(), 1e9).tau.round().tolist()
        [100.0, 400.0]
    """

    _declared = Declared(commits=True)
    fixed_set: ClassVar[bool] = False
    # On the engines' copy, what `stop` and `margin` may pass on as keyword-only arguments.
    _offered_keywords: ClassVar[dict[str, Any]] = {}

    def margin(self, alpha: Array, beta: Array, tau: Array, setting: Setting) -> Array:
        """Returns a number that is 0 or less where the item is to be left.

        α and β are its mean gains after τ ≥ 1 blocks, and all are float[...]. A margin gives
        `predict` a gradient.
        """
        if not overrides(self, DoubleGreedyPolicy, "loss_width"):
            return jnp.ones(jnp.shape(alpha))
        g = hooks.RULE.call(self, "loss_width", setting, **self._offered_keywords)
        return loss_margin(alpha, beta, tau, g)

    def stop(self, alpha: Array, beta: Array, tau: Array, setting: Setting) -> Array:
        """Says the same as bool[...], for a rule with no margin. By default none ever stops."""
        arguments = alpha, beta, tau, setting
        if not hooks.takes(self, "margin", len(arguments)):  # The name has another use.
            return DoubleGreedyPolicy.margin(self, alpha, beta, tau, setting) <= 0
        return hooks.RULE.call(self, "margin", *arguments, **self._offered_keywords) <= 0

    def loss_width(self, setting: Setting) -> Array:
        """Returns g, for a rule of UpdExp's shape, ℓ*(α, β) + g/√τ ≤ 0. These run fastest."""
        raise NotImplementedError(f"{type(self).__name__} defines no loss_width")

    def max_blocks(self, setting: Setting) -> Any:
        """Returns the cap: an item ends at the first τ that reaches it. The default is τ_max."""
        return constants.tau_max(setting.d, setting.horizon)

    def probability(self, alpha: Array, beta: Array, stopped: Array) -> Array:
        """Returns a finished item's p, given whether the rule held. Default: α₊ / (α₊ + β₊)."""
        return greedy_probability(alpha, beta)

    def init_memory(self, setting: Setting) -> Any:
        """Returns the memory before the first item: any pytree of arrays. By default, None."""
        return None

    def update_memory(
        self, memory: Any, alpha: Array, beta: Array, tau: Array, setting: Setting
    ) -> Any:
        """Returns the memory after an item has ended with these estimates, with the same shapes."""
        return memory

    def rule_method(self) -> str | None:
        """Names the first of `stop`, `margin` and `loss_width` that is overridden, if any is.

        That one states the whole rule, as those before it only pass on its answer.

        :meta private:
        """
        chain = ["stop", "margin", "loss_width"]
        is_before_width = "margin" not in up_to_date(self, ["loss_width"])
        if is_before_width and not hooks.takes(self, "margin", len(hooks.RULE["margin"].arguments)):
            chain.remove("margin")  # A parent's helper of that name, which cannot be the rule.
        return next((name for name in chain if overrides(self, DoubleGreedyPolicy, name)), None)

    def init(self, setting: Setting) -> State:
        if plays_blocks(self):
            refuse_limit(self, setting, "double greedy starts by playing every item at once")
        rules = rules_of(self, setting)
        return state_with(rules, jnp.zeros((), int), Progress.none(setting.d), rules.first_memory())

    def ask(self, key: Array, state: State) -> Array:
        item, phase, items = state.item, state.phase, jnp.arange(state.setting.d)
        is_fresh = (phase == 0) | (item == state.setting.d)
        prefix = update_if(is_fresh, lambda _: sample_sets(key, state.p, item)[0], state.last_set)
        # X, X + i, Y and Y - i in turn.
        rest = jnp.where(items == item, (phase == 1) | (phase == 2), phase >= 2)
        return jnp.where(items < item, prefix, rest)

    def tell(self, state: State, mask: Array, reward: Array) -> State:
        rewards = jnp.where(jnp.arange(4) == state.phase, reward, state.rewards)
        phase, p = (state.phase + 1) & 3, self._after_draw(state, mask)
        state = state._replace(p=p, rewards=rewards, phase=phase, last_set=mask)
        exploring = state.item < state.setting.d

        def end_block(changing: dict[str, Any]) -> dict[str, Any]:
            return _block_fields(self._end_block(state._replace(**changing)))

        ends_block = exploring & (phase == 0)
        return state._replace(**update_in_place_if(ends_block, end_block, _block_fields(state)))

    def _end_block(self, state: State) -> State:
        """Lines 21 to 24: updates the estimates, and leaves the item if the rule says so."""
        is_current = jnp.arange(state.setting.d) == state.item
        estimates, squares = after_block(state)
        rule = rules_of(self, state.setting).at(state.item, state.memory)
        p, done, early = rule.conclude(estimates, rule.stops(estimates))
        return state._replace(
            item=state.item + done,
            alpha=jnp.where(done, 0.0, estimates.alpha),
            beta=jnp.where(done, 0.0, estimates.beta),
            tau=state.tau + is_current,
            p=jnp.where(is_current, p, state.p),
            stopped_early=state.stopped_early | (is_current & early),
            squares=squares and tuple(jnp.where(done, 0.0, s) for s in squares),
            memory=select(done, rule.remember(estimates), state.memory),
        )

    def _after_draw(self, state: State, mask: Array) -> Array:
        """Returns p once `mask` is played: a fixed-set policy keeps the first draw of each item."""
        if not self.fixed_set:
            return state.p
        return jnp.where(jnp.arange(state.setting.d) < state.item, mask, state.p)

    def read_progress(self, key: Array, state: State) -> Progress | None:
        if not isinstance(state, State):  # A subclass keeps a state of its own.
            return None
        p = self._after_draw(state, DoubleGreedyPolicy.ask(self, key, state))
        return Progress(state.tau, p, state.stopped_early, state.item == state.setting.d)


# The fields of a `State` that only an engine that plays every round can know.
WITHIN_AN_ITEM = ("alpha", "beta", "phase", "rewards", "last_set", "squares")


def state_with(rules: Rules, item: Array, progress: Progress, memory: Any) -> State:
    """Returns the state of a run that has reached an item, with zeros in `WITHIN_AN_ITEM`."""
    zero = jnp.zeros(())
    return State(
        rules.setting,
        item=item,
        alpha=zero,
        beta=zero,
        tau=progress.tau,
        p=progress.p,
        stopped_early=progress.stopped_early,
        phase=jnp.zeros((), int),
        rewards=jnp.zeros(4),
        last_set=jnp.zeros(rules.setting.d, bool),
        squares=(zero, zero) if rules.facts.uses_variance else None,
        memory=memory,
    )


def _block_fields(state: State) -> dict[str, Any]:
    """Returns the fields that the end of a block may change."""
    names = ("item", "alpha", "beta", "tau", "p", "stopped_early", "squares", "memory")
    return {name: getattr(state, name) for name in names}


def observed(state: State) -> GainEstimates:
    """Returns what the current item's complete blocks have shown."""
    tau = look_up(state.tau, jnp.minimum(state.item, state.setting.d - 1)).astype(float)
    variances = (sample_variance(s, tau) for s in state.squares or ())
    return GainEstimates(state.alpha, state.beta, tau, *variances)


def after_block(state: State) -> tuple[GainEstimates, Any]:
    """Returns the item's estimates once the block in `rewards` is added, and its `squares`."""
    alpha, beta, tau = estimate_gains(state.alpha, state.beta, observed(state).tau, state.rewards)
    if state.squares is None:
        return GainEstimates(alpha, beta, tau), None
    moves = (alpha - state.alpha, beta - state.beta)  # For Welford's update.
    squares = tuple(s + x**2 * tau * (tau - 1) for s, x in zip(state.squares, moves, strict=True))
    return GainEstimates(alpha, beta, tau, *(sample_variance(s, tau) for s in squares)), squares


def plays_blocks(policy: Policy) -> bool:
    """Tells whether a policy is Algorithm 2 under its rule, and so can run on the fast engines."""
    if not isinstance(policy, DoubleGreedyPolicy):
        return False
    return not overrides(policy, DoubleGreedyPolicy, "init", "ask", "tell")


def rule_facts(policy: Any) -> RuleFacts:
    """Inspects a `DoubleGreedyPolicy`."""
    return RuleFacts(
        method=policy.rule_method(),
        uses_variance=hooks.RULE.any_asks_for(policy, *hooks.VARIANCES),
        fixed_set=bool(policy.fixed_set),
        has_own_probability=overrides(policy, DoubleGreedyPolicy, "probability"),
        has_own_progress=overrides(policy, DoubleGreedyPolicy, "read_progress"),
        ends_with_tau=hooks.asks_for(policy, "probability", "tau")
        or overrides(policy, DoubleGreedyPolicy, "update_memory"),
    )


def rules_of(policy: Any, setting: Setting) -> Rules:
    """Returns a `DoubleGreedyPolicy`'s rules, for code that has no resolved cell to ask."""
    return Rules(policy, rule_facts(policy), setting)
