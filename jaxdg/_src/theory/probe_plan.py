"""How `probe` searches for each kind of objective: what it measures, and how much it tries."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.theory import simulated
from jaxdg._src.theory.family import Evaluation, Family, Measure, mutate, numbers_in
from jaxdg._src.theory.objectives import (
    RegretObjective,
)
from jaxdg._src.theory.search import (
    Effort,
    Found,
    Scored,
    SearchSpace,
    adam,
    search,
)
from jaxdg._src.xla.streams import Stream

_FIRST_RATE = 0.03  # Over 200 steps of a cosine decay, a parameter can move three times its size.
_RATE_FOR_REGRET = 0.1  # Its climbs are shorter, and its worst cases lie further off.
# For a predicted regret, each start has several walkers, as each may end at another local maximum.
# With more items there are fewer, and fewer mutations, to keep a step within so many numbers.
_WALKERS, _MUTANTS, _NUMBERS_A_STEP, _FEWEST_MUTANTS = 4, 64, 1 << 15, 8
_CLIMBS = 2  # One from the start, and one to refine what mutation has found.
# A slope from perturbations. With the point itself, they fill a batch of 64.
_PAIRS, _WIDTH, _COLUMNS = 31, 0.3, 64
# Simulated mutations are dear, so they are tried only a few times, for a third of all the runs. The
# first stage of halving has 1/64 of the seeds.
_SELECTIONS, _SIMULATED_MUTANTS, _FIRST_STAGE_DIVISOR = 5, 32, 64


class Plan(NamedTuple):
    """How to search for one kind of objective. `Family` takes the measure, data and columns."""

    measure: Measure
    effort: Effort
    data: Any = None
    columns: int = _COLUMNS
    walkers: int = 1  # For each start.


def plan_for(score: Any, phases: Any, changing: Any, steps: int, seeds: int, seed: int) -> Plan:
    """Looks at an objective on one start's phases, and says how to search."""
    if not isinstance(score, RegretObjective):
        return Plan(lambda f, *_: Evaluation(score(f)), Effort(steps))
    facts: list[Any] = []

    def look(phases: Any) -> None:
        phases = as_arrays(phases)
        cell = score.cell(changing._replace(functions=phases) if changing else phases[0])
        facts.extend([simulated.has_prediction(cell), cell.facts.rule])

    jax.eval_shape(look, phases)
    is_predicted, rule = facts
    if not is_predicted:

        def of_a_run(f: SetFunction, run: Array, root: Stream) -> Evaluation:
            objective, findings = score.simulated(f, root.child(run))
            return Evaluation(objective, findings=findings)

        period, stage = -(-steps // _SELECTIONS), max(2, seeds // _FIRST_STAGE_DIVISOR)
        effort = Effort(steps, _CLIMBS, _SIMULATED_MUTANTS, period, _PAIRS, _WIDTH, stage)
        return Plan(of_a_run, effort, Stream.from_seed(seed))

    def predicted(f: SetFunction, run: Array, as_data: RegretObjective | None) -> Evaluation:
        return Evaluation(*(as_data or score).predicted(f))

    affordable = max(_NUMBERS_A_STEP // numbers_in(phases), _FEWEST_MUTANTS)
    mutants = min(_MUTANTS, 1 << affordable.bit_length() - 1)
    pairs = _PAIRS if rule.method == "stop" else 0  # Such a rule has no gradient.
    effort = Effort(steps, _CLIMBS, mutants, pairs=pairs, width=_WIDTH)
    return Plan(predicted, effort, score.as_data(), mutants, min(_WALKERS, affordable // mutants))


def searched(
    family: Family, plan: Plan, regret: RegretObjective | None, optimizer: Any, random: Any
) -> Found:
    """Searches a family as a plan says."""

    def evaluate(points: np.ndarray, seeds: np.ndarray) -> Scored:
        scored = family.evaluate(points, seeds)
        if regret is not None and family.findings is not None:
            allowed = AllowedSets(regret.max_size, regret.constraint)
            simulated.refuse_forbidden_sets(family.findings, allowed, regret.policy.name)
        return scored

    # In a large instance, a leaf's one weight must outgrow the typical one about d / 24 times.
    rate = max(1, family.starts.phases[0].d / MAX_ENUMERATED_ITEMS)
    rate *= _FIRST_RATE if regret is None else _RATE_FOR_REGRET
    space = SearchSpace(
        evaluate, mutate, None if plan.effort.pairs else family.gradient, family.unravel
    )
    # The other walkers of a start set off in other directions, by as much as a parameter's size.
    is_other = np.arange(len(family.first))[:, None] % plan.walkers > 0
    move = np.where(is_other, random.normal(size=family.first.shape), family.tie_break(random))
    optimizer = optimizer or adam(rate, plan.effort)
    return search(space, family.first, optimizer, plan.effort, random, move)
