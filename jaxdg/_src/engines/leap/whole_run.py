"""A whole run: each item in turn, the commit phase, and the regret of both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import as_bits, clipped_sqrt, look_up, safe_divide
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.cell.noise_tails import largest_normal_variance, tail_scale
from jaxdg._src.engines import blocks, counters
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.interface import Outcome
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.curve import Stretches, regret_at
from jaxdg._src.engines.leap.explore import Explored, explore_and_draw
from jaxdg._src.engines.leap.laws import (
    choose_laws,
    estimates_variance,
    is_enumerated,
)
from jaxdg._src.engines.leap.laws.variances import with_precise_variances
from jaxdg._src.engines.leap.reach import Tails, max_prefix_effects
from jaxdg._src.engines.leap.small_counts import Item
from jaxdg._src.engines.leap.task import Task
from jaxdg._src.engines.leap.tolerances import FEW_BLOCKS, SHORT_RUN
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE
from jaxdg._src.policies.base import Progress
from jaxdg._src.smoothness.proof import has_assumed_signs
from jaxdg._src.xla.control import update_if
from jaxdg._src.xla.streams import Stream


class Parts(NamedTuple):
    """The parts of `leap` that many runs never use, and that are dear to compile.

    A run that is made without a part says whether it needed it. If it did not, it is the very run
    that the whole engine makes, so a sweep can start small and make a run again when it must.
    """

    random_prefix: Any = True
    slot_walk: Any = True  # For small counts, and for rules without a known crossing.


class Items(NamedTuple):
    """Every item's exploration, stacked, and the commit phase."""

    laws: BlockLaw
    found: Explored
    leapt: Walk  # The part of each walk that was not drawn as real blocks.
    starts: Array  # The round at which each item began, and then the commit phase.
    commit_gap: Array
    commit_variance: Array
    assumed: Assumed  # What any of the items assumed.
    needs_slot_walk: Array
    memory: Any  # The rule's, as the last item left it.


class _Earlier(NamedTuple):
    """What the earlier items leave to the next."""

    memory: Any
    rounds: Array
    has_coins: Array  # Whether any has a fractional p.
    # Gathered as it goes: on a GPU, each array that is stacked over the items costs a launch.
    assumed: Assumed
    needs_slot_walk: Array


def explore_items(
    stream: Stream,
    cell: Cell,
    rounds: Array,
    parts: Parts,
    explore: Callable[[Task], Explored] = explore_and_draw,
    rules: Any = None,
) -> Items:
    """Explores the items within so many rounds. Those from `cell.d` on are padding.

    `rules` gives each item's rule, as the cell's own `Rules` do by default.
    """
    instance, rules, reads_variance = cell.instance, rules or cell.rules(), cell.rule.uses_variance
    is_random = parts.random_prefix and not cell.rule.fixed_set
    if is_random and is_enumerated(instance, reads_variance):
        instance = instance.tabulated(TABULATED_TO_ENUMERATE)  # Each item reads its values again.
    laws, noise_scale = choose_laws(instance, is_random, reads_variance), tail_scale(instance)
    needs_precision = is_random and estimates_variance(cell)
    effects = max_prefix_effects(instance) if is_random else None
    variance_bound = largest_normal_variance(instance) if is_random else None
    is_padded, items_stream = cell.real_items is not None, stream.stored_child(counters.ITEMS)

    def decide(place: Array, law: BlockLaw, p: Array, earlier: _Earlier) -> Decision:
        rule, is_imprecise = rules.at(place, earlier.memory), jnp.array(False)
        limit = jnp.minimum(rule.cap, jnp.floor((rounds - earlier.rounds) / 4))
        if is_padded:
            limit *= place < cell.d
        if needs_precision:
            law, is_imprecise = with_precise_variances(
                instance, law, p, place, stream.child(counters.law_of(place))
            )
        item, tails = None, Tails()
        if is_random or noise_scale is not None:
            is_few = earlier.has_coins & (cell.horizon < SHORT_RUN) & (limit < FEW_BLOCKS)
            item = Item(
                instance, p, place, is_random, noise_scale, variance_bound, is_few * FEW_BLOCKS
            )
            tails = item.tails(law, None if effects is None else effects[place])
        task = Task(
            stream=items_stream.sibling(place),
            item=item,
            law=law,
            tails=tails,
            rule=rule,
            rule_shape=cell.rule_shape,
            limit=limit,
            has_slot_walk=parts.slot_walk,
        )
        found = explore(task)
        if is_padded:
            is_padding = place >= cell.d
            found = found._replace(p=found.p * ~is_padding, done=found.done | is_padding)
        assumed = found.state.assumed._replace(known_variance=is_imprecise & (limit > 0))
        end = jnp.where(found.done, earlier.rounds + 4 * found.state.walk.tau, rounds)
        has_coins = earlier.has_coins | blocks.is_random(found.p * found.done)
        later = _Earlier(
            memory=found.memory,
            rounds=end,
            has_coins=has_coins,
            assumed=jax.tree.map(jnp.logical_or, earlier.assumed, assumed),
            needs_slot_walk=earlier.needs_slot_walk | found.needs_slot_walk,
        )
        record = law, found._replace(memory=None), found.state.leapt, earlier.rounds
        return Decision(found.p, later, record)

    no = jnp.array(False)
    is_unproved = jnp.logical_not(has_assumed_signs(cell.rule_policy, cell.rule_shape))
    assumed = Assumed(smooth_rule=is_unproved, normal_sums=no, known_variance=no)
    nothing = _Earlier(rules.first_memory(), jnp.zeros(()), no, assumed, no)
    state, carried_p, last, (stacked, found, leapt, starts) = over_items(
        laws, decide, nothing, stream
    )
    if is_random:  # Both copies are equal. Reading the one that the laws need saves a launch.
        found = found._replace(p=carried_p)
    # T multiplies the committed gap, so a fixed set's value is taken from f itself.
    p, variance = found.p, jnp.zeros(())
    value = instance.values(p > 0.5)
    if is_random:
        stacked, mean, variance = laws.finish(state, p, stacked, stream.child(counters.COMMIT_LAW))
        value = jnp.where(blocks.is_random(p), mean, value)
        variance = blocks.is_random(p) * variance
    return Items(
        laws=stacked,
        found=found,
        leapt=leapt,
        starts=jnp.append(starts, last.rounds),
        commit_gap=instance.gap(value),
        commit_variance=variance,
        assumed=last.assumed,
        needs_slot_walk=last.needs_slot_walk,
        memory=last.memory,
    )


