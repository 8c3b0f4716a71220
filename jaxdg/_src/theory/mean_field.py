"""The mean-field run: what double greedy does when every estimate equals its mean."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide, slope_in_log
from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines import counters
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.blocks import is_random
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.engines.leap.laws import choose_laws, estimates_variance
from jaxdg._src.engines.leap.laws.variances import with_precise_variances
from jaxdg._src.engines.leap.tolerances import SINGLE_BLOCKS_AN_ITEM
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.kernels.bisection import bisect
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.policies.rule import GainEstimates, Rule, Rules
from jaxdg._src.smoothness.proof import RuleShape
from jaxdg._src.xla.control import select, with_slope_of, without_gradient
from jaxdg._src.xla.streams import Stream

BRANCHING_UP_TO = 16  # Up to this d, a fixed-set policy's draws are all followed,
_PATHS = 256  # and beyond it, this many.
_SHORTEST, _LONGEST = 2.0, 1e30  # The first and last horizons at which `stops_from` looks.
_RUNGS, _HALVINGS = 65, 52  # A root is bracketed by the first, then found to the last bit.
_BLOCKS_AT_ONCE = 256  # Where each block must be tested.
_USUAL_ERROR = 2.0  # Standard errors. About 2% of runs cross a line that is so far away.
# Moves of (α, β). The first go up and down in each gain, and the second go round a circle.
_ALONG_AXES = np.array([[[1, 0], [0, 1]], [[-1, 0], [0, -1]]])
_ALL_ROUND = np.array([[np.cos(x), np.sin(x)] for x in np.arange(8) * np.pi / 4])
_REACH_OF_SLOPE = 0.2  # Of the larger gain. From 0.1 to 0.3, searches do about as well.
_ROOT_ROUNDING = 1e-9  # A margin further from 0 at its root, beside its slope, has jumped over 0.
_NO_GRADIENT = (
    "predict has no gradient under a rule that only says yes or no: define margin in place of stop"
)


class Means(NamedTuple):
    """What exploring each item gives, as float[d]."""

    tau: Array
    p: Array
    regret: Array
    alpha: Array
    beta: Array


class MeanField(NamedTuple):
    """One path through the items, or the mean of several."""

    means: Means
    commit_regret: Array
    laws: BlockLaw  # Stacked. Of several paths, these and the memories are the likeliest one's.
    memories: Any
    weight: Array
    assumed: Assumed
    doubt: Array  # Roughly how far noise may move the regret, by carrying a p over a jump.


class _Earlier(NamedTuple):
    """What the earlier items leave to the next."""

    memory: Any
    rounds_left: Array
    weight: Array


def in_order_as_table(cell: Cell) -> tuple[Cell, Array]:
    """Returns a cell as `mean_field` takes it, and the place that each item has there."""
    size = BRANCHING_UP_TO if cell.rule.fixed_set else TABULATED_UP_TO
    instance, position = cell.instance.tabulated(size).in_fixed_order("predict")
    return cell._replace(instance=instance.tabulated(size)), position


def mean_field(cell: Cell, sees_jumps: bool = False) -> MeanField:
    """Follows the items, averaging over the draws of a policy that fixes each before the next.

    With `sees_jumps` the values are the same, but each p has a slope that spreads its jumps out.
    """
    if not cell.rule.fixed_set:
        return _follow(cell, sees_jumps)
    is_all = cell.d <= BRANCHING_UP_TO

    def path(k: Array) -> MeanField:
        def draw(item: Array, p: Array) -> tuple[Array, Array]:
            is_bit_set = ((k >> item) & 1) == 1
            takes = is_bit_set if is_all else Stream.from_seed(0).child(k).uniform(item) < p
            chance = jnp.where(takes, p, 1 - p)
            # A sampled path weighs 1, with the slope that makes the mean's gradient unbiased.
            return 1.0 * takes, chance if is_all else chance / jax.lax.stop_gradient(chance)

        return _follow(cell, sees_jumps, draw)

    paths = jax.vmap(path)(jnp.arange(1 << cell.d if is_all else _PATHS))
    weights = paths.weight / paths.weight.sum()
    averaged = paths.means, paths.commit_regret, paths.doubt
    means, commit, doubt = jax.tree.map(lambda x: weights @ x, averaged)
    laws, memories = jax.tree.map(lambda x: x[jnp.argmax(weights)], (paths.laws, paths.memories))
    assumed = jax.tree.map(lambda x: jnp.any(x & (weights > 0)), paths.assumed)
    return MeanField(means, commit, laws, memories, weights.sum(), assumed, doubt)


def _follow(cell: Cell, sees_jumps: bool, draw: Any = None) -> MeanField:
    """Follows one path. An item sees the mean over the earlier coins, unless `draw` fixes them."""
    instance, rules, shape = cell.instance, cell.rules(), cell.rule_shape
    stream = Stream.from_seed(0)
    laws = choose_laws(instance, draw is None, cell.rule.uses_variance)
    needs_precision = estimates_variance(cell)

    def decide(item: Array, law: BlockLaw, p: Array, earlier: _Earlier) -> Decision:
        (memory, left, weight), is_imprecise = earlier, jnp.array(False)
        if needs_precision:
            law, is_imprecise = with_precise_variances(
                instance, law, p, item, stream.child(counters.law_of(item))
            )
        own = rules
        if cell.rule.method == "stop":
            law, own, memory = without_gradient((law, rules, memory), _NO_GRADIENT)
        rule = own.at(item, memory)
        needed, stopped = _blocks(rule, shape, law)
        done, estimates = 4 * needed <= left, _estimates(law, needed)
        tau = jnp.where(done, needed, left / 4)
        probability = functools.partial(_seeing_jumps, rule) if sees_jumps else rule.probability
        chance = outcome = jnp.where(done, probability(estimates, stopped), 0.5)
        if draw is not None:
            outcome, factor = draw(item, chance)
            weight *= factor
        regret = tau * sum(instance.gap(value) for value in law.values)
        is_untested = (tau > SINGLE_BLOCKS_AN_ITEM) & (shape.smooth_from > SINGLE_BLOCKS_AN_ITEM)
        assumed = Assumed(is_untested, jnp.array(False), is_imprecise & (tau > 0))
        doubt = done * (left - 4 * tau) * _doubt(rule, law, estimates, stopped)
        later = _Earlier(rule.remember(estimates), left - 4 * tau, weight)
        means = Means(tau, chance, regret, law.alpha, law.beta)
        return Decision(outcome, later, record=(means, law, memory, assumed, doubt))

    nothing = _Earlier(rules.first_memory(), cell.horizon, jnp.ones(()))
    state, p, last, records = over_items(laws, decide, nothing, stream, for_gradient=True)
    means, stacked, memories, assumed, doubts = records
    # T multiplies any error in the committed value, so a certain set goes to f itself.
    value = instance.values(p > 0.5)
    if draw is None:
        value = jnp.where(is_random(p), laws.finish(state, p, stacked, stream).mean, value)
    commit = last.rounds_left * instance.gap(value)
    assumed, doubt = jax.tree.map(jnp.any, assumed), jax.lax.stop_gradient(doubts.sum())
    return MeanField(means, commit, stacked, memories, last.weight, assumed, doubt)


def _doubt(rule: Rule, law: BlockLaw, estimates: GainEstimates, stopped: Array) -> Array:
    """Returns how much a later round may gain or lose by the usual error in an item's estimates.

    Where p is smooth, errors in opposite directions cancel. At a jump they do not.
    """
    law, estimates = jax.lax.stop_gradient((law, estimates))
    errors = _USUAL_ERROR * jnp.sqrt(jnp.stack(law.variances) / estimates.tau)
    strayed = _moved(rule, estimates, stopped, errors[None] * _ALL_ROUND)
    bias = strayed.mean() - rule.probability(estimates, stopped)
    return jnp.abs(bias) * jnp.maximum(jnp.abs(law.alpha), jnp.abs(law.beta))


def _seeing_jumps(rule: Rule, estimates: GainEstimates, stopped: Array) -> Array:
    """Returns an item's p, whose slope in the gains is taken over a span, and so sees a jump."""
    still = jax.lax.stop_gradient(estimates)
    reach = _REACH_OF_SLOPE * jnp.maximum(jnp.abs(still.alpha), jnp.abs(still.beta))
    above, below = jax.lax.stop_gradient(_moved(rule, still, stopped, reach * _ALONG_AXES))
    moves = jnp.stack([estimates.alpha - still.alpha, estimates.beta - still.beta])  # Both are 0.
    p = rule.probability(estimates._replace(alpha=still.alpha, beta=still.beta), stopped)
    return p + safe_divide(above - below, jnp.full(2, 2 * reach)) @ moves


