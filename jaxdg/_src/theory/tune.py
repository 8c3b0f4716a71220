"""Tunes a rule's parameters on its predicted regret and risk, and confirms them by simulation."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import checks, pytree, waiting
from jaxdg._src.cell.cell import Cell
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.predict import predict_with_risk, theory_cell
from jaxdg._src.theory.rare import estimate
from jaxdg._src.xla.jit import cached_jit

# The predicted risk is a rough figure, so the search counts it this many times. The later weights
# are tried if the simulation finds more risk than that allowed for.
_RISK_WEIGHTS = (5, 100, 2000)
# The search's steps in a parameter's logarithm. Each is a quarter of the last, down to under 1%.
_STEP_SIZES = np.array([2.0, 0.5, 0.125, 0.03, 0.008])
_MOST_STEPS, _LEAST_GAIN = 200, 1e-6  # The search ends at whichever comes first.
_SEEDS = 256  # Of `expected_regret`. They give the loss to wrong commits to about 10%.
_LARGEST_ERROR = 0.1  # A simulated regret with a greater relative error confirms nothing.
_MINOR_RISK = 0.05  # No search is repeated for a risk under this share of the regret.


class Tuning(NamedTuple):
    """The best parameters found.

    Attributes:
        policy: The policy with them.
        before: The expected regret of the policy as it was given, by simulation.
        after: The same for the tuned one, which is never higher.
        risk: The part of `after` that is lost to wrong commits. Where the simulation cannot count
            the rare ones, a rough figure for them is added to all three.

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
    """Lowers a rule's expected regret on one problem, by moving its parameters.

    `predict` alone would send any confidence width to 0. So the search also counts five times an
    estimate of the loss to wrong commits. It multiplies parameters by positive factors, and needs
    no gradient. The result is then simulated as by `expected_regret`, and the search is made again
    with more caution if that finds a greater loss.

    Args:
        problem: A problem that `predict` can run.
        policy: A double-greedy policy.
        horizon: The number of rounds T.
        parameters: The float attributes to move. The default is all but `delta`, which stays in
            (0, 1] if it is named.

    Returns:
        A `Tuning`: `policy`, `before`, `after` and `risk`.

    Warns:
        UserWarning: If the simulation cannot count the tuned rule's rare wrong commits, or
            the search cannot see those that the simulation meets.

    Example:
        >>> found = dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e12)
        >>> found.after < found.before / 10
        True
    """
    horizon = checks.horizon(horizon)
    with jax.enable_x64(True), waiting.announced("Tuning"):
        cell = theory_cell(problem, policy, horizon, "tune")
        floats = {k: v for k, v in pytree.parameters(policy).items() if isinstance(v, float)}
        names = [parameters] if isinstance(parameters, str) else parameters
        names = [k for k in floats if k != "delta"] if names is None else list(names)
        if not names:
            raise ValueError(f"{policy.name} has no float parameter to tune: name one")
        given = {k: floats[checks.one_of("float parameter", k, floats)] for k in names}
        predict = _predictor(cell, list(given))

        def simulated(values: dict[str, float]) -> _Trial:
            moved = cell._replace(policy=cell.policy._replace(**values), rule_shape=None)
            found, uncounted = estimate(moved.proved(), _SEEDS, 0)
            if found.se > _LARGEST_ERROR * abs(found.mean):
                uncounted.append(f"the simulated regret has a standard error of {found.se:.2g}")
            _, (predicted,) = predict(np.array([list(values.values())]))
            if predicted > _RISK_WEIGHTS[0] * found.wrong_commits + _MINOR_RISK * abs(found.mean):
                uncounted.append("the simulation found far less risk than was predicted")
            added = max(float(predicted) - found.wrong_commits, 0) if uncounted else 0.0
            return _Trial(
                values, found.mean + added, found.wrong_commits + added, predicted, uncounted
            )

        trials = [simulated(given)]
        for risk_weight in _RISK_WEIGHTS:
            trials.append(last := simulated(_search(predict, given, risk_weight)))
            if last.risk <= max(risk_weight * last.predicted_risk, _MINOR_RISK * abs(last.regret)):
                break
        else:
            warnings.warn(
                "tune's search underestimated the regret from wrong commits. The regrets that it "
                "reports are simulated, but better parameters may exist",
                stacklevel=2,
            )
    first, best = trials[0], min(trials, key=lambda trial: trial.regret)
    if best.uncounted:
        warnings.warn(
            f"tune cannot confirm the regret from wrong commits, so its risk of {best.risk:.2g} is "
            "only a rough figure: " + "; ".join(best.uncounted),
            stacklevel=2,
        )
    return Tuning(policy._replace(**best.values), first.regret, best.regret, best.risk)


class _Trial(NamedTuple):
    """Some parameters, and what simulating them showed."""

    values: dict[str, float]
    regret: float
    risk: float
    predicted_risk: float
    uncounted: list[str]


# Maps points [n, parameters] to their predicted regrets and risks, each [n].
_Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _predictor(cell: Cell, names: list[str]) -> _Predictor:
    """Returns the predictor for a cell whose policy has these parameters moved."""

    @cached_jit
    def at(point: Array) -> tuple[Array, Array]:
        moved = cell.policy._replace(**dict(zip(names, point, strict=True)))
        found = predict_with_risk(cell._replace(policy=moved))
        return found.prediction.regret, found.risk.added

    def at_each(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regrets, risks = np.array([at(point) for point in points]).T
        return regrets, risks

    return at_each


def _search(predict: _Predictor, given: dict[str, float], risk_weight: float) -> dict[str, float]:
    """Takes the best of some moves along each axis, until none is better than to stay."""
    point = np.array(list(given.values()))
    most = np.array([1.0 if name == "delta" else np.inf for name in given])
    moves = itertools.product(np.eye(len(point)), np.concatenate([_STEP_SIZES, -_STEP_SIZES]))
    factors = np.exp([np.zeros(len(point)), *(axis * size for axis, size in moves)])
    for _ in range(_MOST_STEPS):
        points = np.minimum(point * factors, most)
        regrets, risks = predict(points)
        staying, *_ = costs = np.nan_to_num(regrets + risk_weight * risks, nan=np.inf)
        if costs.min() >= staying - _LEAST_GAIN * abs(staying):
            break
        point = points[costs.argmin()]
    return dict(zip(given, point.tolist(), strict=True))
