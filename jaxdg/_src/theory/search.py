"""The search that `probe` and `tune` share: climbs with optax, and random mutations between them.

Several independent searches, or walkers, run side by side. Each has a current point, its climber,
which follows the slope, and the best point met so far.

A slope cannot see past a jump or a local maximum, so that best point is also mutated, and the
climber starts again from it. Where the objective has no gradient, the slope comes from pairs of
opposite perturbations. Where it is simulated, all that is compared shares its random numbers.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxdg._src.base import waiting
from jaxdg._src.xla.jit import cached_jit

# Adam's memory of a gradient's size. The first ones, beside a tie, are vast, and the usual 0.999
# would remember them for the whole search, and so all but stop it.
_DECAY_OF_SQUARES = 0.9
_LAST_WIDTH = 0.3  # Perturbations end at this share of their first width, which sharpens a jump.
_FIRST_FRESH_SEED = 1 << 40  # More runs than any search could make.
_LONG_SEARCH = 600.0  # Seconds.
_STEPS_TO_TELL_THE_PACE = 1  # The first one compiles.


class Scored(NamedTuple):
    """Some points, with their objective. Every field has the same leading axes.

    Attributes:
        point: float[..., size], once it is moved back among the valid points.
        objective: float[...].
        score: float[...], by which points are ranked: the objective, less any doubt of it. It is
            -inf for a point that must not be chosen.
    """

    point: np.ndarray
    objective: np.ndarray
    score: np.ndarray


class SearchSpace(NamedTuple):
    """What is searched.

    Attributes:
        evaluate: Evaluates points [walkers, m, size], each column with its seed from int[m].
        mutate: Draws a random change of each of some points [walkers, m, size].
        gradient: Evaluates points [walkers, size] and gives their slopes, or is None if it cannot.
        unravel: Gives a point the form that the optimiser sees.
    """

    evaluate: Callable[[np.ndarray, np.ndarray], Scored]
    mutate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    gradient: Callable[[np.ndarray], tuple[Scored, np.ndarray]] | None = None
    unravel: Callable[[Any], Any] = lambda point: point


class Effort(NamedTuple):
    """How much each walker does.

    Attributes:
        steps: Of its climber, in all.
        climbs: The parts into which restarts cut those steps.
        mutants: How many mutations challenge the best point, each time that some do.
        period: The steps from one such selection to the next.
        pairs, width: The perturbations that give a slope, and their first standard deviation.
        seeds: The runs that each point first gets in a selection, or 0 if the objective is exact.
    """

    steps: int
    climbs: int = 1
    mutants: int = 0
    period: int = 1
    pairs: int = 0
    width: float = 0.0
    seeds: int = 0

    @property
    def a_climb(self) -> int:
        """The steps of one climb."""
        return -(-self.steps // self.climbs)


class Found(NamedTuple):
    """What a search ends with. Each field has a row for each walker.

    Attributes:
        first, best: The first point, and the best that was met.
        history: float[walkers, steps + 1], the objective at the start and after each step. It is
            the climber's if that is all there is, and otherwise that of the best point.
        has_lost_slope: Whether some step's slope was NaN or infinite.
        has_strayed: Whether the climber met a point that has an objective, but must not be chosen.
    """

    first: Scored
    best: Scored
    history: np.ndarray
    has_lost_slope: np.ndarray
    has_strayed: np.ndarray


def adam(rate: float, effort: Effort) -> optax.GradientTransformation:
    """Returns Adam, with a rate that falls to 0 along a cosine in each climb."""
    one_climb = optax.cosine_decay_schedule(rate, effort.a_climb)
    return optax.adam(lambda step: one_climb(step % effort.a_climb), b2=_DECAY_OF_SQUARES)


def search(
    space: SearchSpace,
    points: np.ndarray,
    optimizer: optax.GradientTransformation,
    effort: Effort,
    random: np.random.Generator,
    first_move: Any = 0,
) -> Found:
    """Maximises a space's score from points [walkers, size]. `first_move` adds to step one."""
    evaluator, ascent = _Evaluator(space, effort, random), _Ascent(optimizer, space.unravel, points)
    history, (has_lost_slope, has_strayed) = [], np.zeros((2, len(points)), bool)
    with waiting.announced("Searching") as work:
        for step in range(effort.steps + 1):
            if step == _STEPS_TO_TELL_THE_PACE:
                began = time.perf_counter()
            elif (timed := step - _STEPS_TO_TELL_THE_PACE) > 0:
                left = (time.perf_counter() - began) / timed * (effort.steps - step)
                work.foresee(left, "fewer steps, or a shorter horizon, are quicker", _LONG_SEARCH)
            climber, slope = evaluator.slope(points, step)
            if step == 0:
                first = best = climber
            elif not effort.seeds:
                best = _best_of(_side_by_side(best, climber))
            if effort.mutants and (step % effort.period == 0 or step == effort.steps):
                best = evaluator.selection(best, climber)
            history.append((best if effort.mutants and step else climber).objective)
            has_lost_slope |= ~np.isfinite(slope).all(axis=1)
            has_strayed |= np.isfinite(climber.objective) & np.isinf(climber.score)
            points = ascent.moved(climber.point, np.where(np.isfinite(slope), slope, 0))
            points = points + first_move if step == 0 else points
            points = (
                best.point if (step + 1) % effort.a_climb == 0 and effort.climbs > 1 else points
            )
    return Found(first, best, np.transpose(history), has_lost_slope, has_strayed)


