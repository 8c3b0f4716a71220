"""Which engine runs a problem."""

import warnings
from typing import Any

from jaxdg._src.assumptions.account import assumptions_of, has_closed_mean
from jaxdg._src.assumptions.smoothness import FIRST_BLOCKS
from jaxdg._src.base import checks
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.base.names import ENGINES as NAMES
from jaxdg._src.engines import batch, step
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.leap import engine as leap
from jaxdg._src.engines.leap.costs import seconds_for_laws
from jaxdg._src.engines.leap.tolerances import SHORT_RUN
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies import calls
from jaxdg._src.policies.anytime import in_blocks, rule_of
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem

ENGINES = {engine.name: engine for engine in (leap.ENGINE, batch.ENGINE, step.ENGINE)}
HOUR = 3600.0
# The most seconds for an exact run, so that the default 1,024 seeds take a minute or two. It is for
# one run, as a cell's engine must not depend on how many seeds are asked for.
_AFFORDABLE = 0.125


def choose_engine(name: str, problem: Problem, policy: Policy, horizon: Any) -> Engine:
    """Resolves "auto", and refuses an engine that cannot run the problem and policy.

    It reads only the problem's classes and shapes, so it is the same for all of a stack.
    """
    if problem.max_size is not None or in_blocks(policy) is None:
        calls.repeats(policy, problem.f.d, problem.max_size)  # The policy may refuse the sizes.
    if checks.one_of("engine", name, NAMES) == "auto":
        engine = _automatic(problem, policy, horizon)
    elif obstacle := (engine := ENGINES[name]).obstacle(problem, policy):
        raise ValueError(f"engine {name!r} {obstacle}")
    rule = rule_of(policy).rule if engine.plays_rules else None
    if rule is not None and overrides(rule, DoubleGreedyPolicy, "read_progress"):
        warnings.warn(
            f"{type(rule).__name__}.read_progress is never called on engine {engine.name!r}, which "
            "reports the rule's own τ and p: to have it called, use engine 'step'",
            stacklevel=3,
        )
    return engine


def _automatic(problem: Problem, policy: Policy, horizon: Any) -> Engine:
    fastest = next(x for x in ENGINES.values() if x.obstacle(problem, policy) is None)
    if fastest is not leap.ENGINE or not isinstance(horizon, float):  # A traced horizon is long.
        return fastest
    assumptions = assumptions_of(problem, policy, horizon)
    exact_seconds = batch.seconds_for_all_rounds(problem, policy, horizon)
    is_in_doubt = assumptions.rule_shape.smooth_from > FIRST_BLOCKS
    is_in_doubt |= not assumptions.has_exact_variance
    if horizon < SHORT_RUN or (is_in_doubt and exact_seconds <= _AFFORDABLE):
        return batch.ENGINE
    # Leap may have to enumerate every prefix, which can take longer than real blocks.
    may_be_slow = problem.f.d > WORD and not has_closed_mean(problem)
    if may_be_slow and exact_seconds < seconds_for_laws(problem, policy, horizon):
        return batch.ENGINE
    return leap.ENGINE


def in_hours(seconds: float) -> str:
    """Words a long time."""
    hours = seconds / HOUR
    return f"{hours:,.0f} hours" if hours < 3 * 24 else f"{hours / 24:,.0f} days"


def warn_if_slow(seconds: float, what: str) -> None:
    """Says so before work that may take hours."""
    if seconds > HOUR:
        warnings.warn(
            f"{what} may take up to about {in_hours(seconds)} on CPU. The time of 'step' and "
            "'batch' grows with the horizon. That of 'leap' does not. But 'leap' is slow if the "
            "rewards are almost always the same, if the rule must be tested after every block, or "
            "if f has no formula for its mean.",
            stacklevel=3,
        )
