"""Which engine runs a problem."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.base.names import ENGINES as NAMES
from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.engines import batch, step
from jaxdg._src.engines.interface import Engine
from jaxdg._src.engines.leap import engine as leap
from jaxdg._src.engines.leap.explore import SHORT
from jaxdg._src.engines.leap.laws import has_closed_law
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies.anytime import in_blocks
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.policies.rule import GainEstimates, Rule, first_memory
from jaxdg._src.problems.problem import Problem

ENGINES = {engine.name: engine for engine in (leap.ENGINE, batch.ENGINE, step.ENGINE)}
_HOUR = 3600.0


def choose_engine(name: str, problem: Problem, policy: Policy, horizon: Any) -> Engine:
    """Resolves "auto", and refuses an engine that cannot run the problem and policy."""
    engine, (rule, _) = _resolve(name, problem, policy, horizon), in_blocks(policy) or (None, None)
    if engine.plays_rules and overrides(rule, DoubleGreedyPolicy, "read_progress"):
        warnings.warn(
            f"{type(rule).__name__}.read_progress is never called on engine {engine.name!r}, which "
            "reports the rule's own τ and p: to have it called, use engine 'step'",
            stacklevel=3,
        )
    return engine


def _resolve(name: str, problem: Problem, policy: Policy, horizon: Any) -> Engine:
    if checks.one_of("engine", name, NAMES) != "auto":
        if obstacle := ENGINES[name].obstacle(problem, policy):
            raise ValueError(f"engine {name!r} {obstacle}")
        if ENGINES[name] is leap.ENGINE and _flickers(problem, policy, horizon):
            warnings.warn(
                "this rule holds only at certain τ, which 'leap' jumps over: use engine 'batch'",
                stacklevel=4,
            )
        return ENGINES[name]
    fastest, *exact = (x for x in ENGINES.values() if x.obstacle(problem, policy) is None)
    if fastest is not leap.ENGINE:
        return fastest
    is_known = isinstance(horizon, float)
    if (is_known and horizon < SHORT) or _flickers(problem, policy, horizon):
        return exact[0]
    if is_known and problem.f.d > WORD and not has_closed_law(problem):
        # Leap may have to enumerate every prefix, which can take longer than real blocks.
        return min(fastest, exact[0], key=lambda x: x.seconds(problem, policy, horizon))
    return fastest


def _flickers(problem: Problem, policy: Policy, horizon: Any) -> bool:
    """Tells whether a user's rule switches on and off as τ rises, as with a test every n blocks."""
    core: Any = (in_blocks(policy) or (policy,))[0]
    if not holds_code(core) or core.rule_method() not in ("stop", "margin") or is_traced(core):
        return False
    c, sigma = (1.0 if is_traced(x) else x for x in (problem.c, problem.sigma))
    setting = Setting(problem.f.d, 1e12 if is_traced(horizon) else horizon, c, sigma)
    with jax.ensure_compile_time_eval():
        holds = _scan_rule(core, setting)
    if is_traced(holds):
        return False
    holds = np.asarray(holds)
    ends = holds[..., :-1] & ~holds[..., 1:]
    return bool((ends.sum(axis=-1) > 1).any() or (ends[..., 1:] & ~holds[..., :-2]).any())


@jax.jit
def _scan_rule(policy: Policy, setting: Setting) -> Array:
    """Applies a rule to a few gains, over runs of consecutive τ that hold round numbers."""
    policy, setting = as_arrays((policy, setting))
    starts = np.array([1, 2**16 - 99, 1e6 - 99, 2**24 - 99, 1e8 - 99, 2**32 - 99])
    tau = jnp.asarray(starts[None, :, None] + np.arange(4096.0))
    gain = setting.c * jnp.array([1.0, -1.0, 0.1, 0.0])[:, None, None]
    variance = 2 * setting.sigma**2
    rule = Rule(policy, setting, jnp.array(0), first_memory(policy, setting))
    return rule.stops(GainEstimates(gain, -gain, tau, variance, variance))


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