def regret_curve(
    stream: Stream,
    instance: Instance,
    items: Items,
    checkpoints: Array,
    is_short: Array | None,
    is_random: bool,
) -> Array:
    """Returns the regret at each checkpoint."""
    laws, p = items.laws, items.found.p
    commit_rounds = checkpoints[-1] - items.starts[-1]
    lengths = jnp.append(4 * items.found.state.walk.tau, commit_rounds)
    gaps = tuple(jnp.append(instance.gap(value), items.commit_gap) for value in laws.values)
    stretches = Stretches(items.starts, lengths, gaps)
    if is_random:
        variances = jnp.append(laws.var_total / 4, items.commit_variance)
        residuals = update_if(
            jnp.any(variances > 0),
            lambda _: _regret_residuals(stream, instance, items, commit_rounds, is_short),
            jnp.zeros(len(p) + 1),
        )
        stretches = stretches._replace(variance=variances, residual=residuals)
    return regret_at(stream.child(counters.CURVE), instance, p, stretches, checkpoints, is_short)


def _regret_residuals(
    stream: Stream, instance: Instance, items: Items, commit_rounds: Array, is_short: Array | None
) -> Array:
    """Draws each item's regret less its mean, given its summed gains, and then the commit's."""
    laws, p, leapt, real = items.laws, items.found.p, items.leapt, items.found.state.real
    alpha, beta = leapt.gains
    implied, explained = _regression(laws, alpha, beta, instance.c)
    residuals = jnp.append(jnp.where(leapt.tau > 0, implied, 0) - real.total, 0)
    unexplained = leapt.tau * (laws.var_total - explained)
    variances = jnp.append(unexplained, commit_rounds * items.commit_variance)
    numbers = jnp.append(jnp.arange(len(p)) + 1, 0)  # The commit's does not move with padding.
    normals, _ = stream.child(counters.REGRET_RESIDUALS).normal_pair(numbers)
    residuals += clipped_sqrt(variances) * normals
    if is_short is None:
        return residuals
    sampler = blocks.Sampler(instance, p, len(p), FEW_BLOCKS)
    gaps = instance.gap(sampler.values(stream.child(counters.SHORT_COMMIT))) - items.commit_gap
    drawn = jnp.sum(gaps * (jnp.arange(FEW_BLOCKS) < commit_rounds))
    is_drawn = is_short & (commit_rounds <= FEW_BLOCKS)
    return residuals.at[-1].set(jnp.where(is_drawn, drawn, residuals[-1]))


def _regression(laws: BlockLaw, alpha: Array, beta: Array, c: Array) -> tuple[Array, Array]:
    """Returns the regret that centred sums imply, and the variance a block that they explain."""
    (own,), (shared, rest) = laws.factor
    least = tolerances.FLAT * c + tolerances.FLAT_BESIDE_ANOTHER * jnp.abs(shared)
    own, rest = (jnp.where(x > least, x, 0) for x in (own, rest))
    first = safe_divide(alpha, own)
    second = safe_divide(beta - shared * first, rest)
    on_first = safe_divide(laws.cov_alpha_total, own)
    on_second = safe_divide(laws.cov_beta_total - shared * on_first, rest)
    return -on_first * first - on_second * second, on_first**2 + on_second**2


def play(stream: Stream, cell: Cell, checkpoints: Array, parts: Parts) -> Outcome:
    """Plays a still instance up to the last checkpoint."""
    items = explore_items(stream, cell, checkpoints[-1], parts)
    return outcome_of(items, stream, cell, checkpoints, parts)


def outcome_of(
    items: Items, stream: Stream, cell: Cell, checkpoints: Array, parts: Parts
) -> Outcome:
    """Returns the outcome of an exploration. Bit k of its `needs` is for field k of `Parts`."""
    found, is_random = items.found, parts.random_prefix and not cell.rule.fixed_set
    has_coins = blocks.is_random(found.p * found.done)
    is_short = has_coins & (cell.horizon < SHORT_RUN)
    known = is_short if parts.slot_walk else None
    curve = regret_curve(stream, cell.instance, items, checkpoints, known, is_random)
    committed = look_up(found.done, cell.d - 1)
    progress = Progress(found.state.walk.tau.astype(int), found.p, found.early, committed)
    needed = Parts(random_prefix=has_coins, slot_walk=items.needs_slot_walk | is_short)
    least_gap = jnp.where(committed, items.commit_gap, 0)
    quantities = cell.rule_quantities(found.done.sum(), progress, items.memory)
    return Outcome(progress, curve, least_gap, quantities, as_bits(needed), items.assumed)
