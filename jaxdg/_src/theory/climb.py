"""Gradient ascent from one start, inside a family of functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.functions.base import SetFunction, projected, table_of
from jaxdg._src.functions.table import second_differences
from jaxdg._src.theory.normalising import Multiple, is_parameter, normalised
from jaxdg._src.theory.objectives import Objective
from jaxdg._src.xla.control import select

# A symmetric start, such as a graph with equal weights, has no gradient. So the first step also
# moves each parameter at random, by this share of itself: a third of a default step.
_TIE_BREAK = 0.01
_SIZE_OF_ZEROS = 0.1  # An array of zeros has no size of its own. Beside c = 1, this one is small.
_ROUNDING = 1e-12  # `Problem` allows a value this far under 0, beside c = 1.
_ROUNDING_IN_FLOAT32 = 2e-6  # As `find_violation` allows.

Point = list[Array]  # The parameter arrays, each over its size at the start.


class Climb(NamedTuple):
    """What one search met. Its functions are normalised."""

    start: SetFunction
    best: SetFunction
    objective: Array
    history: Array
    has_left_family: Array  # Whether some step gave negative values, or broke submodularity.
    has_invalid_start: Array
    has_lost_gradient: Array  # Whether some step's gradient was NaN or infinite.


class _Space:
    """Maps between a family's functions and points, so that one step size suits every array."""

    def __init__(self, start: SetFunction) -> None:
        self.leaves, self.layout = jax.tree.flatten(start)
        self.free = [k for k, leaf in enumerate(self.leaves) if is_parameter(leaf)]
        if not self.free:
            raise ValueError(f"{type(start).__name__} has no parameters to move: tabulate it first")
        sizes = (jnp.sqrt(jnp.mean(self.leaves[k] ** 2)) for k in self.free)
        self.sizes = [jnp.where(size > 0, size, _SIZE_OF_ZEROS) for size in sizes]

    def function(self, point: Any) -> SetFunction:
        moved = {k: x * size for k, x, size in zip(self.free, point, self.sizes, strict=True)}
        return jax.tree.unflatten(self.layout, [moved.get(k, x) for k, x in enumerate(self.leaves)])

    def point(self, f: SetFunction) -> Point:
        leaves = jax.tree.leaves(f)
        return [leaves[k] / size for k, size in zip(self.free, self.sizes, strict=True)]


class _State(NamedTuple):
    point: Point
    optimizer: optax.OptState
    best_objective: Array
    best_point: Point


class _Step(NamedTuple):
    objective: Array
    is_invalid: Array
    is_gradient_lost: Array


def _back_in_family(f: SetFunction) -> SetFunction:
    """Projects, and rescales where the parameters allow, so that steps keep their size."""
    f = projected(f)
    scaled = normalised(f)
    return f if isinstance(scaled, Multiple) else scaled


def _violation(f: SetFunction) -> Array:
    """Returns how far f is from non-negative and submodular. Built-in families stay both."""
    if not holds_code(f) or f.d > MAX_ENUMERATED_ITEMS:
        return jnp.zeros(())
    table = jnp.asarray(table_of(f))
    excesses = [excess.max() for _, _, excess in second_differences(table, f.d)]
    return jnp.array([0.0, -table.min(), *excesses]).max() / jnp.abs(table).max()


def _tie_break(key: Array, point: Point) -> Point:
    """Returns a small random move. Zeros stay, unless a whole array has nothing else."""
    pairs = zip(point, optax.tree.random_like(key, point), strict=True)
    return [_TIE_BREAK * normal * jnp.where(x.any(), x, 1) for x, normal in pairs]


def climb(
    start: SetFunction,
    key: Array,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Climb:
    """Maximises the objective of the normalised function, and keeps the best valid one."""
    start = _back_in_family(as_arrays(start))
    space = _Space(start)
    first = space.point(start)
    tie_break = _tie_break(key, first)
    # The start shows its own rounding. If it is truly invalid, no step may be more so.
    own = _violation(start)
    allowed = jnp.clip(2 * own, _ROUNDING, jnp.maximum(own, _ROUNDING_IN_FLOAT32))

    def step(state: _State, is_first: Array) -> tuple[_State, _Step]:
        value, slope = jax.value_and_grad(lambda x: objective(normalised(space.function(x))))(
            state.point
        )
        is_invalid = _violation(space.function(state.point)) > allowed
        is_best = (value > state.best_objective) & jnp.isfinite(value) & ~is_invalid
        best = select(is_best, (value, state.point), (state.best_objective, state.best_point))
        is_lost = ~jnp.array([jnp.isfinite(x).all() for x in slope]).all()
        descent = [jnp.where(jnp.isfinite(x), -x, 0) for x in slope]
        updates, optimizer_state = optimizer.update(descent, state.optimizer, state.point)
        moved = optax.tree.add_scale(optax.apply_updates(state.point, updates), is_first, tie_break)
        point = space.point(_back_in_family(space.function(moved)))
        return _State(point, optimizer_state, *best), _Step(value, is_invalid, is_lost)

    state = _State(first, optimizer.init(first), jnp.asarray(-jnp.inf), first)
    met: _Step
    state, met = jax.lax.scan(step, state, jnp.arange(steps + 1) == 0)
    return Climb(
        start=normalised(start),
        best=normalised(space.function(state.best_point)),
        objective=state.best_objective,
        history=met.objective,
        has_left_family=met.is_invalid.any(),
        has_invalid_start=own > _ROUNDING_IN_FLOAT32,
        has_lost_gradient=met.is_gradient_lost.any(),
    )
