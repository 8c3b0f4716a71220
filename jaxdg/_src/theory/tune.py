"""Tunes a policy's parameters, by prediction or by simulation, and confirms them on fresh seeds."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import checks, pytree, waiting
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.statistics import mean_and_error
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.engines.one_run import Findings
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory import simulated
from jaxdg._src.theory.predict import predict_with_risk
from jaxdg._src.theory.rare import estimate
from jaxdg._src.theory.search import (
    Effort,
    Scored,
    SearchSpace,
    adam,
    fresh_seeds,
    in_columns,
    random_moves,
    runs_of,
    search,
)
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

# The predicted risk is a rough figure, so the search counts it this many times. The later weights
# are tried if the simulation finds more risk than that allowed for.
_RISK_WEIGHTS = (5, 100, 2000)
_LARGEST_ERROR = 0.1  # A simulated regret with a greater relative error confirms nothing.
# No search is repeated, nor a warning given, for so small a share of the regret.
_MINOR_RISK = 0.05
# A point is the logarithms of the factors on the parameters. A step changes one by up to a third,
# and a mutation by anything from 1% to about 20-fold.
_RATE, _MUTATIONS = 0.3, (0.01, 3.0)
# A predicted risk is dear, so a search tries only about 200 points. A policy has few parameters.
_PREDICTING = Effort(steps=24, climbs=3, mutants=6, pairs=1, width=0.03)
# With the point itself, the pairs fill a batch. The first stage of halving has 1/64 of the seeds.
_SIMULATING = Effort(steps=24, climbs=2, mutants=16, period=6, pairs=15, width=0.3)
_COLUMNS, _FIRST_STAGE_DIVISOR = 32, 64
# A search on few seeds overshoots, toward losses that are rare. So new seeds choose how far to go.
_SHARES_OF_THE_WAY = 1, 2 / 3, 1 / 3
_SURE = 2  # Standard errors by which fresh seeds must favour the tuned policy.
_UNSEEN_RUNS = 3  # An outcome that none of n runs met has a chance under 3/n, at 95% confidence.


class _TuningFields(NamedTuple):
    policy: Any
    before: float
    after: float
    risk: float


class Tuning(_TuningFields):
    """The best parameters found. It unpacks as its first four attributes.

    Attributes:
        policy: The policy with them.
        before: The expected regret of the policy as it was given, by simulation on fresh seeds.
        after: The same for the tuned one, which is never higher.
        risk: The part of `after` that is lost to wrong commits. Where the simulation cannot count
            the rare ones, a rough figure for them is added to all three. It is NaN for a policy
            that has no prediction.
        se: The standard error of `after`.

    Example:
        >>> dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e12).policy.scale < 0.3
        True
    """

    se: float = math.nan

    def __repr__(self) -> str:
        return f"{super().__repr__().removesuffix(')')}, se={self.se})"


def tune(
    problem: Problem,
    policy: Policy,
    horizon: Any,
    parameters: str | Sequence[str] | None = None,
    *,
    seeds: int = 256,
    seed: int = 0,
) -> Tuning:
    """Lowers a policy's expected regret on one problem, by multiplying its parameters.

    Where `predict` applies, the search rests on it. That alone would send any confidence width to
    0, so it also counts five times an estimate of the loss to wrong commits. The result is then
    simulated as by `expected_regret`, and the search is made again with more caution if that finds
    a greater loss, up to three times in all. Where the simulation cannot count wrong commits, or
    meets far fewer than were predicted, the rough estimate is added to the result.

    Anywhere else the search simulates, with the same random numbers for all parameters, and takes
    about 3,500 runs. A search on few seeds overshoots, so new seeds choose how far to follow it.
    It keeps the given policy unless others again favour the tuned one by two standard errors. For
    a policy that commits, or your own, it warns of what unmet wrong commits could add.

    Args:
        problem: Any problem.
        policy: Any policy. For `Anytime`, the parameters are those of the policy inside.
        horizon: The number of rounds T.
        parameters: The float attributes to move. The default is all but `delta`, which stays in
            (0, 1] if it is named. Each keeps its sign, and 0 stays 0.
        seeds: The fresh runs that confirm the result. Those that choose between parameters grow in
            proportion.
        seed: Seeds the search, and its runs.

    Returns:
        A `Tuning`: `policy`, `before`, `after`, `risk` and `se`.

    Warns:
        UserWarning: If the simulation cannot count the tuned policy's rare wrong commits, if the
            search cannot see those that the simulation meets, or if fresh seeds confirm no gain.

    Example:
        >>> found = dg.tune(dg.Problem(dg.Modular([1.0])), dg.DGETC(), 1e12)
        >>> found.after < found.before / 10
        True
    """
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    horizon, seed = checks.horizon(horizon), checks.seed(seed)
    seeds = checks.count("seeds", seeds, 2, MAX_SEEDS)
    with jax.enable_x64(True), waiting.announced("Tuning"):
        cell, given = resolve(problem, policy, horizon), _chosen(policy, parameters)
        tuner = _by_prediction if simulated.has_prediction(cell) else _by_simulation
        first, best = tuner(cell, given, seeds, seed)
    found = Tuning(_with(policy, best.values), first.regret, best.regret, best.risk)
    found.se = best.se
    return found


def _chosen(policy: Policy, parameters: str | Sequence[str] | None) -> dict[str, float]:
    """Returns the parameters to move, with their values."""
    if isinstance(policy, Anytime):
        return _chosen(policy.policy, parameters)
    floats = {k: v for k, v in pytree.parameters(policy).items() if isinstance(v, float)}
    names = [parameters] if isinstance(parameters, str) else parameters
    names = [k for k in floats if k != "delta"] if names is None else list(names)
    if not (names and floats):
        advice = "name one" if floats else "only attributes such as 1.0 can move, and not 1"
        raise ValueError(f"{policy.name} has no float parameter to tune: {advice}")
    return {k: floats[checks.one_of("float parameter", k, floats)] for k in names}


def _with(policy: Policy, values: dict[str, Any]) -> Policy:
    """Returns a policy with other values for the parameters that `_chosen` gave."""
    if isinstance(policy, Anytime):
        return policy._replace(policy=_with(policy.policy, values))
    return policy._replace(**values)


class _Trial(NamedTuple):
    """Some parameters, and what simulating them on fresh seeds showed."""

    values: dict[str, float]
    regret: float
    se: float
    risk: float = math.nan
    predicted_risk: float = math.nan
    uncounted: Sequence[str] = ()


class _Parameters:
    """Maps between the parameters' values and points, which are 0 at the given values."""

    def __init__(self, given: dict[str, float]) -> None:
        self.names, self._given = list(given), np.array(list(given.values()))
        self._most = np.array(
            [-np.log(x) if k == "delta" and 0 < x <= 1 else np.inf for k, x in given.items()]
        )

    def space(self, costs: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> SearchSpace:
        """Returns one walker's space, given the costs of values [m, parameters] on m seeds."""

        def evaluate(points: np.ndarray, seeds: np.ndarray) -> Scored:
            (points,) = np.minimum(points, self._most)
            gains = -costs(self._given * np.exp(points), seeds)
            return Scored(
                points[None], gains[None], np.where(np.isfinite(gains), gains, -np.inf)[None]
            )

        return SearchSpace(evaluate, _mutate)

    def best(self, space: SearchSpace, effort: Effort, seed: int) -> np.ndarray:
        """Searches from the given values, and returns the best point."""
        start, random = np.zeros((1, len(self.names))), np.random.default_rng(seed)
        (point,) = search(space, start, adam(_RATE, effort), effort, random).best.point
        return point

    def values(self, point: np.ndarray) -> dict[str, float]:
        """Returns the parameters at a point."""
        values = self._given * np.exp(point)
        values = np.where(point >= self._most, 1.0, values)  # Rounding must not carry δ past 1.
        return dict(zip(self.names, values.tolist(), strict=True))


def _mutate(random: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Moves each point [..., parameters] in a random direction, by a distance of any scale."""
    return points + random_moves(random, points.shape, *_MUTATIONS)


def _by_simulation(cell: Cell, given: dict[str, float], seeds: int, seed: int) -> list[_Trial]:
    """Returns the trials of the given parameters and of the best, for a cell with no prediction."""
    parameters, findings = _Parameters(given), list[Findings]()

    @cached_jit
    def runs(values: Array, numbers: Array, instance: Any, root: Stream) -> Any:
        def one(own: Array, number: Array) -> Any:
            moved = _with(cell.policy, dict(zip(given, own, strict=True)))
            regret, _, found = simulated.one_run(
                root.child(number), cell._replace(policy=moved, instance=instance)
            )
            return regret, found

        return jax.vmap(lambda row: jax.vmap(one)(row, numbers))(values)

    def regrets(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        def compiled(values: np.ndarray, numbers: np.ndarray) -> Any:
            return runs(values, numbers, cell.instance, Stream.from_seed(seed))

        (found,), last = in_columns(compiled, _COLUMNS, values[None], numbers)
        simulated.refuse_forbidden_sets(last, cell.instance.constraint, cell.policy.name)
        findings[:] = [last]
        return found

    space = parameters.space(regrets)
    effort = _SIMULATING._replace(seeds=max(2, seeds // _FIRST_STAGE_DIVISOR))
    for_choosing, for_reporting = np.split(fresh_seeds(2 * seeds), 2)
    points = np.outer(_SHARES_OF_THE_WAY, parameters.best(space, effort, seed))
    (losses,) = -runs_of(space, points[None], for_choosing).score
    with np.errstate(invalid="ignore"):
        at_most = losses.mean(axis=1) + _SURE * losses.std(axis=1) / np.sqrt(seeds)
    point = points[np.nan_to_num(at_most, nan=np.inf).argmin()]
    fresh = runs_of(space, np.array([[0 * point, point]]), for_reporting)
    simulated.warn_if_approximate(*findings)
    ((before, after),) = -fresh.objective
    if np.isnan(before).any():
        raise ValueError(simulated.BROKEN_RUNS)
    first, best = (
        _Trial(values, float(x.mean()), float(x.std(ddof=1) / np.sqrt(seeds)))
        for values, x in ((given, before), (parameters.values(point), after))
    )
    gain, error = mean_and_error(before - after)
    if not gain > _SURE * error:
        warnings.warn(
            f"{seeds:,} fresh seeds do not confirm that any parameters beat the given ones, so "
            "tune keeps those: more seeds may show a small gain",
            stacklevel=3,
        )
        return [first, first]
    may_commit = cell.facts.commits or cell.facts.rule or cell.facts.is_users
    unseen = _UNSEEN_RUNS / seeds * cell.horizon * float(cell.instance.optimum)
    if may_commit and unseen > _MINOR_RISK * abs(best.regret):
        warnings.warn(
            f"tune cannot see wrong commits that are too rare for {seeds:,} runs, and is drawn "
            f"toward them. They may add up to {unseen:.2g} to the regret of {best.regret:.3g}",
            stacklevel=3,
        )
    return [first, best]


def _by_prediction(cell: Cell, given: dict[str, float], seeds: int, seed: int) -> list[_Trial]:
    """Returns the trials of the given parameters and of the best, for a cell with a prediction."""
    cell, parameters = cell.proved(), _Parameters(given)
    predict = _predictor(cell, list(given))

    def trial(values: dict[str, float]) -> _Trial:
        moved = cell._replace(policy=cell.policy._replace(**values), rule_shape=None)
        found, uncounted = estimate(moved.proved(), seeds, seed)
        if found.se > _LARGEST_ERROR * abs(found.mean):
            uncounted.append(f"the simulated regret has a standard error of {found.se:.2g}")
        _, (predicted,) = predict(np.array([list(values.values())]))
        if predicted > _RISK_WEIGHTS[0] * found.wrong_commits + _MINOR_RISK * abs(found.mean):
            uncounted.append("the simulation found far less risk than was predicted")
        added = max(float(predicted) - found.wrong_commits, 0) if uncounted else 0.0
        regret, risk = found.mean + added, found.wrong_commits + added
        return _Trial(values, regret, found.se, risk, predicted, uncounted)

    def searched(risk_weight: float) -> dict[str, float]:
        def costs(values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
            regrets, risks = predict(values)
            return np.arcsinh(regrets + risk_weight * risks)  # The risk spans many powers of ten.

        return parameters.values(parameters.best(parameters.space(costs), _PREDICTING, seed))

    trials = [trial(given)]
    for risk_weight in _RISK_WEIGHTS:
        trials.append(last := trial(searched(risk_weight)))
        if last.risk <= max(risk_weight * last.predicted_risk, _MINOR_RISK * abs(last.regret)):
            break
    else:
        warnings.warn(
            "tune's search underestimated the regret from wrong commits. The regrets that it "
            "reports are simulated, but better parameters may exist",
            stacklevel=3,
        )
    if (best := min(trials, key=lambda trial: trial.regret)).uncounted:
        warnings.warn(
            f"tune cannot confirm the regret from wrong commits, so its risk of {best.risk:.2g} is "
            "only a rough figure: " + "; ".join(best.uncounted),
            stacklevel=3,
        )
    return [trials[0], best]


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
