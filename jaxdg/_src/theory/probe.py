"""Moves a family's parameters toward a policy's worst case, or any other objective."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.precision import rounding_error
from jaxdg._src.base.stacks import rows_of, stack, unstack
from jaxdg._src.base.users_code import holds_code, without_digests
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.changing import SCHEDULE_KEYS, Changing, phases_of, schedule_of
from jaxdg._src.identity.fingerprint import arguments_of
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.problems.submodularity import find_violation
from jaxdg._src.theory.confirming import confirmed
from jaxdg._src.theory.family import Family, Start
from jaxdg._src.theory.hardness import Hardness, from_gap, gap, hardness
from jaxdg._src.theory.normalising import (
    Multiple,
    for_each_phase,
    in_own_parameters,
    without_factor,
)
from jaxdg._src.theory.objectives import (
    Objective,
    RegretObjective,
    hardness_objective,
    has_path,
    path_gains,
)
from jaxdg._src.theory.probe_plan import plan_for, searched
from jaxdg._src.theory.search import (
    Found,
)
from jaxdg._src.xla.jit import cached_jit

_LEAST_GAIN = 1e-6  # An objective that rose by a smaller share of itself went nowhere.


@dataclasses.dataclass(frozen=True)
class Probe:
    """What a probe found, in the order of its n starts.

    Attributes:
        functions: The best function met from each start, with c = 1. It is in the start's family,
            or is `factor` times a `function` of it, if the parameters cannot express that scale.
        hardness: The paper's hardness of each, with a leading axis of length n. Past 24 items it
            is a lower bound unless the family has a closed form, as its `method` says. It is None
            for functions that change.
        objective: float[n], their objective. A regret comes from runs on fresh seeds, unless it
            has a prediction that those do not refute.
        history: float[n, steps + 1], the objective at the start and after each step. For a regret
            it is that of the best function so far. If that is simulated, only the first and the
            last come from fresh seeds, and the others run high.
        path_hardness: float[n, d], the exact hardness at the mean gains along DG-ETC's path. It is
            NaN past 24 items for a family with no exact means, and None for functions that change.
        starts: The starts with c = 1 too, to compare with.
        se: float[n], the standard error of an objective that comes from runs. Otherwise it is 0.
        moved: The names of the arguments in which some result differs from its start.
        fixed: The names of the others. Only real numbers can move, so these always include a
            coverage function's `covers`, an influence function's `worlds`, and any schedule.

    Example:
        >>> dg.probe(dg.Modular([1.0, 3.0]), "easier").best.weights.round(2).tolist()
        [0.5, 0.5]
    """

    functions: list[SetFunction]
    hardness: Any
    objective: np.ndarray
    history: np.ndarray
    path_hardness: Any = None
    starts: list[SetFunction] = dataclasses.field(default_factory=list)
    se: Any = None
    moved: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()
    _regret: RegretObjective | None = dataclasses.field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        regret = self._regret  # A saved result must not need a user's classes to load.
        is_users = regret and holds_code((regret.policy, regret.noise, regret.constraint))
        return vars(self) | {"_regret": None if is_users else regret}

    @property
    def best(self) -> SetFunction:
        """The function with the highest objective."""
        return self.functions[int(np.argmax(self.objective))]


def regret_probed(found: Probe) -> RegretObjective | None:
    """Returns the regret that a probe has raised, or None if it had another objective."""
    return found._regret


def probe(
    starts: SetFunction | Sequence[SetFunction],
    objective: str | Objective = "harder",
    *,
    steps: int = 200,
    temperature: float = 0.003,
    optimizer: optax.GradientTransformation | None = None,
    seeds: int = 512,
    seed: int = 0,
) -> Probe:
    """Maximises an objective over a family's parameters, from many starts at once under `vmap`.

    After each step the parameters are moved back into the family by its `project`. The objective
    only ever sees the function scaled to c = 1, so shrinking all of it wins nothing. That c is the
    maximum, or past 24 items the upper bound. The first step also breaks ties, by a small seeded
    move. To move a policy's parameters instead, use `tune`.

    A regret has jumps and many local maxima, so the best function is also mutated at random, and
    climbed from again. Where the regret is predicted, the slope spreads out any jump in a p, and a
    function counts for less if noise could carry it over one. Where it is simulated, the slope
    comes from perturbations that share their random numbers, and a start takes about 20,000 runs.

    Args:
        starts: One function, or several of the same family and shape. For a regret they may be
            `Changing`, with one schedule. Their functions then move, and the schedule stays.
        objective: "harder" raises the mean log of the items' smooth hardness, and "easier" lowers
            the log of their total. Both count the paper's hardness and the hardness along DG-ETC's
            path equally, and past 24 items only the latter, unless the former has a closed form.
            Or give a `regret_objective`, or any differentiable map from a function to a number.
        steps: The number of gradient steps.
        temperature: The smoothing that "harder" and "easier" use. Past 24 items it is multiplied
            by 8/d, as the gains shrink.
        optimizer: An optax optimiser that needs only gradients. Its steps are taken relative to the
            size of each parameter array. The default is Adam, with a rate that decays from 0.03, or
            for a regret from 0.1. Past 24 items it is d/24 times that.
        seeds: The fresh runs that confirm a regret, or 8 times as many for a prediction on up to 24
            items. Those that choose between functions grow in proportion.
        seed: Seeds the search, and its runs.

    Returns:
        A `Probe`: `functions`, `best`, `starts`, `hardness`, `path_hardness`, `objective`, `se`,
        `history`, `moved` and `fixed`.

    Warns:
        UserWarning: If a start was not improved, or if steps left the submodular and non-negative
            functions, as they can in a family with no `project`. Also if runs refute a prediction,
            or if a phase or a forbidden set has let the optimum shrink beside c.

    Notes:
        **The search.** Mutations set many parameters to 0, as worst cases are often sparse. On a
        prediction, p's slope is taken between gains a fifth larger and smaller, and a function
        ranks lower if its gains are within two standard errors of a jump. A simulated regret, or a
        rule with only `stop`, gets 31 pairs of opposite perturbations. If fresh runs refute a
        prediction, their mean is reported. The first move is about 1% of each parameter.

        **Validity.** Weights are clipped at 0, ξ to [-1, 1], exponents to [0.1, 1] and a kernel's
        eigenvalues to be positive. A table gets the least multiple of |S|(d - |S|) that makes it
        submodular. Up to 24 items every step is checked, and only valid functions are kept. Beyond,
        the results are tested at random.

        **Scale.** "harder" gains nothing from an added constant. Your own family needs no `factor`
        if its `*` keeps the class, or if it has up to 24 items and scaling all its parameters
        scales f. Scaling comes after `project`, so a cap that `project` puts on a parameter does
        not last.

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
    steps, seeds = checks.count("steps", steps), checks.count("seeds", seeds, 2, MAX_SEEDS)
    score = objective if callable(objective) else hardness_objective(objective, temperature)
    regret = None
    if isinstance(score, RegretObjective):
        score = regret = score.by_position([f.labels for f in starts])
    changing, random = _schedule_of(starts, objective), np.random.default_rng(checks.seed(seed))
    if changing and regret:
        _require_every_phase(changing, regret.horizon)
    known: dict[Any, Any] = {}
    bare = [for_each_phase(without_factor, f) for f in starts]
    phases = [with_code_digest(phases_of(f), known=known) for f in bare]
    with jax.enable_x64(True), waiting.announced("Probing"):
        plan = plan_for(score, phases[0], changing, steps, seeds, seed)
        stacked = rows_of(stack(phases), np.repeat(np.arange(len(starts)), plan.walkers))
        family = Family(stacked, changing, plan.measure, plan.data, plan.columns)
        found = searched(family, plan, regret, optimizer, random)
        best_walkers = found.best.score.reshape(len(starts), -1).argmax(axis=1)
        walkers = plan.walkers * np.arange(len(starts)) + best_walkers
        found, errors = rows_of(found, walkers), np.zeros(len(starts))
        if not (is_finite := np.isfinite(found.best.score)).all():
            raise ValueError(
                f"the objective is never finite from start {np.argmin(is_finite)}; "
                "a constant function, for one, cannot be normalised"
            )
        describe = functools.partial(_described, family, objective == "harder")
        chosen_starts = rows_of(jax.device_get(family.starts), walkers)
        if regret is not None:
            is_predicted = not plan.effort.seeds
            found, errors = confirmed(
                found, family, chosen_starts, regret, is_predicted, seeds, seed
            )
        ends = jax.device_get(cached_jit(jax.vmap(describe))(chosen_starts, found.best.point))
    pair = ends.unwrapped if ends.can_unwrap.all() else ends.functions
    before, after = (_labelled(stacked, starts) for stacked in pair)
    _warn_if_invalid(family.has_invalid_start[walkers], found.has_strayed, after)
    _warn_if_unmoved(found, ends.was_hardest, errors)
    return Probe(
        functions=after,
        hardness=ends.hardness,
        objective=found.best.objective,
        history=found.history,
        path_hardness=ends.path_hardness,
        starts=before,
        se=errors,
        **_moved_and_fixed(before, after),
        _regret=regret,
    )


