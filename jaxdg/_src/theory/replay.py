"""Replays a run of `leap` with its wrong decisions put right, to tell what they cost."""

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import rounding_error
from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines import counters
from jaxdg._src.engines.leap.explore import Explored
from jaxdg._src.engines.leap.task import State, Task
from jaxdg._src.engines.leap.whole_run import Items, Parts, explore_items
from jaxdg._src.theory.risk import decision_without_error
from jaxdg._src.xla.streams import Stream


def gap_without_errors(
    stream: Stream, cell: Cell, parts: Parts, run: Items, is_wrong: Array
) -> Array:
    """Returns what a round after exploration would lose, had a run decided no item wrongly.

    An item keeps the run's own decision if that was right and its gains are still the same, so an
    error that changes nothing costs exactly nothing. Any other item gets what its true gains would.

    Args:
        stream: Random numbers that the run did not use.
        cell: The cell, with its items in the order in which the run met them.
        parts: The parts of `leap` that the run had.
        run: The run's items.
        is_wrong: bool[d], the items that it decided otherwise than their true gains would.
    """

    def decide(task: Task) -> Explored:
        item, law = task.rule.item, task.law
        p, estimates = decision_without_error(task.rule, task.rule_shape, law)
        if cell.rule.fixed_set:
            p = 1.0 * (task.stream.uniform(counters.COIN) < p)
        moved = jnp.abs(law.alpha - run.laws.alpha[item]) + jnp.abs(law.beta - run.laws.beta[item])
        is_kept = ~is_wrong[item] & (moved <= rounding_error(cell.instance.c))
        yes, no = jnp.array(True), jnp.array(False)
        return Explored(
            state=State.origin(law),
            p=jnp.where(is_kept, run.found.p[item], p),
            done=yes,
            early=no,
            memory=task.rule.remember(estimates),
            needs_slot_walk=no,
        )

    return explore_items(stream, cell, cell.horizon, parts, decide).commit_gap
