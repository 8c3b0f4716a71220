"""Searches for a good order of the items, which the paper leaves open."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.predict import predict_with_risk, theory_cell
from jaxdg._src.xla.jit import cached_jit

_CANDIDATES = 64


class OrderSearch(NamedTuple):
    """The best order found.

    Attributes:
        order: int[d], for `Problem(..., order=order)` or `f.reorder(order)`.
        before: The predicted objective in the problem's own order.
        after: The predicted objective in this order, never higher.

    Example:
        >>> dg.search_order(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e9, steps=1).order.tolist()
        [0]
    """

    order: np.ndarray
    before: float
    after: float


def search_order(
    problem: Problem,
    policy: DoubleGreedyPolicy,
    horizon: Any,
    objective: str = "exploration",
    *,
    steps: int = 60,
    seed: int = 0,
) -> OrderSearch:
    """Looks for the item order that `predict` finds cheapest, by local search.

    Each step tries 64 orders under `vmap`. Predictions are loose near ties, so confirm the result
    with `sweep`.

    Args:
        problem: A problem that `predict` can run.
        policy: A double-greedy policy.
        horizon: The number of rounds T.
        objective: "exploration" (Σ τ) or "regret".
        steps: The number of steps.
        seed: Seeds the search.

    Returns:
        An `OrderSearch`: `order`, `before` and `after`.

    Example:
        >>> problem = dg.Problem(dg.random_functions("coverage", 6, 1)[0], dg.Gaussian(0.1))
        >>> found = dg.search_order(problem, dg.DGETC(), 1e12)
        >>> found.after < found.before
        True
    """
    with jax.enable_x64(True):
        cell = theory_cell(problem, policy, horizon, "search_order")
    checks.one_of("objective", objective, ["exploration", "regret"])
    instance, d = cell.instance, cell.d
    rng = np.random.default_rng(checks.seed(seed))

    def cost(order: Array) -> Array:
        run = predict_with_risk(cell._replace(instance=instance.in_order(order))).prediction
        return run.regret if objective == "regret" else run.tau.sum()

    def neighbour(order: np.ndarray) -> np.ndarray:
        items = order.tolist()
        for _ in range(rng.geometric(0.5)):
            items.insert(rng.integers(d), items.pop(rng.integers(d)))
        return np.array(items)

    best = np.arange(d) if instance.order is None else instance.order
    lanes = max(1, min(_CANDIDATES, (1 << 22) >> d if d <= 16 else 1 if policy.fixed_set else 16))
    evaluate = cached_jit(lambda orders: jax.lax.map(cost, orders, batch_size=lanes))
    history = []
    with jax.enable_x64(True), waiting.announced("Searching for an order"):
        for step in range(checks.count("steps", steps)):
            # The first few steps look everywhere; the rest move single items.
            propose: Any = rng.permutation if step < steps // 5 else neighbour
            orders = np.stack([best, *(propose(best) for _ in range(_CANDIDATES - 1))])
            costs = np.asarray(evaluate(orders.astype(np.int32)))
            best = orders[costs.argmin()]
            history += [float(costs[0]), float(costs.min())]
    return OrderSearch(best, history[0], history[-1])