def _side_by_side(*each: Scored) -> Scored:
    """Turns some scored points [walkers, ...] into the columns of one [walkers, m, ...]."""
    return Scored(*(np.stack(fields, axis=1) for fields in zip(*each, strict=True)))


def _columns(scored: Scored, columns: np.ndarray) -> Scored:
    """Returns each walker's own columns, which int[walkers, m] gives."""
    return Scored(*(x[np.arange(len(columns))[:, None], columns] for x in scored))


def _best_of(scored: Scored) -> Scored:
    """Returns each walker's best column. A tie goes to the first."""
    return Scored(*(x[np.arange(len(x)), scored.score.argmax(axis=1)] for x in scored))


class _Ascent:
    """An optimiser's state for each walker."""

    def __init__(self, optimizer: Any, unravel: Callable[[Any], Any], points: np.ndarray) -> None:
        def begin(point: Any) -> Any:
            return optimizer.init(unravel(point))

        def step(state: Any, point: Any, slope: Any) -> tuple[Any, Any]:
            updates, state = optimizer.update(unravel(-slope), state, unravel(point))
            return state, point + ravel_pytree(updates)[0]

        self._state = cached_jit(jax.vmap(begin))(points, skip_optimisation=True)
        self._step = cached_jit(jax.vmap(step))

    def moved(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Returns the points after one step up their slopes."""
        self._state, moved = self._step(self._state, points, slopes, skip_optimisation=True)
        return np.asarray(moved)


class _Evaluator:
    """Estimates slopes and selects among points. Each estimate and selection has new seeds."""

    def __init__(self, space: SearchSpace, effort: Effort, random: np.random.Generator) -> None:
        self.space, self.effort, self.random = space, effort, random
        self._seeds = itertools.count()

    def _new_seeds(self, count: int) -> np.ndarray:
        return np.fromiter(self._seeds, np.int64, count)

    def slope(self, points: np.ndarray, step: int) -> tuple[Scored, np.ndarray]:
        """Returns the climbers, scored, and their slopes. A simulated one has had only one run."""
        if self.space.gradient is not None:
            return self.space.gradient(points)
        pairs, (walkers, size) = self.effort.pairs, points.shape
        width = self.effort.width * _LAST_WIDTH ** (step / self.effort.steps)
        moves = width * self.random.normal(size=(walkers, pairs, size))
        tried = points[:, None] + np.concatenate([np.zeros((walkers, 1, size)), moves, -moves], 1)
        own, seeds = self._new_seeds(1), self._new_seeds(pairs)
        scored = self.space.evaluate(tried, np.concatenate([own, seeds, seeds]))
        _, up, down = np.split(scored.objective, [len(own), len(own) + pairs], axis=1)
        with np.errstate(invalid="ignore"):  # A pair in which either has no value tells nothing.
            rises = np.where(np.isfinite(up - down), up - down, 0)
        slope = np.einsum("wp,wps->ws", rises, moves) / (2 * pairs * width**2)
        unperturbed = Scored(*(x[:, 0] for x in scored))
        return unperturbed, slope

    def selection(self, best: Scored, climber: Scored) -> Scored:
        """Returns the winner among the best point so far, its mutations, and the climber."""
        copies = np.repeat(best.point[:, None], self.effort.mutants, axis=1)
        mutants = self.space.mutate(self.random, copies)
        if self.effort.seeds:
            return self._by_halving(_side_by_side(best, climber).point, mutants)
        scored = self.space.evaluate(mutants, np.zeros(self.effort.mutants, np.int64))
        return _best_of(_side_by_side(best, _best_of(scored)))

    def _by_halving(self, incumbents: np.ndarray, mutants: np.ndarray) -> Scored:
        """Successive halving: each stage has twice the seeds, and the better half of the mutants.

        The incumbents stay to the end, so that a few unlucky seeds cannot lose all that was won.
        """
        points, seeds, count = np.concatenate([incumbents, mutants], axis=1), self.effort.seeds, 0
        starts, held = incumbents.shape[:2]
        kept = np.tile(np.arange(held), (starts, 1))
        sums = Scored(points, *np.zeros((2, *points.shape[:2])))
        while True:
            stage, count = runs_of(self.space, sums.point, self._new_seeds(seeds)), count + seeds
            sums = Scored(
                stage.point[:, :, 0],
                sums.objective + stage.objective.sum(axis=2),
                sums.score + stage.score.sum(axis=2),
            )
            ranked = np.argsort(-sums.score[:, held:], axis=1) + held
            if ranked.shape[1] <= held:
                point, objective, score = _best_of(sums)
                return Scored(point, objective / count, score / count)
            sums = _columns(sums, np.hstack([kept, ranked[:, : ranked.shape[1] // 2]]))
            seeds *= 2


def runs_of(space: SearchSpace, points: np.ndarray, seeds: np.ndarray) -> Scored:
    """Evaluates points [walkers, m, size] on each of some seeds, as [walkers, m, seeds, ...]."""
    walkers, count, _ = points.shape
    scored = space.evaluate(np.repeat(points, len(seeds), axis=1), np.tile(seeds, count))
    return Scored(*(x.reshape(walkers, count, len(seeds), *x.shape[2:]) for x in scored))


def random_moves(random: np.random.Generator, shape: Any, least: float, most: float) -> np.ndarray:
    """Returns normal moves [..., size], each with its own scale, log-uniform in a range."""
    scales = np.exp(random.uniform(np.log(least), np.log(most), (*shape[:-1], 1)))
    return scales * random.normal(size=shape)


def fresh_seeds(count: int) -> np.ndarray:
    """Returns seeds that no search uses, as those count up from 0."""
    return _FIRST_FRESH_SEED + np.arange(count)


def in_columns(compiled: Callable[..., Any], width: int, points: np.ndarray, seeds: Any) -> Any:
    """Calls compiled code on so many columns of points and seeds at a time, and joins its results.

    All calls then share one program.
    """
    count = len(seeds)
    parts = (np.minimum(np.arange(k, k + width), count - 1) for k in range(0, count, width))
    found = [jax.device_get(compiled(points[:, part], seeds[part])) for part in parts]
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1)[:, :count], *found)