def _moved(rule: Rule, estimates: GainEstimates, stopped: Array, moves: Array) -> Array:
    """Returns an item's p [...] after each of some moves [..., 2] of its α and β."""
    of_alpha, of_beta = jnp.moveaxis(moves, -1, 0)
    moved = estimates._replace(alpha=estimates.alpha + of_alpha, beta=estimates.beta + of_beta)
    return rule.probability(moved, stopped)


def _estimates(law: BlockLaw, tau: Any) -> GainEstimates:
    tau = jnp.asarray(tau, float)
    variances = (jnp.where(tau > 1, x, 0) for x in law.variances)  # One block shows none.
    return GainEstimates(law.alpha, law.beta, tau, *variances)


def _blocks(rule: Rule, shape: RuleShape, law: BlockLaw) -> tuple[Array, Array]:
    """Returns the real number of blocks that an item gets, and whether the rule ends it."""
    cap = rule.reachable_cap
    if rule.facts.method is None:
        return cap, jnp.array(False)
    if rule.width is None:
        first = min(shape.smooth_from, SINGLE_BLOCKS_AN_ITEM)

        def margin(tau: Array) -> Array:
            return rule.margin(_estimates(law, tau))

        low, high, early = jnp.minimum(first, cap), cap, jnp.asarray(jnp.inf)
        if first > 1:  # A stop among the blocks that are each tested leaves one block to search.
            early = _first_whole_root(margin, low)
            low, high = select(early < jnp.inf, (jnp.maximum(early - 1, 1), early), (low, high))
        needed, stopped = _first_root(margin, low, high)
        if first > 1:  # A look holds at its whole τ alone.
            is_look = (early < jnp.inf) & ~(margin(jax.lax.stop_gradient(needed)) <= 0)
            needed = with_slope_of(jnp.where(is_look, early, needed), needed)
    else:
        stopped = rule.stops(_estimates(law, cap))
        _, least = smallest_loss(law.alpha, law.beta)
        needed = safe_divide(rule.width, jnp.where(stopped & (rule.width > 0), least, 0)) ** 2
    return jnp.where(stopped, jnp.maximum(needed, 1), cap), stopped


