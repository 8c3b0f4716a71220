"""A family of functions as a space to search: its points, their mutations and their objective."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import machine
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.functions.base import SetFunction, projected, table_of
from jaxdg._src.functions.changing import Changing, phases_of
from jaxdg._src.functions.table import second_differences
from jaxdg._src.theory.normalising import Multiple, is_parameter, normalised
from jaxdg._src.theory.search import Scored, in_columns, random_moves
from jaxdg._src.xla.jit import cached_jit

# A symmetric start, such as a graph with equal weights, has no gradient. So the first step also
# moves each parameter at random, by this share of itself: a third of a default step.
_TIE_BREAK = 0.01
_SIZE_OF_ZEROS = 0.1  # An array of zeros has no size of its own. Beside c = 1, this one is small.
_ROUNDING = 1e-12  # `Problem` allows a value this far under 0, beside c = 1.
_ROUNDING_IN_FLOAT32 = 2e-6  # As `find_violation` allows.
# The range of mutations' sizes, beside a parameter's own: from one step to a whole new start.
_MUTATIONS = 0.03, 3.0
# The most functions to evaluate together, and the most numbers in them: on CPU, what fits a cache.
_AT_ONCE_ON_CPU, _AT_ONCE_ELSEWHERE = (256, 1 << 18), (1 << 16, 1 << 24)


class Evaluation(NamedTuple):
    """What an objective says of one function."""

    objective: Array
    doubt: Any = 0.0  # How far the true objective may be from it.
    findings: Any = None  # Of the run that gave it, if one did.


# Takes a function with c = 1, a seed, and the data that the `Family` was given.
Measure = Callable[[SetFunction, Array, Any], Evaluation]


class Start(NamedTuple):
    """One walker's start, and what maps a point to a function from there.

    A point has each parameter array over its size at the start, so that one step suits them all.
    """

    phases: tuple[SetFunction, ...]  # The start itself, unless it changes.
    sizes: list[Array]
    violation: Array  # How far the start is from non-negative and submodular.

    def _parameters(self, phases: Any) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(phases) if is_parameter(leaf)]

    def point(self, phases: Any) -> Array:
        """Returns the point of some functions that have the start's form."""
        arrays = zip(self._parameters(phases), self.sizes, strict=True)
        return jnp.concatenate([jnp.ravel(x / size) for x, size in arrays])

    def at(self, point: Array) -> tuple[SetFunction, ...]:
        """Returns the functions at a point."""
        shapes = [x.shape for x in self._parameters(self.phases)]
        moved = (x * size for x, size in zip(split(point, shapes), self.sizes, strict=True))
        return jax.tree.map(lambda x: next(moved) if is_parameter(x) else x, self.phases)

    def is_invalid(self, phases: Any) -> Array:
        """Tells whether some functions are further from valid than the start's own rounding.

        If the start is truly invalid, they may be as much so.
        """
        most = jnp.maximum(self.violation, _ROUNDING_IN_FLOAT32)
        return _violation(phases) > jnp.clip(2 * self.violation, _ROUNDING, most)


