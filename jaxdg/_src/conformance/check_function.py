"""Checks a set function, and each of its shortcuts against its values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.conformance.common import LEVEL, require, same, traced, unoptimised_jit
from jaxdg._src.functions.base import (
    Reordered,
    SetFunction,
    local_gains_of,
    maximiser_of,
    mean_gains_of,
    mean_of_table,
    projected,
    table_of,
    upper_bound_of,
)
from jaxdg._src.functions.local import gains_along
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.problems.offline import search
from jaxdg._src.problems.submodularity import find_violation

_COINS = 8  # Fractional items in a test of the fast path, whose outcomes are all tried.
_evaluate = jax.jit(lambda f, masks: f(masks))


def check_function(f: SetFunction) -> None:
    """Tests a set function, and raises AssertionError at the first promise that it breaks.

    Values must be finite, non-negative, pure, and the same under `jit` and `vmap`. The function
    must be submodular. Each shortcut that it defines is held against the values: `mean`,
    `mean_gains` and `local_gains` in two orders, `moments` and `total_moments`, `maximiser`,
    `upper_bound` and `project`.

    Example:
        >>> dg.check_function(dg.FromCallable(lambda mask: jnp.sqrt(mask.sum()), 5))
    """
    checks.instance_of("f", f, SetFunction, "jaxdg.FromCallable(fn, d)")
    rng = np.random.default_rng(0)
    masks = rng.random((256, f.d)) < np.linspace(0, 1, 256)[:, None]
    with jax.enable_x64(True), waiting.announced("Checking the function"):
        f, has = traced(f), f.has_shortcut
        values = np.asarray(_evaluate(f, masks))
        _check_values(f, values, "f")
        one_by_one = np.array([f(mask) for mask in masks[::32]])
        require(same(values[::32], one_by_one), "f changes under jit and vmap: it is not pure")
        is_single = np.all(values == values.astype(np.float32)) and np.any(values % 1)
        slack = (1e-5 if is_single else 1e-8) * values.max()
        if has.mean:
            _check_mean(f, masks, values, slack, rng)
        fast_paths = {"mean_gains": has.mean_gains, "local_gains": has.local_gains}
        for name in (name for name, is_defined in fast_paths.items() if is_defined):
            for order in (np.arange(f.d), rng.permutation(f.d)):
                _check_gains(f, name, order, slack, rng)
        _check_extremes(f, masks, values, slack)
        if has.project:
            _check_projection(f, masks, rng)


def _check_values(f: SetFunction, values: np.ndarray, what: str) -> None:
    require(np.isfinite(values).all(), f"{what} has NaN or infinite values")
    require(values.min() >= -1e-12 * values.max(), f"{what} has a negative value, {values.min():g}")
    violation = find_violation(f)
    require(violation is None, f"{what} is not submodular: {violation}")


def _check_mean(
    f: SetFunction, masks: np.ndarray, values: np.ndarray, slack: float, rng: Any
) -> None:
    both = unoptimised_jit(lambda f, x: jax.value_and_grad(f.mean)(x))
    for mask, value in zip(masks[::32], values[::32], strict=True):
        require(abs(both(f, 1.0 * mask)[0] - value) <= slack, "mean(set) is not f")
    mean_of = unoptimised_jit(mean_of_table)
    for x in rng.random((4, f.d)):
        if f.d <= 16:
            expected, error = mean_of(table_of(f), x), 0.0
        else:
            sample = np.concatenate([_evaluate(f, rng.random(masks.shape) < x) for _ in range(64)])
            expected = sample.mean()
            error = scipy.stats.norm.isf(LEVEL / 8) * scipy.stats.sem(sample)
        mean, slope = both(f, x)
        require(abs(mean - expected) <= error + slack, f"mean gives {mean}, not {expected}")
        require(np.isfinite(slope).all(), "mean has no finite gradient")


def _check_gains(f: SetFunction, name: str, order: np.ndarray, slack: float, rng: Any) -> None:
    """Settles the items at 0, 1 and a few fractions, and enumerates the fractions' outcomes."""
    p = 1.0 * (rng.random(f.d) < 0.5)
    coins = rng.permutation(f.d)[: _COINS if name == "mean_gains" else 0]
    p[coins] = rng.uniform(0.05, 0.95, len(coins))
    outcomes = (np.arange(1 << len(coins))[:, None] >> np.arange(len(coins)) & 1) == 1
    masks = np.tile(p > 0.5, (len(outcomes), 1))
    masks[:, coins] = outcomes
    ordered = as_arrays(Reordered(f, jnp.asarray(order)))

    def blocks(mask: jax.Array) -> jax.Array:
        return jax.lax.map(lambda i: ordered(block_sets(mask, i)), jnp.arange(f.d + 1)).T

    values = np.asarray(jax.jit(lambda masks: jax.lax.map(blocks, masks, batch_size=16))(masks))
    alpha, beta = block_gains(np.moveaxis(values, 1, 0)[:, :, :-1])
    gains_of = mean_gains_of if name == "mean_gains" else local_gains_of
    walk = unoptimised_jit(lambda p: gains_along(gains_of(ordered), p))
    points = {"": p}
    if not f.has_shortcut.local_gains:  # `leap` then settles items a standard deviation from p.
        points[", for p just outside [0, 1]"] = p + np.where(p > 0.5, 1, -1) * np.sqrt(p * (1 - p))
    for where, x in points.items():
        chances = np.where(outcomes, x[None, coins], 1 - x[None, coins]).prod(axis=1)
        for what, got, true in zip("αβ", walk(x), (chances @ alpha, chances @ beta), strict=True):
            k = int(np.argmax(~(np.abs(got - true) <= slack)))
            message = f"{name} gives {what} = {got[k]} for item {order[k]}, not {true[k]}"
            require(abs(got[k] - true[k]) <= slack, message + where)
    if name == "mean_gains" and unoptimised_jit(lambda f: gains_of(f).has_moments)(ordered):
        chances = np.where(outcomes, p[None, coins], 1 - p[None, coins]).prod(axis=1)
        _check_moments(ordered, p, chances, (alpha, beta, values.sum(axis=1)), slack)