def stops_from(rules: Rules, item: Array, memory: Any, law: BlockLaw) -> Array:
    """Returns the horizon from which a smooth rule holds by the cap, or infinity."""

    def margin(horizon: Array) -> Array:
        rule = rules._replace(setting=rules.setting._replace(horizon=horizon)).at(item, memory)
        return rule.margin(_estimates(law, jnp.where(rule.cap < jnp.inf, rule.cap, horizon / 4)))

    horizon = _some_root(margin, jnp.log(_SHORTEST), jnp.log(_LONGEST))
    horizon = _with_implicit_gradient(margin, horizon, _is_past(horizon, _SHORTEST))
    return jnp.where(margin(jnp.asarray(_LONGEST)) <= 0, horizon, jnp.inf)


def _first_whole_root(margin: Callable[[Array], Array], last: Array) -> Array:
    """Returns the first whole τ up to `last` whose margin is 0 or less, or infinity."""

    def is_open(state: tuple[Array, Array]) -> Array:
        tested, found = state
        return (tested < last) & (found == jnp.inf)

    def test_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tested, _ = state
        tau = tested + jnp.arange(1.0, _BLOCKS_AT_ONCE + 1)
        found = jnp.where((margin(tau) <= 0) & (tau <= last), tau, jnp.inf).min()
        return tested + _BLOCKS_AT_ONCE, found

    _, found = jax.lax.while_loop(is_open, test_more, (jnp.zeros(()), jnp.asarray(jnp.inf, float)))
    return found


def _first_root(margin: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Finds where a margin first falls to 0, and whether it does by `high`.

    A margin that jumps across 0 gives a root whose gradient is NaN.
    """
    low, high = jax.lax.stop_gradient((low, high))
    rungs = jnp.linspace(jnp.log(low), jnp.log(high), _RUNGS)
    holds = margin(jnp.exp(rungs).at[-1].set(high)) <= 0
    first, found = jnp.argmax(holds), holds.any()
    root = _some_root(margin, rungs[jnp.maximum(first - 1, 0)], rungs[first])
    moves = found & _is_past(root, low)
    return _with_implicit_gradient(margin, root, moves, nan_at_jumps=True), found


def _some_root(margin: Callable[[Array], Array], log_low: Array, log_high: Array) -> Array:
    """Finds a change of the margin's sign by halving on a log scale, with no gradient."""
    _, log_root = bisect(lambda x: margin(jnp.exp(x)) <= 0, log_low, log_high, _HALVINGS)
    return jax.lax.stop_gradient(jnp.exp(log_root))


def _is_past(root: Array, low: Any) -> Array:
    """Tells whether a root is above its bracket's low end by more than rounding."""
    return root > low * (1 + _ROOT_ROUNDING)


def _with_implicit_gradient(
    margin: Callable[[Array], Array], root: Array, moves: Array, nan_at_jumps: bool = False
) -> Array:
    """Returns the root with the gradient that keeps the margin at 0, or none unless it `moves`."""
    value, slope = margin(root), jax.lax.stop_gradient(slope_in_log(margin, root))
    factor = safe_divide(-root, slope)
    if nan_at_jumps:
        is_smooth = jnp.isfinite(slope) & (jnp.abs(value) <= _ROOT_ROUNDING * jnp.abs(slope))
        factor = jnp.where(is_smooth, factor, jnp.nan)
    return with_slope_of(root, _zero_with_slope(value, jnp.where(moves, factor, 0)))


@jax.custom_jvp
def _zero_with_slope(x: Array, factor: Array) -> Array:
    """Returns 0, with the gradient of `factor * x`."""
    return jnp.zeros_like(x)


@_zero_with_slope.defjvp
def _its_slope(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, factor), (slope, _) = values, slopes
    return jnp.zeros_like(x), factor * slope
