"""Which engine runs a problem."""

from typing import Any

from jaxdg._src.base import checks
from jaxdg._src.base.names import ENGINES
from jaxdg._src.base.precision import is_traced
from jaxdg._src.engines import walkers
from jaxdg._src.engines.cost import seconds_a_run
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies.anytime import double_greedy_core
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem

SHORTEST_LEAP = 10**5  # Below this horizon, items have too few blocks for a normal law.
_QUIET_HORIZON = 10**8  # Up to here, nearly noiseless problems draw real blocks too.


def choose_engine(engine: str, problem: Problem, policy: Policy, horizon: Any) -> str:
    """Resolves "auto", and refuses an engine that cannot run the problem and policy."""
    checks.one_of("engine", engine, ENGINES)
    if double_greedy_core(policy) is None:
        if engine in ("auto", "step"):
            return "step"
        raise ValueError(
            f"engine {engine!r} runs only double-greedy policies, and {type(policy).__name__} "
            "plays round by round: use engine 'step' or 'auto'"
        )
    obstacle = walkers.why_mean_is_unknown(problem)
    if engine == "leap" and obstacle:
        raise ValueError(f"engine 'leap' needs the exact mean reward, but {obstacle}: use 'batch'")
    if engine != "auto":
        return engine
    if obstacle or _counts_are_small(problem, horizon):
        return "batch"
    if problem.f.d > WORD and isinstance(horizon, float) and not walkers.has_closed_law(problem):
        # Leap may have to enumerate every prefix, which can take longer than real blocks.
        return min(("batch", "leap"), key=lambda e: seconds_a_run(e, problem, policy, horizon))
    return "leap"


def _counts_are_small(problem: Problem, horizon: Any) -> bool:
    """Tells whether sums of blocks may be far from normal. A traced value counts as large."""
    if not isinstance(horizon, float) or horizon > _QUIET_HORIZON:
        return False
    if horizon < SHORTEST_LEAP:
        return True
    if is_traced(problem.noise, problem.c) or is_traced(sigma := problem.sigma):
        return False
    # A p within a few 1/τ of 0 or 1 makes rare jumps, which only enough noise smooths over. A jump
    # is the effect of one item on another's gain, for which 2c/d is a rough size.
    jump = 2 * float(problem.c) / max(problem.f.d, 2)
    return float(sigma) ** 2 * horizon ** (2 / 3) < 4 * jump**2
