"""Which engine runs a problem, and how long that will take."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.names import ENGINES
from jaxdg._src.base.precision import is_traced
from jaxdg._src.engines import batch, walkers
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem

SHORTEST_LEAP = 10**5  # Below this horizon, items have too few blocks for a normal law.
_QUIET_HORIZON = 10**8  # Up to here, nearly noiseless problems draw real blocks too.
_HOUR = 3600.0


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


def _has_own_walker(problem: Problem) -> bool:
    return problem.f._has_walker and problem.noise._is("_is_additive")


def seconds_a_run(engine: str, problem: Problem, policy: Policy, horizon: float) -> float:
    """Returns a rough time for one run on one CPU core, if no item stops early or is certain."""
    d, work = problem.f.d, problem.f._work
    if engine == "step":
        return horizon * (2e-7 + 2e-9 * work)
    if engine == "leap":
        epochs = max(1, math.log2(horizon / 500)) if isinstance(policy, Anytime) else 1
        if d <= walkers.SMALL or _has_own_walker(problem):
            return epochs * 1e-6 * d
        sets = walkers.COVARIANCE_DRAWS * d if walkers.has_closed_law(problem) else 2.0 ** (d + 1)
        return epochs * (1e-6 * d + 4e-9 * work * sets)
    a_round = 1e-8 if d <= WORD else 1e-9 * work
    core = double_greedy_core(policy)
    if core is not None and core.fixed_set:
        setting = Setting(d, horizon, problem.c, problem.sigma)
        if not is_traced(cap := core._cap(setting)):
            horizon = min(horizon, 4 * d * float(cap))
    return a_round * (horizon + 4 * d * batch.CHUNK)


def bytes_a_run(engine: str, problem: Problem, checkpoints: int) -> int:
    """Returns a generous estimate of the working memory that one more lane takes."""
    f = problem.f
    numbers = 32 * f.d + 16 * checkpoints + 256
    if problem.order is not None and f.d <= WORD:
        numbers += 4 << f.d
    if engine == "step":
        numbers += 4 * f._work
    elif engine == "batch":
        numbers += batch.CHUNK * (48 if f.d <= WORD else 48 + 4 * f._work)
    elif f.d <= walkers.SMALL:
        numbers += 512
    elif not walkers.has_closed_law(problem):
        numbers += 1024 * f._work
    elif _has_own_walker(problem):
        numbers += 2 * f._work + 8192
    else:
        numbers += 8 * walkers.COVARIANCE_DRAWS * f._work
    return 8 * int(np.ceil(numbers))


def bytes_an_instance(engine: str, problem: Problem) -> int:
    """Returns the same for one more instance: its data, and its table if the engine builds one."""
    f = problem.f
    is_tabulated = f.d <= {"batch": WORD, "leap": walkers.SMALL}.get(engine, 0)
    table = min(f._work << f.d, 1 << 21) if is_tabulated else 0
    return 8 * (table + 4 * sum(map(np.size, jax.tree.leaves(problem))))


def warn_if_slow(seconds: float, what: str) -> None:
    """Says so before work that may take hours."""
    if seconds > _HOUR:
        hours = seconds / _HOUR
        time = f"{hours:,.0f} hours" if hours < 72 else f"{hours / 24:,.0f} days"
        warnings.warn(
            f"{what} may take up to about {time} on CPU. The time of 'step' and 'batch' grows with "
            "the horizon; that of 'leap' does not, but can grow as 2**d without a closed mean.",
            stacklevel=3,
        )