def _schedule_of(starts: list[SetFunction], objective: Any) -> Changing | None:
    """Returns a function with the schedule that all the starts share, or None if they are still."""
    if not (changing := [f for f in starts if isinstance(f, Changing)]):
        return None
    if not callable(objective):
        raise ValueError("a changing function has no one hardness: give a regret_objective")
    first, *others = (
        [np.ravel(getattr(f, key)).tolist() for key in SCHEDULE_KEYS] for f in changing
    )
    if len(changing) < len(starts) or any(schedule != first for schedule in others):
        raise ValueError(
            "all the starts must change by one schedule: probe each schedule by itself"
        )
    return changing[0]


def _require_every_phase(f: Changing, horizon: float) -> None:
    """Refuses a function that is never played, which could hold c up while the others shrink."""
    if not (rounds := np.asarray(schedule_of(f, horizon).rounds_of_each(0.0, horizon))).all():
        raise ValueError(
            f"function {rounds.argmin()} is never played in {horizon:g} rounds: leave it out"
        )


class _Ends(NamedTuple):
    """The two ends of one search, and the facts about its result."""

    functions: tuple[Any, Any]  # The phases of its start and of its best, with c = 1,
    unwrapped: tuple[Any, Any]  # and the same in the family's own parameters,
    can_unwrap: Array  # if those can express every multiple.
    hardness: Hardness | None
    path_hardness: Array | None
    was_hardest: Array  # Whether it was to get harder, and every item tied from the start.


