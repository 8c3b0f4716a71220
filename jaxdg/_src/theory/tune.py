"""Tunes a rule's parameters on its predicted regret, with the risk of wrong commits counted."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import checks, machine
from jaxdg._src.base.pytree import parameters as public
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.predict import checked, predict_with_risk

_CAUTION = 5  # The risk is a rough figure, so it counts this many times.
_MOVES = np.array([2.0, 0.5, 0.125, 0.03, 0.008])  # In a parameter's logarithm.


class Tuning(NamedTuple):
    """The best parameters found.

    Attributes:
        policy: The policy with them.
        before: The predicted regret of the policy as it was given, with its risk.
        after: The same for the tuned one.
        risk: The part of `after` that is a rough estimate of the loss to wrong commits.

    Example:
        >>> dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e12).policy.scale < 0.3
        True
    """

    policy: DoubleGreedyPolicy
    before: float
    after: float
    risk: float


def tune(
    problem: Problem,
    policy: DoubleGreedyPolicy,
    horizon: Any,
    parameters: str | Sequence[str] | None = None,
) -> Tuning:
    """Lowers a rule's predicted regret on one problem, by moving its parameters.

    `predict` alone would send any confidence width to 0. So the search also counts five times an
    estimate of the loss to wrong commits. It multiplies parameters by positive factors, and needs
    no gradient. Confirm the result with `expected_regret`.

    Args:
        problem: A problem that `predict` can run.
        policy: A double-greedy policy.
        horizon: The number of rounds T.
        parameters: The float attributes to move. The default is all but `delta`, which stays in
            (0, 1] if it is named.

    Returns:
        A `Tuning`: `policy`, `before`, `after` and `risk`.

    Example:
        >>> found = dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e12)
        >>> found.after < found.before / 10
        True
    """
    horizon = checks.horizon(horizon)
    with jax.enable_x64(True):
        problem, digested = checked(problem, policy, "tune")
        floats = {k: v for k, v in public(policy).items() if isinstance(v, float)}
        names = [parameters] if isinstance(parameters, str) else parameters
        names = [k for k in floats if k != "delta"] if names is None else list(names)
        if not names:
            raise ValueError(f"{policy.name} has no float parameter to tune: name one")
        point = np.array([floats[checks.one_of("float parameter", k, floats)] for k in names])
        most = np.array([1.0 if name == "delta" else np.inf for name in names])

        def one(values: Array) -> tuple[Array, Array]:
            moved = digested._replace(**dict(zip(names, values, strict=True)))
            found, risk = predict_with_risk(problem, moved, horizon)
            return found.regret, risk

        evaluate = machine.jit(lambda points: jax.lax.map(one, points))
        moves = itertools.product(np.eye(len(names)), np.concatenate([_MOVES, -_MOVES]))
        factors = np.exp([np.zeros(len(names)), *(axis * size for axis, size in moves)])
        history = []
        for _ in range(200):
            points = np.minimum(point * factors, most)
            regret, risk = map(np.asarray, evaluate(points))
            costs = np.nan_to_num(regret + _CAUTION * risk, nan=np.inf)
            history.append(float(regret[0] + risk[0]))
            if costs.min() >= costs[0] - 1e-6 * abs(costs[0]):
                break
            point = points[costs.argmin()]
    tuned = policy._replace(**dict(zip(names, points[0].tolist(), strict=True)))
    return Tuning(tuned, history[0], history[-1], float(risk[0]))
