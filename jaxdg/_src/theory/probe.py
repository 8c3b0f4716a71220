"""Moves a family's parameters by gradient, toward a policy's worst case or any other objective."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import rounding_error
from jaxdg._src.base.stacks import stack, unstack
from jaxdg._src.base.users_code import holds_code, without_digests
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.problems.submodularity import find_violation
from jaxdg._src.theory.climb import Climb, climb
from jaxdg._src.theory.hardness import Hardness, from_gap, gap, hardness
from jaxdg._src.theory.normalising import Multiple, in_own_parameters, without_factor
from jaxdg._src.theory.objectives import (
    Objective,
    RegretObjective,
    hardness_objective,
    has_path,
    path_gains,
)
from jaxdg._src.xla.jit import cached_jit

_FIRST_RATE = 0.03  # Over 200 steps of a cosine decay, a parameter can move three times its size.
# Adam's memory of a gradient's size. The first ones, beside a tie, are vast, and the usual 0.999
# would remember them for the whole search, and so all but stop it.
_DECAY_OF_SQUARES = 0.9
_LEAST_GAIN = 1e-6  # An objective that rose by a smaller share of itself went nowhere.


@dataclasses.dataclass(frozen=True)
class Probe:
    """What a probe found, in the order of its n starts.

    Attributes:
        functions: The best function met from each start, with c = 1. It is in the start's family,
            or is `factor` times a `function` of it, if the parameters cannot express that scale.
        hardness: The paper's hardness of each, with a leading axis of length n. Past 24 items it
            is a lower bound unless the family has a closed form, as its `method` says.
        objective: float[n], their objective.
        history: float[n, steps + 1], the objective at the start and after each step.
        path_hardness: float[n, d], the exact hardness at the mean gains along DG-ETC's path. It is
            NaN past 24 items for a family with no exact means.
        starts: The starts with c = 1 too, to compare with.

    Example:
        >>> dg.probe(dg.Modular([1.0, 3.0]), "easier").best.weights.round(2).tolist()
        [0.5, 0.5]
    """

    functions: list[SetFunction]
    hardness: Hardness
    objective: np.ndarray
    history: np.ndarray
    path_hardness: Any = None
    starts: list[SetFunction] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> SetFunction:
        """The function with the highest objective."""
        return self.functions[int(np.argmax(self.objective))]


def probe(
    starts: SetFunction | Sequence[SetFunction],
    objective: str | Objective = "harder",
    *,
    steps: int = 200,
    temperature: float = 0.003,
    optimizer: optax.GradientTransformation | None = None,
) -> Probe:
    """Maximises an objective over a family's parameters, from many starts at once under `vmap`.

    After each step the parameters are moved back into the family by its `project`. The objective
    only ever sees the function scaled to c = 1, so shrinking it wins nothing. That c is the
    maximum, or past 24 items the upper bound. The first step also breaks ties, by a small seeded
    move. To move a rule's parameters instead, use `tune`.

    Args:
        starts: One function, or several of the same family and shape.
        objective: "harder" raises the mean log of the items' smooth hardness, and "easier" lowers
            the log of their total. Both count the paper's hardness and the hardness along DG-ETC's
            path equally, and past 24 items only the latter, unless the former has a closed form.
            Or give a `regret_objective`, or any differentiable map from a function to a number.
        steps: The number of gradient steps.
        temperature: The smoothing that "harder" and "easier" use. Past 24 items it is multiplied
            by 8/d, as the gains shrink.
        optimizer: Any optax optimiser. Its steps are taken relative to the size of each parameter
            array. The default is Adam, with a rate that decays from 0.03, or past 24 items from
            d/24 times that.

    Returns:
        A `Probe`: `functions`, `best`, `starts`, `hardness`, `path_hardness`, `objective` and
        `history`.

    Warns:
        UserWarning: If a start was not improved, or if steps left the submodular and non-negative
            functions, as they can in a family with no `project`.

    Example:
        >>> starts = dg.random_functions("directed-cut", d=4, count=8)
        >>> hard, easy = dg.probe(starts, "harder"), dg.probe(starts, "easier")
        >>> bool((hard.hardness.total > 100 * easy.hardness.total).all())
        True
    """
    starts = [starts] if isinstance(starts, SetFunction) else list(starts)
    checks.count("the number of starts", len(starts))
    for start in starts:
        checks.instance_of("each start", start, SetFunction, "jaxdg.Cut(adjacency)")
    steps = checks.count("steps", steps)
    score = objective if callable(objective) else hardness_objective(objective, temperature)
    optimizer = optimizer or _default_optimizer(starts[0].d, steps)
    # Users' code stays a constant, as showing a rule smooth in τ may need its numbers and horizon.
    is_data = isinstance(score, RegretObjective) and not holds_code((score.policy, score.noise))

    def search(start: SetFunction, number: Array, as_data: RegretObjective | None) -> _Search:
        key = jax.random.fold_in(jax.random.key(0), number)
        climbed = climb(start, key, as_data or score, optimizer, steps)
        return _described(climbed, objective == "harder")

    known: dict[Any, Any] = {}
    stacked = stack([with_code_digest(without_factor(f), known=known) for f in starts])
    with jax.enable_x64(True), waiting.announced("Probing"):
        arguments = stacked, np.arange(len(starts)), score if is_data else None
        found = jax.device_get(cached_jit(jax.vmap(search, (0, 0, None)))(*arguments))
    if not (is_finite := np.isfinite(found.climb.objective)).all():
        raise ValueError(
            f"the objective is never finite from start {np.argmin(is_finite)}; "
            "a constant function, for one, cannot be normalised"
        )
    pair = found.unwrapped if found.can_unwrap.all() else (found.climb.start, found.climb.best)
    before, after = (_labelled(functions, starts) for functions in pair)
    _warn_if_invalid(found.climb, after)
    _warn_if_unmoved(found)
    return Probe(
        functions=after,
        hardness=found.hardness,
        objective=found.climb.objective,
        history=found.climb.history,
        path_hardness=found.path_hardness,
        starts=before,
    )


def _default_optimizer(d: int, steps: int) -> optax.GradientTransformation:
    # In a large instance, a leaf's one weight must outgrow the typical one about d / 24 times.
    rate = _FIRST_RATE * max(1, d / MAX_ENUMERATED_ITEMS)
    return optax.adam(optax.cosine_decay_schedule(rate, steps), b2=_DECAY_OF_SQUARES)


class _Search(NamedTuple):
    """One climb, and the facts about its result."""

    climb: Climb
    hardness: Hardness
    path_hardness: Array
    was_hardest: Array  # Whether it was to get harder, and every item tied from the start.
    unwrapped: Any  # Its start and its best, in the family's own parameters,
    can_unwrap: Array  # if they are multiples that those can express.


def _path_hardness(f: SetFunction) -> Array:
    if not has_path(f):
        return jnp.full(f.d, jnp.nan)
    return from_gap(gap(*path_gains(f), rounding_error(1.0)))


def _described(found: Climb, is_to_harder: bool) -> _Search:
    """Returns a climb with its result's hardness, and its functions unwrapped if they can be."""
    was_hardest = jnp.isinf(_path_hardness(found.start)).all() if is_to_harder else jnp.array(False)
    unwrapped, can_unwrap = None, jnp.array(False)
    if isinstance(found.start, Multiple) and isinstance(found.best, Multiple):
        start, is_start = in_own_parameters(found.start)
        best, is_best = in_own_parameters(found.best)
        unwrapped, can_unwrap = (start, best), is_start & is_best
    return _Search(
        found, hardness(found.best), _path_hardness(found.best), was_hardest, unwrapped, can_unwrap
    )