def _check_moments(f: SetFunction, p: Any, chances: Any, samples: Any, slack: float) -> None:
    """Holds `moments` and `total_moments` to each outcome's α, β and total in `samples`."""

    @unoptimised_jit
    def stated(p: jax.Array) -> Any:
        local = mean_gains_of(f)

        def step(memo: Any, item: jax.Array) -> Any:
            return local.settle(memo, item, p[item]), local.moments(memo, item)

        found = jax.lax.scan(step, local.start(), jnp.arange(f.d))[1]
        return found, local.total_moments(p, *found[:2])

    (a, b, t), scale = (x - (chances @ x)[None] for x in samples), np.abs(samples[2]).max()
    true = [chances @ x for x in (*samples[:2], a * a, a * b, b * b)]
    totals = [chances @ x for x in (t * t, a * t[:, :-1], b * t[:, :-1])]
    found = stated(p)
    require(same(found[0][:2], true[:2], slack), "moments gives other means than gains does")
    require(same(found[0][2:], true[2:], slack * scale), "moments gives a wrong (co)variance")
    require(same(found[1], totals, slack * scale), "total_moments gives a wrong (co)variance")


def _check_extremes(f: SetFunction, masks: np.ndarray, values: np.ndarray, slack: float) -> None:
    """Holds `maximiser` and `upper_bound` to the highest value that can be found."""
    best, bound = unoptimised_jit(lambda f: (maximiser_of(f), upper_bound_of(f)))(f)
    if best is None and bound is None:
        return
    if f.d <= 16:
        most = np.asarray(table_of(f)).max()
    else:
        start = masks[values.argmax()] if best is None else np.asarray(best)
        flips = start[None] ^ np.eye(min(f.d, 1024), f.d, dtype=bool)
        most = max(values.max(), np.max(_evaluate(f, flips)), f(search(f)[1]))
    if best is not None:
        require(f(best) >= most - slack, f"maximiser gives a set worth {f(best)}, below {most}")
    if bound is not None:
        require(bound >= most - slack, f"upper_bound gives {bound}, below a value of {most}")


def _check_projection(f: SetFunction, masks: np.ndarray, rng: Any) -> None:
    def shake(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf + (jnp.abs(leaf).max() + 0.1) * rng.normal(size=leaf.shape)

    project, f = jax.jit(projected), as_arrays(f)
    for _ in range(4):
        moved = project(jax.tree.map(shake, f))
        _check_values(moved, np.asarray(_evaluate(moved, masks)), "after project, f")
