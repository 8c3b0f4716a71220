"""A run on a changing function: each phase is a still run that goes on from the last.

Blocks start at every fourth round, so a phase holds some whole blocks, which are leapt. A block
that a change cuts in two is played round by round. An item that one cuts in two has a fresh walk
in each phase, with that phase's law, and its rule sees that walk pooled with its earlier blocks.
Its estimates then travel from the old means to the new, so it is walked by walls alone or in slots.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up, safe_divide
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import counters
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.game import Game
from jaxdg._src.engines.interface import Outcome
from jaxdg._src.engines.leap.explore import Explored, explore_and_draw
from jaxdg._src.engines.leap.task import Task
from jaxdg._src.engines.leap.walk import Walk
from jaxdg._src.engines.leap.walls import first_passage
from jaxdg._src.engines.leap.whole_run import Items, Parts, explore_items, outcome_of
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.policies import double_greedy
from jaxdg._src.policies.base import Progress
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy, State
from jaxdg._src.policies.rule import GainEstimates, Rule, Rules, sample_variance
from jaxdg._src.xla.control import batched_like, select
from jaxdg._src.xla.streams import Stream


class _ResumedRule(Rule):
    """An item's rule in one phase. It is given the estimates from that phase's blocks alone.

    Attributes:
        cap: The most blocks that the item may yet have. It is 0 if an earlier phase ended it.
        earlier: What its blocks in earlier phases have shown.
    """

    def __init__(self, rules: Rules, item: Array, memory: Any, state: State) -> None:
        super().__init__(rules, item, memory)
        self.has_ended, self.settled_p = item < state.item, look_up(state.p, item)
        self.earlier = jax.tree.map(
            lambda x: x * (item == state.item), double_greedy.observed(state)
        )
        self.cap = jnp.where(self.has_ended, 0, self.cap - self.earlier.tau)

    def pooled(self, new: GainEstimates) -> GainEstimates:
        """Returns the estimates from all of the item's blocks."""
        old = self.earlier
        tau = old.tau + new.tau
        share = safe_divide(old.tau, tau, 1.0)
        apart = old.alpha - new.alpha, old.beta - new.beta
        pooled = GainEstimates(new.alpha + share * apart[0], new.beta + share * apart[1], tau)
        if new.var_alpha is None:
            return pooled
        each = zip(_squares(old), _squares(new), apart, strict=True)
        var_alpha, var_beta = (
            sample_variance(of_old + of_new + share * new.tau * gap**2, tau)
            for of_old, of_new, gap in each
        )
        return pooled._replace(var_alpha=var_alpha, var_beta=var_beta)

    def _tidy(self, estimates: GainEstimates) -> GainEstimates:
        return super()._tidy(self.pooled(estimates))


def _squares(estimates: GainEstimates) -> tuple[Array, ...]:
    """Returns the summed squared deviations of α and of β."""
    variances: Any = estimates.var_alpha, estimates.var_beta
    return tuple(variance * jnp.maximum(estimates.tau - 1, 0) for variance in variances)


class _ResumedRules(NamedTuple):
    """Stands for `Rules`, in a phase that begins with the policy in some state."""

    rules: Rules
    state: State

    def first_memory(self) -> Any:
        return self.state.memory

    def at(self, item: Array, memory: Any) -> _ResumedRule:
        return _ResumedRule(self.rules, item, memory, self.state)


class _ResumedTask(Task):
    """One item in one phase.

    With earlier blocks, its estimates travel from their means toward this phase's. No shortcut that
    expects them to stay near the true means then holds.
    """

    __slots__ = ()
    rule: _ResumedRule

    @property
    def _is_travelling(self) -> Array:
        """Whether the item has earlier blocks, and a rule that can end it on the way."""
        return (self.rule.earlier.tau > 0) & (self.rule.facts.method is not None)

    @property
    def fewest(self) -> Array:
        # The phase's end may not be the item's, so its sums count even if it cannot end here.
        fewest = jnp.where(self._is_travelling, jnp.inf, self.normal_from)
        return jnp.where(self.limit > 0, fewest, 0)

    def clear_span(self, walk: Walk, most: Array) -> Array:
        return jnp.where(self._is_travelling, 0, super().clear_span(walk, most))

    def first_passage(self, walk: Walk, limit: Array, is_whole: bool) -> tuple[Walk, Array]:
        # The walls hold from any start, so the earlier blocks are only a head start for the walk.
        old, law = self.rule.earlier, self.law
        head = Walk(old.tau, (old.tau * (old.alpha - law.alpha), old.tau * (old.beta - law.beta)))
        start = jax.tree.map(jnp.add, walk, head)
        end, fired = first_passage(
            self.stream, law, self.rule.width, start, limit + old.tau, is_whole=True, since=old.tau
        )
        return jax.tree.map(jnp.subtract, end, head), fired


