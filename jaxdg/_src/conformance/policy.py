"""Checks a policy's methods, and that the engines agree on a rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.conformance.common import require, same, traced
from jaxdg._src.conformance.engines import check_engines
from jaxdg._src.engines.step import Game
from jaxdg._src.functions.cut import Cut
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.policies import calls
from jaxdg._src.policies.anytime import in_blocks
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.policies.rule import GainEstimates, Rule, first_memory
from jaxdg._src.problems.problem import Problem, prepared

_POINTS = 64  # Estimates on which a rule is tried at once.
_EDGE_GAINS = [(0, 0), (1, 1), (1, -1)]  # (α, β) over c, where a formula for p may divide by 0.


def check_policy(policy: Policy, problem: Problem | None = None, horizon: float = 200_000) -> None:
    """Tests a policy, and raises AssertionError at the first promise that it breaks.

    `ask` must return bool[d] or a `Repeat`, `tell` must keep the state's shapes, and both must be
    pure. A double-greedy rule must work element by element, give no NaN, and give p in [0, 1], and
    `leap` must agree with `batch` on it in law, at significance level 1e-6. That test sees a
    Kolmogorov-Smirnov distance of about 0.1, or a shift of a fifth of a standard deviation.

    Args:
        policy: The policy.
        problem: The problem to try it on. The default is a directed cut with three items, and no
            `max_size`.
        horizon: The horizon that the policy is told, and at which the engines are compared. It may
            be of any length, as `batch` plays only as far as exploration goes.

    Warns:
        UserWarning: If exploration is too long for `batch`, so that only its start is compared.

    Example:
        >>> dg.check_policy(dg.UniformRandom())
    """
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if problem is None:
        arcs = [[0, 1.0, 0.6], [0.1, 0, 0.2], [0.6, 0.9, 0]]
        problem = Problem(Cut(arcs, directed=True), Gaussian(0.5))
    with jax.enable_x64(True), waiting.announced("Checking the policy"):
        problem, policy = prepared(problem), traced(policy, problem.f.d, problem.max_size)
        horizon = checks.horizon(horizon)
        setting = as_arrays(
            Setting(problem.f.d, horizon, problem.c, problem.sigma, problem.max_size)
        )
        if (rule := in_blocks(policy)) is not None:
            _check_rule(as_arrays(rule[0]), setting)
        _check_rounds(policy, problem, setting)
        if rule is not None:
            check_engines(policy, problem, horizon)


def _check_rounds(policy: Policy, problem: Problem, setting: Setting) -> None:
    def dtypes(tree: Any) -> Any:
        return [x.dtype for x in jax.tree.leaves(tree)]

    def play(policy: Policy, t: Any, state: Any) -> tuple[Any, ...]:
        game = Game(Stream.from_seed(0), problem, policy, setting)
        mask, rounds = game.ask(t, state)
        told = game.answer(t, state, mask, rounds if rounds is None else jnp.minimum(rounds, 1000))
        progress = calls.progress(policy, game.asks.key(), state, game.d)
        return as_arrays(told[0]), mask, rounds, progress

    policy, problem, compiled = as_arrays(policy), as_arrays(problem), jax.jit(play)
    state = Game(Stream.from_seed(0), problem, policy, setting).first
    for t in range(12):
        new, mask, rounds, progress = found = compiled(policy, t, state)
        require(mask.sum() <= (setting.max_size or setting.d), "ask gives more than max_size items")
        require(dtypes(new) == dtypes(state), "tell changes the state's shapes or dtypes")
        require(t % 8 != 3 or same(found, play(policy, t, state)), "ask or tell is not pure")
        require(rounds is None or not np.isnan(rounds), "ask gives a Repeat of NaN rounds")
        require(_is_chance(progress.p), "read_progress must give p in [0, 1]")
        state = new
        floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating)]
        require(not any(np.isnan(x).any() for x in floats), "the state has NaN")


def _is_chance(p: Any) -> bool:
    return bool(np.all((p >= 0) & (p <= 1)))


def _check_rule(policy: DoubleGreedyPolicy, setting: Setting) -> None:
    rng, c = np.random.default_rng(0), float(setting.c)
    at_random = rng.uniform(-1, 1, (_POINTS - len(_EDGE_GAINS), 2))
    alpha, beta = c * np.vstack([at_random, _EDGE_GAINS]).T
    tau = np.ceil(10 ** rng.uniform(-1, 6, _POINTS))  # A seventh of them are the first block.
    var_alpha, var_beta = c**2 * rng.random((2, _POINTS)) * (tau > 1)[None]
    seen = GainEstimates(*map(jnp.asarray, (alpha, beta, tau, var_alpha, var_beta)))

    def reachable(rule: Rule, seen: GainEstimates) -> GainEstimates:
        most = jnp.minimum(rule.cap, jnp.maximum(jnp.floor(setting.horizon / 4), 1))
        return seen._replace(tau=jnp.minimum(seen.tau, most))

    def apply(item: Any, memory: Any, seen: GainEstimates) -> Any:
        rule = Rule(policy, setting, item, memory)
        seen = reachable(rule, seen)
        return rule.margin(seen), rule.probability(seen, rule.stops(seen)), rule.cap

    together, apart = jax.jit(apply), jax.jit(jax.vmap(apply, (None, None, 0)))
    memory, name = first_memory(policy, setting), policy.rule_method()
    for item in range(min(setting.d, 4)):
        margin, p, cap = together(item, memory, seen)
        require(not np.isnan(cap), "max_blocks gives NaN")
        require(not np.isnan(margin).any(), f"{name} gives NaN, where the rule would never stop")
        require(_is_chance(p), "probability must return p in [0, 1]")
        is_elementwise = same((margin, p), apart(item, memory, seen)[:2], 1e-9)
        require(is_elementwise, f"{name} and probability must work element by element")
        one = jax.tree.map(lambda x, k=item: x[k], seen)
        rule = Rule(policy, setting, jnp.array(item), memory)
        memory = rule.remember(reachable(rule, one))
        floats = (x for x in jax.tree.leaves(memory) if jnp.issubdtype(x.dtype, jnp.floating))
        has_nan = any(np.isnan(x).any() for x in floats)
        require(not has_nan, "update_memory gives NaN")
