"""What `leap` can run, and rough figures for its time and memory. They decide no result."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.assumptions import account
from jaxdg._src.assumptions.noise_tails import pays_all_or_nothing, tail_scale
from jaxdg._src.base.precision import as_arrays, is_staging, is_traced
from jaxdg._src.compiling.jit import cached_jit
from jaxdg._src.engines import blocks
from jaxdg._src.engines.interface import Features
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.laws.variances import most_prefixes
from jaxdg._src.engines.leap.reach import tails_of
from jaxdg._src.engines.leap.task import most_evaluated_blocks, most_single_blocks
from jaxdg._src.engines.leap.tolerances import PATHS, SLOTS
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.functions.table import Table
from jaxdg._src.noises.calls import sees_sets
from jaxdg._src.policies.anytime import rule_of
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.policies.rule import Rule, first_memory, uses_variance
from jaxdg._src.problems import rewards
from jaxdg._src.problems.problem import Problem, best_set

# Seconds on one CPU core: for an item's walk, for one number of f, and for a block drawn singly.
_AN_ITEM, _A_NUMBER, _A_SINGLE_BLOCK = 1e-6, 2e-9, 1e-7
# Any noise that is not normal may draw a few thousand real blocks, but few items come to that.
# Only rewards that need more than this vary so rarely that most items will.
_ORDINARY_BLOCKS = 1 << 14


def obstacle(problem: Problem, policy: Policy) -> str | None:
    """Says why `leap` cannot run a problem and policy, if so."""
    if reason := blocks.why_not_blocks(policy):
        return reason
    reason = account.why_mean_is_unknown(problem, rule_of(policy).rule.fixed_set)
    return reason and f"needs the exact mean reward, but {reason}: use 'batch'"


def takes_padding(problem: Problem) -> bool:
    """Tells whether idle items do no harm. A noise could see them, and enumerating them is dear."""
    is_cheap = problem.f.d <= TABULATED_UP_TO or account.has_closed_mean(problem)
    return is_cheap and not sees_sets(problem.noise)


def _evaluations(problem: Problem, rule: DoubleGreedyPolicy) -> float:
    """Returns how many whole evaluations of f the law of one item costs, at most."""
    f, reads_variance = problem.f, uses_variance(rule)
    if f.d <= TABULATED_UP_TO:
        return 0
    if rule.fixed_set:
        return 2 / f.d if f.has_shortcut.fast_path else 4
    if account.has_stated_moments(problem):
        return 4 / f.d
    if account.is_enumerated(problem, reads_variance):
        return 2.0 ** (f.d + 1) / f.d
    if reads_variance:  # Few items need all the prefixes that they may have.
        return math.sqrt(tolerances.PREFIXES_AT_ONCE * most_prefixes(f))
    return PATHS / f.d if f.has_shortcut.mean_gains else 4 * PATHS


def _sets_for_noise(problem: Problem, policy: Policy) -> int:
    """Returns how many sets the noise is shown for one item. Each may cost it as much as f does."""
    return sees_sets(problem.noise) * 4 * (1 if rule_of(policy).rule.fixed_set else PATHS)


def seconds_for_laws(problem: Problem, policy: Policy, horizon: float) -> float:
    """Returns the time of a run that draws no single blocks. It reads only classes and shapes."""
    rule, first_epoch = rule_of(policy)
    epochs = 1 if first_epoch is None else math.log2(2 + horizon)
    an_item = _AN_ITEM + _A_NUMBER * problem.f.numbers_touched() * _evaluations(problem, rule)
    return epochs * problem.f.d * an_item


@cached_jit
def _blocks_for_noise(problem: Problem) -> Array:
    """Returns after how many blocks the noise sums to a normal law, at the best set's value."""
    problem = as_arrays(problem)
    _, variance = rewards.moments(problem, problem.optimum, lambda: jnp.asarray(best_set(problem)))
    law = BlockLaw((), jnp.zeros(()), jnp.zeros(())).with_gain_noise(variance, variance)
    return tails_of(law, tail_scale(problem), problem.c, None).noise_blocks