def _labelled(stacked: SetFunction, starts: list[SetFunction]) -> list[SetFunction]:
    """Splits a stack into functions, each with its start's labels."""
    pairs = zip(unstack(without_digests(stacked)), starts, strict=True)
    return [f.with_labels(start.labels) for f, start in pairs]


def _warn_if_invalid(climbs: Climb, functions: list[SetFunction]) -> None:
    family = type(without_factor(functions[0])).__name__
    advice = f"give {family} a project method that keeps it so"
    users = (k for k, f in enumerate(functions) if holds_code(f))
    if climbs.has_invalid_start.any():
        warnings.warn(
            f"probe began {_from(climbs.has_invalid_start)} with a function that has a negative "
            "value or is not submodular, and its result may be no better",
            stacklevel=3,
        )
    elif (k := next((k for k in users if find_violation(functions[k])), None)) is not None:
        warnings.warn(
            f"the function found from start {k} is not submodular: begin with one that is, and "
            + advice,
            stacklevel=3,
        )
    elif (has_left := climbs.has_left_family).any():
        warnings.warn(
            f"probe's steps {_from(has_left)} gave a function that is negative or not submodular. "
            f"It returns the best valid one that it met, which may be far from the best: {advice}",
            stacklevel=3,
        )


def _warn_if_unmoved(found: _Search) -> None:
    first, best = found.climb.history[:, 0], found.climb.objective
    is_unmoved = np.isfinite(first) & (best - first <= _LEAST_GAIN * np.abs(first))
    remarks: dict[str, Any] = {
        "the objective's gradient was NaN or infinite at some steps {}, and was taken as 0 there": (
            found.climb.has_lost_gradient
        ),
        "probe found no improvement {}: every item ties there already, so nothing is harder": (
            found.was_hardest
        ),
        "probe found no improvement {}. Such a start is a local maximum, or lies where the "
        "objective is flat": is_unmoved & ~found.was_hardest,
    }
    for remark, which in remarks.items():
        if which.any():
            warnings.warn(remark.format(_from(which)), stacklevel=3)


def _from(which: Any) -> str:
    """Names the starts that bool[n] marks, as in "from start 2 and 3 more"."""
    others = int(which.sum()) - 1
    return f"from start {which.argmax()}" + (f" and {others} more" if others > 0 else "")