def _path_hardness(f: SetFunction) -> Array:
    if not has_path(f):
        return jnp.full(f.d, jnp.nan)
    return from_gap(gap(*path_gains(f), rounding_error(1.0)))


def _described(family: Family, is_to_harder: bool, origin: Start, point: Array) -> _Ends:
    """Returns a search's start and result, unwrapped if they can be, with the result's hardness."""
    start, best = (family.function(phases) for phases in (origin.phases, origin.at(point)))
    checked = [jnp.array(True)]

    def unwrap(f: SetFunction) -> SetFunction:
        if isinstance(f, Multiple):
            f, is_same = in_own_parameters(f)
            checked.append(is_same)
        return f

    functions = phases_of(start), phases_of(best)
    unwrapped: Any = tuple(tuple(map(unwrap, phases)) for phases in functions)
    ends = _Ends(functions, unwrapped, jnp.stack(checked).all(), None, None, jnp.array(False))
    if isinstance(best, Changing):
        return ends
    was_hardest = jnp.isinf(_path_hardness(start)).all() if is_to_harder else ends.was_hardest
    return ends._replace(
        hardness=hardness(best), path_hardness=_path_hardness(best), was_hardest=was_hardest
    )


def _labelled(stacked: tuple[SetFunction, ...], starts: list[SetFunction]) -> list[SetFunction]:
    """Splits a stack of phases into functions, each with its start's labels and schedule."""
    functions = []
    for phases, start in zip(unstack(without_digests(stacked)), starts, strict=True):
        named = tuple(f.with_labels(start.labels) for f in phases)
        functions.append(
            start._replace(functions=named) if isinstance(start, Changing) else named[0]
        )
    return functions


def _moved_and_fixed(before: list[SetFunction], after: list[SetFunction]) -> dict[str, Any]:
    """Returns the names of the arguments that differ in some pair of functions, and the others."""
    moved: set[str] = set()
    for pair in zip(before, after, strict=True):
        old, new = (arguments_of(for_each_phase(without_factor, f)) for f in pair)
        moved |= {name for name in new if new[name] != old[name]}
    return {
        "moved": tuple(name for name in new if name in moved),
        "fixed": tuple(name for name in new if name not in moved and new[name] != "None"),
    }


def _warn_if_invalid(
    has_invalid_start: np.ndarray, has_left: np.ndarray, functions: list[SetFunction]
) -> None:
    family = type(without_factor(phases_of(functions[0])[0])).__name__
    advice = f"give {family} a project method that keeps it so"
    users = ((k, x) for k, f in enumerate(functions) for x in phases_of(f) if holds_code(x))
    if has_invalid_start.any():
        warnings.warn(
            f"probe began {_from(has_invalid_start)} with a function that has a negative "
            "value or is not submodular, and its result may be no better",
            stacklevel=3,
        )
    elif (k := next((k for k, f in users if find_violation(f)), None)) is not None:
        warnings.warn(
            f"the function found from start {k} is not submodular: begin with one that is, and "
            + advice,
            stacklevel=3,
        )
    elif has_left.any():
        warnings.warn(
            f"probe's steps {_from(has_left)} gave a function that is negative or not submodular. "
            f"It returns the best valid one that it met, which may be far from the best: {advice}",
            stacklevel=3,
        )


def _warn_if_unmoved(found: Found, was_hardest: np.ndarray, errors: np.ndarray) -> None:
    first, best = found.first.score, found.best.score
    is_unmoved = np.isfinite(first) & (best - first <= _LEAST_GAIN * np.abs(first) + errors)
    remarks: dict[str, Any] = {
        "the objective's gradient was NaN or infinite at some steps {}, and was taken as 0 there": (
            found.has_lost_slope
        ),
        "probe found no improvement {}: every item ties there already, so nothing is harder": (
            was_hardest
        ),
        "probe found no improvement {}. Such a start is a local maximum or lies where the "
        "objective is flat, or the search was too short": is_unmoved & ~was_hardest,
    }
    for remark, which in remarks.items():
        if which.any():
            warnings.warn(remark.format(_from(which)), stacklevel=3)


def _from(which: Any) -> str:
    """Names the starts that bool[n] marks, as in "from start 2 and 3 more"."""
    others = int(which.sum()) - 1
    return f"from start {which.argmax()}" + (f" and {others} more" if others > 0 else "")