def _single_blocks(problem: Problem, policy: Policy, horizon: float) -> float:
    """Returns how many blocks an item draws one by one, if it does not stop early."""
    rule, assumptions = rule_of(policy).rule, account.assumptions_of(problem, policy, horizon)
    needed, noise = assumptions.rule_shape.smooth_from - 1, problem.noise
    is_counted = noise.has_shortcut.sample_mean
    is_counted = pays_all_or_nothing(noise) if assumptions.reads_variance else is_counted
    is_concrete = not (is_traced(problem, rule) or is_staging())
    if is_concrete and not (assumptions.has_normal_noise or is_counted):
        for_noise = float(_blocks_for_noise(problem))
        needed = max(needed, for_noise * (for_noise > _ORDINARY_BLOCKS))
    if needed and is_concrete:
        setting = as_arrays(Setting(problem.f.d, horizon, problem.c, problem.sigma))
        own = as_arrays(rule)
        first_item = Rule(own, setting, jnp.array(0), first_memory(own, setting))
        needed = min(needed, float(first_item.cap))
    return min(needed, most_single_blocks(problem.f.d), horizon / (4 * problem.f.d))


def seconds(problem: Problem, policy: Policy, horizon: float) -> float:
    """Returns the time of a run, if no item stops early."""
    f, singles = problem.f, _single_blocks(problem, policy, horizon)
    an_item = singles * _A_SINGLE_BLOCK
    an_item += _sets_for_noise(problem, policy) * _A_NUMBER * f.numbers_touched()
    if f.d > TABULATED_UP_TO and not rule_of(policy).rule.fixed_set:
        an_item += min(singles, most_evaluated_blocks(f.d)) * _A_NUMBER * f.numbers_touched()
    return seconds_for_laws(problem, policy, horizon) + f.d * an_item


def numbers(problem: Problem, policy: Policy, features: Features) -> float:
    """Returns a generous count of the numbers that one run holds at once."""
    f, rule = problem.f, rule_of(policy).rule
    work = f.d if f.d <= TABULATED_UP_TO else f.numbers_touched()
    slots = SLOTS * features.slot_walk
    for_noise = _sets_for_noise(problem, policy) * f.numbers_touched()
    if rule.fixed_set or not features.random_prefix:
        return 2 * work + 64 * slots + for_noise
    sums_prefixes = uses_variance(rule) or not account.has_closed_mean(problem)
    if sums_prefixes and f.d > TABULATED_UP_TO and not account.has_stated_moments(problem):
        return 1024 * work  # 128 prefixes at once, with four sets and their temporaries each.
    copies = 4 if f.has_shortcut.mean_gains or f.d <= TABULATED_UP_TO else 8 * PATHS
    return (copies + 4 * slots) * work + 2 * PATHS * f.d + for_noise


def _may_have_coins(problem: Problem) -> bool:
    """Guesses by a greedy pass over a table, or by whether the family knows its best set."""
    f = problem.f
    if f.has_shortcut.maximiser or type(f) is not Table or problem.order is not None:
        return not f.has_shortcut.maximiser
    values, x, y = np.asarray(f.values), 0, (1 << f.d) - 1
    for bit in 1 << np.arange(f.d):
        alpha, beta = values[x | bit] - values[x], values[y ^ bit] - values[y]
        if alpha * beta >= 0:
            return True
        x, y = (x | bit, y) if alpha > beta else (x, y ^ bit)
    return False


def first_features(problem: Problem, policy: Policy, horizon: float) -> Features:
    """Returns the features to try first. A run that needs another is made again."""
    rule, first_epoch = rule_of(policy)
    assumptions = account.assumptions_of(problem, policy, horizon)
    is_random = not rule.fixed_set and _may_have_coins(problem)
    is_normal = assumptions.has_normal_noise
    is_short = horizon < tolerances.SHORT_RUN or first_epoch is not None
    is_users_rule = rule.rule_method() in ("stop", "margin")
    slot_walk = (is_users_rule and not is_normal) or (is_short and (is_random or not is_normal))
    shape = assumptions.rule_shape
    needs_slots = shape.smooth_from > 1 or (is_random and assumptions.reads_variance)
    return Features(is_random, slot_walk or needs_slots, shape)
