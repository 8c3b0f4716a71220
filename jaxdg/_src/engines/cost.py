"""Rough estimates of a run's time and memory."""

import math
import warnings

import jax
import numpy as np

from jaxdg._src.base.precision import is_traced
from jaxdg._src.engines import batch, walkers
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies.anytime import Anytime, double_greedy_core
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.problems.problem import Problem

_HOUR = 3600.0


def seconds_a_run(engine: str, problem: Problem, policy: Policy, horizon: float) -> float:
    """Returns a rough time for one run on one CPU core, if no item stops early or is certain."""
    d, work = problem.f.d, problem.f._work
    if engine == "step":
        return horizon * (2e-7 + 2e-9 * work)
    if engine == "leap":
        epochs = max(1, math.log2(horizon / 500)) if isinstance(policy, Anytime) else 1
        if d <= walkers.SMALL or walkers.has_own_walker(problem):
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
    elif walkers.has_own_walker(problem):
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
