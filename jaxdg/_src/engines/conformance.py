"""Checks that a user's function or policy keeps the promises that the engines rely on."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxdg._src.base import checks
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.engines.simulate import simulate
from jaxdg._src.functions.base import SetFunction, contract
from jaxdg._src.functions.cut import Cut
from jaxdg._src.functions.submodularity import find_violation
from jaxdg._src.policies.anytime import double_greedy_core
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.problems.noise import Gaussian
from jaxdg._src.problems.problem import Problem

_LEVEL = 1e-6  # The chance that a statistical check fails something that is right.


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def _same(a: Any, b: Any) -> bool:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(np.allclose(x, y, rtol=1e-9, atol=1e-12, equal_nan=True) for x, y in pairs)


def check_function(f: SetFunction) -> None:
    """Tests a set function, and raises AssertionError at the first promise that it breaks.

    Values must be finite, non-negative, and the same under `jit` and `vmap`. The function must be
    submodular, and a closed-form `mean` must match enumeration (past d = 16, sampling).

    Example:
        >>> dg.check_function(dg.FromCallable(lambda mask: jnp.sqrt(mask.sum()), 5))
    """
    checks.instance_of("f", f, SetFunction, "jaxdg.FromCallable(fn, d)")
    rng = np.random.default_rng(0)
    masks = rng.random((256, f.d)) < np.linspace(0, 1, 256)[:, None]
    with jax.enable_x64(True):
        evaluate = jax.jit(lambda f, masks: f(masks))
        values = np.asarray(evaluate(f, masks))
        _require(np.isfinite(values).all(), "f has NaN or infinite values")
        _require(values.min() >= -1e-12 * values.max(), f"f has a negative value, {values.min():g}")
        one_by_one = np.array([f(mask) for mask in masks[::32]])
        _require(_same(values[::32], one_by_one), "f changes under jit and vmap: it is not pure")
        violation = find_violation(f)
        _require(violation is None, f"f is not submodular: {violation}")
        if not f._has_closed_mean:
            return
        slack = 1e-8 * values.max()
        for mask, value in zip(masks[::32], one_by_one, strict=True):
            _require(abs(f.mean(jnp.asarray(mask, float)) - value) <= slack, "mean(set) is not f")
        for x in rng.random((4, f.d)):
            if f.d <= 16:
                expected, error = float(contract(f.table(), x)), 0.0
            else:
                sample = np.concatenate(
                    [evaluate(f, rng.random(masks.shape) < x) for _ in range(64)]
                )
                expected = sample.mean()
                error = scipy.stats.norm.isf(_LEVEL / 8) * scipy.stats.sem(sample)
            mean, slope = jax.value_and_grad(f.mean)(jnp.asarray(x))
            _require(abs(mean - expected) <= error + slack, f"mean gives {mean}, not {expected}")
            _require(np.isfinite(slope).all(), "mean has no finite gradient")


def check_policy(policy: Policy, problem: Problem | None = None, horizon: int = 200_000) -> None:
    """Tests a policy, and raises AssertionError at the first promise that it breaks.

    `ask` must return bool[d], `tell` must keep the state's shapes, and both must be pure. For a
    double-greedy policy, `leap` must also agree with `batch` in law, at significance level 1e-6.

    Args:
        policy: The policy.
        problem: The problem to try it on. The default is a directed cut with three items.
        horizon: The horizon that the policy is told, and at which the engines are compared.

    Example:
        >>> dg.check_policy(dg.UniformRandom())
    """
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if problem is None:
        arcs = [[0, 1.0, 0.6], [0.1, 0, 0.2], [0.6, 0.9, 0]]
        problem = Problem(Cut(arcs, directed=True), Gaussian(0.5))
    with jax.enable_x64(True):
        _check_rounds(policy, problem, checks.horizon(horizon))
        if double_greedy_core(policy) is not None:
            _check_engines(policy, problem, horizon)


def _check_rounds(policy: Policy, problem: Problem, horizon: float) -> None:
    def shapes(tree: Any) -> Any:
        return jax.tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    def play(policy: Policy, key: Any, state: Any) -> tuple[Any, Any]:
        mask = jnp.asarray(policy.ask(key, state))
        _require(
            mask.shape == (d,) and mask.dtype == bool,
            f"ask must return bool[{d}], not {mask.dtype}{list(mask.shape)}",
        )
        return mask, as_arrays(policy.tell(state, mask, problem.f(mask)))

    d, compiled = problem.f.d, jax.jit(play)
    state = as_arrays(policy.init(as_arrays(Setting(d, horizon, problem.c, problem.sigma))))
    for key in jax.random.split(jax.random.key(0), 12):
        result = play(policy, key, state)
        _require(shapes(result[1]) == shapes(state), "tell changes the state's shapes or dtypes")
        _require(_same(result, compiled(policy, key, state)), "ask or tell is not pure")
        state = result[1]
        _require(not any(jnp.isnan(x).any() for x in jax.tree.leaves(state)), "the state has NaN")


def _check_engines(policy: Policy, problem: Problem, horizon: int) -> None:
    def sample(engine: str, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), 400)
        runs = jax.lax.map(
            lambda k: simulate(k, problem, policy, horizon, engine), keys, batch_size=8
        )
        _require(((runs.p >= 0) & (runs.p <= 1)).all(), "probability must return p in [0, 1]")
        # Rounded, so that values which are certain compare as equal.
        return np.column_stack([runs.tau, runs.p, runs.regret]).astype(np.float32)

    names = [f"{field}[{j}]" for field in ("tau", "p") for j in range(problem.f.d)] + ["regret"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ks_2samp")
        results = scipy.stats.ks_2samp(sample("leap", 1), sample("batch", 2)).pvalue
    worst = int(np.argmin(results))
    _require(
        results[worst] > _LEVEL / len(names),
        f"leap and batch disagree on {names[worst]} (p-value {results[worst]:.1g}): the stopping "
        "rule is too abrupt to leap over, so run it with engine='batch'",
    )
