"""The cell: one instance under one policy at one horizon, with all that is known of them."""

from typing import Any, NamedTuple

from jax import Array

from jaxdg._src.base.limits import MAX_EPOCH, MAX_HORIZON
from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.cell.changing_instance import instance_at
from jaxdg._src.cell.facts import PolicyFacts, policy_facts
from jaxdg._src.cell.instance import Instance
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.anytime import only_doubles
from jaxdg._src.policies.base import Policy, Progress, Setting, setting_for
from jaxdg._src.policies.double_greedy import state_with
from jaxdg._src.policies.rule import RuleFacts, Rules
from jaxdg._src.problems.problem import Problem, prepared
from jaxdg._src.smoothness.intervals import Interval
from jaxdg._src.smoothness.proof import RuleShape, is_always_smooth, shape_of


class Cell(NamedTuple):
    """All that decides the law of a run, as a pytree. Cells of one structure share compiled code.

    Attributes:
        instance: The problem. Any code of a user's in it, or in the policy, carries its digest.
        policy: The policy.
        horizon: float[], the number of rounds T that the policy is told.
        facts: How the policy plays.
        rule_shape: How its rule moves with τ. It is None until `proved` has worked that out.
        real_items: int[], the true number of items if the instance is padded, and otherwise None.
    """

    instance: Instance
    policy: Policy
    horizon: Any
    facts: PolicyFacts
    rule_shape: Any = None
    real_items: Any = None

    @property
    def d(self) -> Any:
        """The number of items that the policy is told. It is traced if the instance is padded."""
        return self.instance.f.d if self.real_items is None else self.real_items

    @property
    def rule(self) -> RuleFacts:
        """The facts of the policy's double-greedy rule, for a policy that is known to have one."""
        assert self.facts.rule is not None
        return self.facts.rule

    @property
    def rule_policy(self) -> Any:
        """The policy that states that rule: the cell's own, or the one that `Anytime` restarts."""
        return self.policy.policy if self.facts.restarts else self.policy  # type: ignore[attr-defined]

    @property
    def holds_users_code(self) -> bool:
        """Whether a user wrote any part of the function, the noise or the policy."""
        facts = self.instance.facts
        return self.facts.is_users or facts.f.is_users or facts.noise.is_users

    def setting(self) -> Setting:
        """Returns what the policy is told."""
        instance = self.instance
        told = as_arrays(setting_for(instance.actions, self.horizon, instance.c, instance.sigma))
        return told if self.real_items is None else told._replace(d=self.real_items)

    def rules(self) -> Rules:
        """Returns the double-greedy rule in the cell's setting, ready to apply to each item."""
        return Rules(self.rule_policy, self.rule, self.setting())

    def rule_quantities(self, finished: Array, progress: Progress, memory: Any) -> dict[str, Array]:
        """Returns what the rule's `read_quantities` gives, once so many items are finished."""
        if not self.facts.quantities:
            return {}
        state = state_with(self.rules(), finished, progress, memory)
        return ask_tell.quantities(self.rule_policy, state)

    def half_regret(self, regret: Any) -> Any:
        """Returns the paper's Σ f(A*)/2 - f(A_t), from the regret Σ f(A*) - f(A_t)."""
        return regret - self.horizon * self.instance.optimum / 2

    def dynamic_regret(self, regret: Any) -> Any:
        """Returns the regret against each phase's own best set, from that against A*."""
        _, of_best_fixed = self.instance.optimum_until(self.horizon)
        return regret + of_best_fixed

    def has_plain_rule(self) -> bool:
        """Tells whether the rule is smooth in τ and free of steps, whatever the horizon."""
        policy, d = self.rule_policy, self.instance.f.d
        return self.rule.has_known_shape or is_always_smooth(policy, d, self._longest_told)

    @property
    def _longest_told(self) -> float:
        """A bound on the horizons that the rule is told, whatever the cell's own."""
        policy: Any = self.policy
        return MAX_EPOCH if self.facts.restarts and not only_doubles(policy) else MAX_HORIZON

    def proved(self) -> "Cell":
        """Returns the cell with its `rule_shape`, which `leap` and the theory rest on.

        That traces a user's rule several times, so the other engines do without it.
        """
        if self.rule_shape is not None:
            return self
        # Each of `Anytime`'s epochs has a horizon of its own, so that proof must hold for all.
        is_known = not (self.facts.restarts or is_traced(self.horizon))
        horizons = Interval(1.0, self._longest_told)
        if is_known:
            horizons = Interval(float(self.horizon), float(self.horizon))
        shape = RuleShape()
        if not self.rule.has_known_shape:
            shape = shape_of(self.rule_policy, self.instance.f.d, horizons)
        return self._replace(rule_shape=shape)


def resolve(problem: Problem, policy: Policy, horizon: Any) -> Cell:
    """Returns the cell of a public call's checked arguments.

    Raises:
        ValueError: If the problem is out of date, or the policy refuses its action set.
    """
    return cell_on(instance_at(prepared(problem), horizon), policy, horizon)


def cell_on(
    instance: Instance, policy: Policy, horizon: Any, known: dict[Any, Any] | None = None
) -> Cell:
    """Returns a resolved instance's cell under a policy. `known` is as in `with_code_digest`."""
    policy = with_code_digest(policy, instance.actions, known)
    return Cell(instance, policy, horizon, policy_facts(policy, instance.actions))