def split(point: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    """Cuts the last axis of a point into arrays of these shapes."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    places = zip([0, *ends], ends, shapes, strict=False)
    return [
        point[..., begin:end].reshape(*point.shape[:-1], *shape) for begin, end, shape in places
    ]


def _violation(phases: tuple[SetFunction, ...]) -> Array:
    """Returns how far functions are from non-negative and submodular. Built-in ones stay both."""
    found = [jnp.zeros(())]
    for f in (f for f in phases if holds_code(f) and f.d <= MAX_ENUMERATED_ITEMS):
        table = jnp.asarray(table_of(f))
        excesses = [excess.max() for _, _, excess in second_differences(table, f.d)]
        found.append(jnp.array([-table.min(), *excesses]).max() / jnp.abs(table).max())
    return jnp.stack(found).max()


class Family:
    """The functions around some walkers' starts, under one measure.

    Args:
        starts: The stack of each walker's phases.
        changing: A function with the schedule by which the phases take turns, or None.
        measure: The objective.
        data: What the measure reads, apart from its code.
        columns: How many points of each walker one compiled call evaluates.

    Attributes:
        first: float[walkers, size], the starts' points.
        findings: Those of the runs that were scored last, if the measure simulates.
    """

    def __init__(
        self, starts: Any, changing: Changing | None, measure: Measure, data: Any, columns: int
    ) -> None:
        self._changing, self._measure, self._data, self._columns = changing, measure, data, columns
        self.starts, first = cached_jit(jax.vmap(self._start))(starts, skip_optimisation=True)
        self.first = np.asarray(first)
        self.findings: Any = None
        self._shapes = [x.shape[1:] for x in jax.tree.leaves(starts) if is_parameter(x)]
        self._evaluate = cached_jit(self._evaluate_all)
        self._gradient = cached_jit(jax.vmap(self._evaluate_with_slope, (0, 0, None)))

    @property
    def has_invalid_start(self) -> np.ndarray:
        """Which walkers began with a function that is negative or not submodular."""
        return np.asarray(self.starts.violation) > _ROUNDING_IN_FLOAT32

    def function(self, phases: tuple[SetFunction, ...]) -> SetFunction:
        """Returns the function with c = 1 that some phases make."""
        if self._changing is None:
            return normalised(*phases)
        return normalised(self._changing._replace(functions=phases))

    def _settled(self, phases: tuple[SetFunction, ...]) -> tuple[Any, SetFunction]:
        """Returns valid phases near these, and their function with c = 1.

        The phases are scaled too where their parameters allow, so that steps keep their size.
        """
        scaled = phases_of(f := self.function(phases := tuple(map(projected, phases))))
        return phases if any(isinstance(x, Multiple) for x in scaled) else scaled, f

    def _start(self, phases: tuple[SetFunction, ...]) -> tuple[Start, Array]:
        phases, _ = self._settled(as_arrays(phases))
        if not (parameters := [x for x in jax.tree.leaves(phases) if is_parameter(x)]):
            family = type(phases[0]).__name__
            raise ValueError(f"{family} has no parameters to move: tabulate it first")
        sizes = (jnp.sqrt(jnp.mean(x**2)) for x in parameters)
        start = Start(
            phases, [jnp.where(x > 0, x, _SIZE_OF_ZEROS) for x in sizes], _violation(phases)
        )
        return start, start.point(phases)

    def _scored(self, start: Start, phases: Any, evaluation: Evaluation) -> Scored:
        """Returns the scored point of some phases. Invalid ones must not be chosen."""
        score, is_invalid = evaluation.objective - evaluation.doubt, start.is_invalid(phases)
        score = jnp.where(jnp.isfinite(score) & ~is_invalid, score, -jnp.inf)
        return Scored(start.point(phases), evaluation.objective, score)  # type: ignore[arg-type]

    def _evaluate_with_slope(self, start: Start, point: Array, data: Any) -> tuple[Any, ...]:
        def objective(point: Array) -> tuple[Array, Evaluation]:
            evaluation = self._measure(self.function(start.at(point)), jnp.array(0), data)
            return evaluation.objective, evaluation

        phases, _ = self._settled(start.at(point))
        slope, evaluation = jax.grad(objective, has_aux=True)(start.point(phases))
        return self._scored(start, phases, evaluation), slope

    def _evaluate_all(self, starts: Start, points: Array, seeds: Array, data: Any) -> Any:
        def one(start: Start, column: tuple[Array, Array]) -> tuple[Scored, Any]:
            point, seed = column
            phases, f = self._settled(start.at(point))
            evaluation = self._measure(f, seed, data)
            return self._scored(start, phases, evaluation), evaluation.findings

        is_cpu = machine.default_platform() == "cpu"
        functions, numbers = _AT_ONCE_ON_CPU if is_cpu else _AT_ONCE_ELSEWHERE
        at_once = min(functions, numbers // numbers_in(starts.phases))

        def of_walker(walker: tuple[Start, Array]) -> Any:
            start, own = walker
            return _in_batches(functools.partial(one, start), (own, seeds), len(seeds), at_once)

        return _in_batches(of_walker, (starts, points), len(points), at_once // len(seeds))

    def gradient(self, points: np.ndarray) -> tuple[Scored, np.ndarray]:
        """Evaluates one point of each walker, and returns their slopes too."""
        return jax.device_get(self._gradient(self.starts, points, self._data))

    def evaluate(self, points: np.ndarray, seeds: np.ndarray) -> Scored:
        """Evaluates points [walkers, m, size], each column with its own seed."""

        def compiled(points: np.ndarray, seeds: np.ndarray) -> Any:
            return self._evaluate(self.starts, points, seeds, self._data)

        scored, self.findings = in_columns(compiled, self._columns, points, seeds)
        return scored

    def unravel(self, point: Array) -> list[Array]:
        """Returns a point as a list of its parameter arrays."""
        return split(point, self._shapes)

    def tie_break(self, random: np.random.Generator) -> np.ndarray:
        """Returns a small random move. Zeros stay, unless a whole array has nothing else."""
        arrays = split(self.first, [(np.prod(shape, dtype=int),) for shape in self._shapes])
        sizes = np.hstack([np.where(x.any(axis=1, keepdims=True), x, 1) for x in arrays])
        return _TIE_BREAK * random.normal(size=sizes.shape) * sizes


def _in_batches(work: Callable[[Any], Any], rows: Any, count: int, most: int) -> Any:
    """Maps work over so many rows, in equal batches, as a remainder would be compiled again."""
    size = max(k for k in range(1, max(1, min(count, most)) + 1) if count % k == 0)
    return jax.lax.map(work, rows, batch_size=size if size > 1 else None)


def numbers_in(phases: tuple[SetFunction, ...]) -> int:
    """Returns about how many numbers it takes to find the c and the optimum of some functions."""
    return sum(
        1 << f.d if f.d <= MAX_ENUMERATED_ITEMS else f.d * f.numbers_touched() for f in phases
    )


def mutate(random: np.random.Generator, points: np.ndarray) -> np.ndarray:
    """Moves some parameters of each point [..., size], and sets some to 0.

    Each mutation draws its own size and shares. Many worst cases are sparse, such as a cut with
    three arcs, and no slope leads to them from a dense start.
    """
    shares = random.random((2, *points.shape[:-1], 1))
    is_moved, is_kept = random.random((2, *points.shape)) < shares
    return is_kept * (points + is_moved * random_moves(random, points.shape, *_MUTATIONS))
