"""One account of the assumptions, for a problem, a policy and a horizon.

`leap`, `predict`, `tune`, `expected_regret` and `bounds` rest on four:

1. The region where the rule stops moves smoothly with τ.
2. Sums of blocks are near normal, as far out as matters.
3. The gains' variance is known.
4. The noise is unbiased, and its standard deviation is at most the σ that policies are told.

`Assumptions` says which hold for every run. Where one of the first three does not, a run takes an
exact way for as long as it can afford to, and `Assumed` says if it then had to give up.
"""

import warnings
from typing import Any, NamedTuple

import jax

from jaxdg._src.assumptions.intervals import Interval
from jaxdg._src.assumptions.noise_tails import largest_deviation
from jaxdg._src.assumptions.smoothness import RuleShape, shape_of
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, is_staging, is_traced
from jaxdg._src.functions.base import SetFunction, mean_gains_of
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE
from jaxdg._src.noises.calls import is_additive
from jaxdg._src.policies.anytime import rule_of
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.rule import uses_variance
from jaxdg._src.problems.problem import Problem

_TYPED_SIGMA = 1e-6  # A σ that falls short by less, relatively, was only rounded.


class Assumptions(NamedTuple):
    """What can be shown before any run."""

    rule_shape: RuleShape
    has_normal_noise: bool
    reads_variance: bool  # The rule does, so an error in the variance is an error in τ.
    has_exact_variance: bool  # It is True too if the rule reads none.
    is_unbiased: bool


class Assumed(NamedTuple):
    """What a run took for granted in the end, each as a boolean."""

    smooth_rule: Any = False
    normal_sums: Any = False
    known_variance: Any = False


# What a result's `approximate` says for each. Stores hold these texts.
MARKS = Assumed(
    smooth_rule="there were too many blocks to test the rule after each, so it was taken to be "
    "smooth in τ, and a stop may have been missed",
    normal_sums="there were too many blocks to draw one by one, so sums of rare events were taken "
    "to be normal",
    known_variance="the variance that the rule sees was estimated, and may be off by over 1%",
)
_REMEDIES = Assumed(
    smooth_rule="lower the policy's max_blocks, or use engine 'batch'",
    normal_sums="define the noise's sample_mean and use a rule without variances, or use 'batch'",
    known_variance="use engine 'batch', or define moments in the function's LocalGains and use a "
    "noise with one variance, such as Gaussian",
)


def marks_of(assumed: Assumed) -> list[str]:
    """Returns the texts for what was assumed."""
    return [mark for mark, flag in zip(MARKS, assumed, strict=True) if flag]


def warn_of_mark(mark: str, subject: str, stacklevel: int) -> None:
    """Warns that something is approximate, and says what to do about it."""
    remedy = dict(zip(MARKS, _REMEDIES, strict=True)).get(mark, "run it again in a new folder")
    warnings.warn(
        f"{subject} approximate: {mark}. To avoid that, {remedy}.", stacklevel=stacklevel + 1
    )


def warn_of_assumed(assumed: Assumed, subject: str) -> None:
    """Does so for all that was assumed, at the line that called the caller."""
    for mark in marks_of(assumed):
        warn_of_mark(mark, subject, stacklevel=3)


def assumptions_of(problem: Problem, policy: Policy, horizon: Any) -> Assumptions:
    """Returns the account for a double-greedy policy, or an `Anytime` around one.

    It reads only the problem's classes and shapes, so it is the same for all of a stack. Users'
    code must carry its digests.
    """
    rule, first_epoch = rule_of(policy)
    is_told_it = first_epoch is None and not is_traced(horizon)  # An epoch is told its own length.
    horizons = Interval(float(horizon), float(horizon)) if is_told_it else None
    has, reads_variance = problem.noise.has_shortcut, uses_variance(rule)
    needs_variance = reads_variance and not rule.fixed_set  # After a fixed prefix it is exact.
    return Assumptions(
        rule_shape=shape_of(rule, problem.f.d, horizons),
        has_normal_noise=has.is_normal,
        reads_variance=reads_variance,
        has_exact_variance=not needs_variance or has_exact_variance(problem),
        is_unbiased=has.unbiased,
    )


def is_told_too_little(problem: Problem) -> bool:
    """Tells whether the σ that policies are told is shown to be under the rewards' own."""
    if is_traced(problem) or is_staging():
        return False
    problem = as_arrays(problem)
    return bool(problem.sigma < (1 - _TYPED_SIGMA) * largest_deviation(problem))


def has_closed_mean(problem: Problem) -> bool:
    """Tells whether the mean rewards follow from the family's exact means."""
    return problem.f.has_shortcut.exact_means and problem.noise.has_shortcut.unbiased


def has_stated_moments(problem: Problem) -> bool:
    """Tells whether the family gives its own second moments, and the noise has one variance."""

    def if_stated(f: SetFunction) -> tuple[()] | None:
        return () if mean_gains_of(as_arrays(f)).has_moments else None

    if not (problem.f.has_shortcut.mean_gains and is_additive(problem.noise)):
        return False
    return jax.eval_shape(if_stated, problem.f) is not None


def is_enumerated(problem: Problem, reads_variance: bool) -> bool:
    """Tells whether a random prefix is summed over, unless the family states its moments."""
    return not has_closed_mean(problem) or (
        reads_variance and problem.f.d <= TABULATED_TO_ENUMERATE
    )


def has_exact_variance(problem: Problem) -> bool:
    """Tells whether a rule that reads variances gets exact ones after a random prefix."""
    return is_enumerated(problem, reads_variance=True) or has_stated_moments(problem)


def why_mean_is_unknown(problem: Problem, fixed_set: bool) -> str | None:
    """Says why the mean rewards cannot be had exactly, if so. Nothing stands in for them."""
    if not problem.noise.has_shortcut.moments:
        return "the noise has no moments, or overrides sample without defining them again"
    if fixed_set or problem.f.d <= MAX_ENUMERATED_ITEMS or has_closed_mean(problem):
        return None
    is_noise = problem.f.has_shortcut.exact_means
    reason = "the noise may shift the mean" if is_noise else "f has no formula for its mean"
    return f"{reason}, and d = {problem.f.d} is past the limit of 24 items for enumeration"