def _explore(task: Task) -> Explored:
    """Explores an item in one phase. Its `extra` is the estimates from all its blocks."""
    task = _ResumedTask(*task)
    rule, found = task.rule, explore_and_draw(task)
    # An item that is not over gets p = 0, so that the items after it have no coin to work through.
    p = jnp.where(rule.has_ended, rule.settled_p, jnp.where(found.done, found.p, 0))
    memory = select(rule.has_ended, rule.memory, found.memory)
    return found._replace(
        p=p, memory=memory, extra=rule.pooled(found.state.walk.estimates(task.law))
    )


def _state_after(state: State, items: Items) -> State:
    """Returns the policy's state after a phase's whole blocks."""
    found, item = items.found, items.found.done.sum()
    is_current = jnp.arange(state.setting.d) == item
    seen = jax.tree.map(lambda x: jnp.where(is_current, x, 0).sum(), found.extra)
    return state._replace(
        item=item,
        alpha=seen.alpha,
        beta=seen.beta,
        squares=state.squares and _squares(seen),
        tau=state.tau + found.state.walk.tau.astype(int),
        p=jnp.where(found.done, found.p, state.p),
        stopped_early=state.stopped_early | found.early,
        memory=items.memory,
    )


class _Run(NamedTuple):
    """A run so far."""

    state: State
    curve: Array
    least_gap: Array
    assumed: Assumed


def _leap(stream: Stream, cell: Cell, checkpoints: Array, run: _Run, still: Instance) -> _Run:
    """Adds the whole blocks of one phase, from its own round 0 up to the last checkpoint."""
    cell = cell._replace(instance=still.tabulated(TABULATED_UP_TO))
    rules = _ResumedRules(cell.rules(), run.state)
    items = explore_items(stream, cell, checkpoints[-1], Parts(), _explore, rules)
    new = outcome_of(items, stream, cell, checkpoints, Parts())
    return _Run(
        state=_state_after(run.state, items),
        curve=run.curve + new.curve,
        least_gap=jnp.minimum(run.least_gap, new.least_gap),
        assumed=jax.tree.map(jnp.logical_or, run.assumed, new.assumed),
    )


def _play_rounds(game: Game, checkpoints: Array, start: Array, end: Array, run: _Run) -> _Run:
    """Plays some rounds one by one."""

    def play_round(t: Array, run: _Run) -> _Run:
        mask, _ = game.ask(t, run.state)
        answer = game.answer(t, run.state, mask)
        return run._replace(state=answer.state, curve=run.curve + answer.regret * (t < checkpoints))

    run = jax.lax.fori_loop(start.astype(int), end.astype(int), play_round, run)
    # A policy with a fixed set has yet to draw an item that the last of these rounds has ended.
    key = game.asks.shifted(end).key()
    progress: Any = DoubleGreedyPolicy.read_progress(game.policy, key, run.state)  # type: ignore[arg-type]
    return run._replace(state=run.state._replace(p=progress.p))


def play(stream: Stream, cell: Cell, checkpoints: Array) -> Outcome:
    """Plays a changing instance up to the last checkpoint, with every part of `leap`."""
    facts = dataclasses.replace(cell.facts, restarts=False)  # This is one epoch.
    cell = cell._replace(policy=cell.rule_policy, facts=facts)
    instance, horizon = cell.instance, checkpoints[-1]
    game = Game(stream.child(counters.CUT_BLOCKS), cell)

    def play_phase(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        start, run = carry
        end = instance.phase_end(start, horizon)
        leapt = 4 * jnp.floor(end / 4)
        own = stream.child(counters.PHASES).child(start)
        within = jnp.clip(checkpoints, start, leapt) - start

        def leap(run: _Run) -> _Run:
            return instance.in_round(start, lambda still: _leap(own, cell, within, run, still))

        run = jax.lax.cond(leapt > start, leap, lambda run: run, run)
        played = jnp.minimum(4 * jnp.ceil(end / 4), horizon)
        return played, _play_rounds(game, checkpoints, leapt, played, run)

    zero, no = jnp.zeros(()), jnp.array(False)
    first = _Run(game.first, jnp.zeros(checkpoints.shape), zero, Assumed(no, no, no))
    first = batched_like(first, stream.low)._replace(state=game.first)
    _, last = jax.lax.while_loop(lambda carry: carry[0] < horizon, play_phase, (zero, first))
    state = last.state
    progress = Progress(state.tau, state.p, state.stopped_early, state.item == cell.d)
    quantities = cell.rule_quantities(state.item, progress, state.memory)
    return Outcome(progress, last.curve, last.least_gap, quantities, assumed=last.assumed)
