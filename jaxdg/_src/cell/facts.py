"""What a function, a noise and a policy offer, worked out once from their classes and signatures.

Facts are static parts of a pytree: they pick the code that is compiled, and hold no array.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import hooks
from jaxdg._src.base.inheritance import built_in_parent, overrides, up_to_date
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import declared_by
from jaxdg._src.base.users_code import digests_of, holds_code
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.functions.base import SetFunction, mean_gains_of
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import Table
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Bernoulli
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy, Setting, setting_for
from jaxdg._src.policies.double_greedy import WITHIN_AN_ITEM, State, plays_blocks, rule_facts
from jaxdg._src.policies.rule import RuleFacts
from jaxdg._src.xla.jaxprs import may_depend_on_first
from jaxdg._src.xla.streams import Stream


class FunctionFacts(NamedTuple):
    """What a set function offers. A field named for a method tells whether jaxdg may call it."""

    exact_means: bool = False  # Whether mean gains can be had without enumerating.
    mean_gains: bool = False
    local_gains: bool = False
    fast_path: bool = False  # Whether an item's gains cost less than whole evaluations.
    maximiser: bool = False
    is_table: bool = False
    is_users: bool = False  # Whether a user wrote any part of it.


class NoiseFacts(NamedTuple):
    """What a noise offers. A field named for a method or a flag tells whether jaxdg may use it."""

    moments: bool
    sample_mean: bool
    unbiased: bool
    is_normal: bool
    mean_in_one_draw: bool  # Whether the mean of many rewards takes one draw.
    sees_sets: bool  # Whether it depends on the set played, and not only on that set's value.
    is_additive: bool  # Whether it is unbiased, with one variance whatever is played.
    built_in_law: type[Noise] | None  # The built-in class that draws its rewards, if one does.
    is_users: bool

    @property
    def pays_all_or_nothing(self) -> bool:
        """Whether every reward is 0 or c."""
        return self.built_in_law is Bernoulli


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class InstanceFacts:
    """What a problem's function and noise offer."""

    f: FunctionFacts
    noise: NoiseFacts
    # Whether the family states its gains' second moments, and the noise adds one variance to them.
    # It is not asked of a function that is always read from a table.
    has_stated_moments: bool
    has_random_order: bool

    @property
    def has_closed_mean(self) -> bool:
        """Whether the mean rewards follow from the family's exact means."""
        return self.f.exact_means and self.noise.unbiased

    def of_a_table(self) -> "InstanceFacts":
        """Returns the facts once a table has taken the function's place."""
        return dataclasses.replace(self, f=FunctionFacts(is_table=True), has_stated_moments=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PolicyFacts:
    """How a policy plays."""

    rule: RuleFacts | None  # Of its double-greedy rule, or None if it plays round by round.
    restarts: bool  # Whether it is an `Anytime` around that rule.
    commits: bool
    asks_by_repeat: bool
    has_full_information: bool
    reports_p: bool  # Whether a ½ in its `read_progress` may be an item's chance.
    is_users: bool
    quantities: tuple[str, ...] = ()  # The names that its `read_quantities` gives.
    quantities_need_rounds: bool = False  # Whether they read what only `step` keeps of a rule.


def instance_facts(f: SetFunction, noise: Noise, has_random_order: bool) -> InstanceFacts:
    """Inspects a problem's function and noise."""
    has = f.has_shortcut
    of_f = FunctionFacts(
        exact_means=has.exact_means,
        mean_gains=has.mean_gains,
        local_gains=has.local_gains,
        fast_path=has.fast_path,
        maximiser=has.maximiser,
        is_table=type(f) is Table,
        is_users=holds_code(f),
    )
    of_noise = _noise_facts(noise)
    may_be_stated = f.d > TABULATED_UP_TO and has.mean_gains and of_noise.is_additive
    is_stated = may_be_stated and _shapes(_if_moments, f) is not None
    return InstanceFacts(of_f, of_noise, is_stated, has_random_order)


def sees_sets(noise: Noise) -> bool:
    """Tells whether a noise depends on the set played, and not only on that set's value."""
    return hooks.NOISE.any_asks_for(noise, "mask")


def _noise_facts(noise: Noise) -> NoiseFacts:
    has, parent, is_by_set = noise.has_shortcut, built_in_parent(type(noise)), sees_sets(noise)
    may_be_additive = has.moments and has.unbiased and not is_by_set
    return NoiseFacts(
        **has._asdict(),
        mean_in_one_draw=has.mean_in_one_draw,
        sees_sets=is_by_set,
        is_additive=may_be_additive and _shapes(_variance_of_two, noise).shape == (),
        built_in_law=None if parent is Noise or overrides(noise, parent, "sample") else parent,
        is_users=holds_code(noise),
    )


def policy_facts(policy: Policy, actions: ActionSet) -> PolicyFacts:
    """Inspects a policy. It raises if the policy refuses the action set."""
    restarts = isinstance(policy, Anytime) and not overrides(policy, Anytime, "init", "ask", "tell")
    inner = policy.policy if restarts else policy
    rule = rule_facts(inner) if plays_blocks(inner) else None
    # A rule never asks by `Repeat`. Under a constraint it is traced anyway, so that it can refuse.
    is_traced = rule is None or bool(actions.constraint)
    quantities = _quantity_names(policy, actions)
    return PolicyFacts(
        rule=rule,
        restarts=restarts and rule is not None,
        commits=commits(policy),
        asks_by_repeat=is_traced and _shapes(_repeats, policy, setting_for(actions)) is not None,
        has_full_information=ask_tell.has_full_information(policy),
        reports_p=_reports_p(policy, actions),
        is_users=holds_code(policy),
        quantities=quantities,
        quantities_need_rounds=bool(rule and quantities) and _reads_rounds(policy, actions),
    )


def _quantity_names(policy: Policy, actions: ActionSet) -> tuple[str, ...]:
    """Returns the names of the numbers that a policy reports of its own, in order."""
    if overrides(policy, built_in_parent(type(policy)), "read_quantities"):
        return tuple(_shapes(_first_quantities, policy, setting_for(actions)))
    return _quantity_names(policy.policy, actions) if isinstance(policy, Anytime) else ()


def _first_quantities(policy: Policy, setting: Setting) -> dict[str, Array]:
    """Returns what a policy's `read_quantities` gives before the first round."""
    policy, key = as_arrays(policy), Stream.from_seed(0).key()
    return ask_tell.quantities(policy, ask_tell.init(policy, as_arrays(setting), key))


def _reads_rounds(policy: Policy, actions: ActionSet) -> bool:
    """Tells whether a rule's quantities may depend on more than its finished items have left."""
    if isinstance(policy, Anytime):
        return overrides(policy, Anytime, "read_quantities") or _reads_rounds(
            policy.policy, actions
        )

    def read(within_an_item: dict[str, Any], policy: Policy, state: State) -> dict[str, Array]:
        return ask_tell.quantities(as_arrays(policy), state._replace(**within_an_item))

    state = _shapes(
        lambda x, told: as_arrays(x).init(as_arrays(told)), policy, setting_for(actions)
    )
    fields = {name: getattr(state, name) for name in WITHIN_AN_ITEM}
    return may_depend_on_first(read, fields, policy, state)


def commits(policy: Policy) -> bool:
    """Tells whether a policy is of a kind that explores once and then commits."""
    if (declared := declared_by(policy).commits) is not None:
        return declared
    return overrides(policy, built_in_parent(type(policy)), "read_progress")


def _reports_p(policy: Policy, actions: ActionSet) -> bool:
    """Tells whether a policy has a `read_progress` that was written for its `ask`.

    Beyond a limit on size, a built-in one knows only the chances that are 0 or 1.
    """
    if isinstance(policy, Anytime) and not overrides(policy, Anytime, "read_progress"):
        return _reports_p(policy.policy, actions)
    is_current = "read_progress" in up_to_date(policy, ["ask"])
    has_only_size = actions.constraint.constraint is None
    silent = Policy if has_only_size else built_in_parent(type(policy))
    return is_current and overrides(policy, silent, "read_progress")


def _shapes(question: Callable[..., Any], part: Any, *others: Any) -> Any:
    """Traces a question about a function, noise or policy, and returns its answer's shapes."""
    # JAX remembers the answer by the part's structure, which tells an edit only through digests.
    is_safe_to_remember = all(digests_of(part))
    return jax.eval_shape(
        question if is_safe_to_remember else functools.partial(question), part, *others
    )


def _if_moments(f: SetFunction) -> tuple[()] | None:
    """Returns None unless f's `mean_gains` state their second moments."""
    return () if mean_gains_of(as_arrays(f)).has_moments else None


def _variance_of_two(noise: Noise) -> Array:
    """Returns a noise's variance at two values, which is one number if it never differs."""
    _, variance = hooks.NOISE.call(as_arrays(noise), "moments", jnp.ones(2), jnp.ones(()))
    return jnp.asarray(variance)


def _repeats(policy: Policy, setting: Setting) -> Array | None:
    """Returns how often a policy wants its first set, or None if it does not ask by `Repeat`."""
    key, policy = Stream.from_seed(0).key(), as_arrays(policy)
    _, rounds = ask_tell.ask(policy, key, ask_tell.init(policy, setting, key), setting.d)
    return rounds
