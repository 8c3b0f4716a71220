"""The expected regret, with the wrong commits that plain runs never meet.

Some walks are drawn with a drift that is aimed at a wrong decision, and some unlikely coins are
made to fall their unlikely way. Each run is then weighted by its likelihood ratio against that
whole mixture, which keeps the mean unbiased and the weights bounded.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, machine, waiting
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.interrupts import map_in_threads
from jaxdg._src.base.limits import MAX_SEEDS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.statistics import rests_on_few
from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines import counters
from jaxdg._src.engines.assumed import Assumed, marks_of
from jaxdg._src.engines.leap.engine import Leap
from jaxdg._src.engines.leap.explore import Explored, explore, is_small
from jaxdg._src.engines.leap.reach import Tails
from jaxdg._src.engines.leap.task import Task
from jaxdg._src.engines.leap.tolerances import RESOLUTION
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.engines.leap.whole_run import Parts, explore_items, regret_curve
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.smoothness.proof import FIRST_BLOCKS
from jaxdg._src.theory.predict import theory_cell
from jaxdg._src.theory.replay import gap_without_errors
from jaxdg._src.theory.risk import is_wrong, tilted_drifts
from jaxdg._src.xla.control import select
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.settings import applied, settings_here
from jaxdg._src.xla.streams import Stream

_RARE = 0.02  # Anything likelier is left to plain sampling.
_TEMPER = 0.75  # Flattens the drifts' weights, as their chances are only estimates.
_EVEN_SHARE = 0.1  # Of the tilting goes to all items alike, as the pilot may have missed a risk.
# How many items of a run are tilted on average, and the most that one is. Plain walks must stay
# common, as they bound the weights.
_TILTS_A_RUN, _MOST_TILTED = 0.8, 0.5
_ITEMS_A_SEED, _MOST_RUNS_A_SEED = 64, 16  # A seed's runs explore about that many items in all.
_LANES, _LARGEST_EXPONENT = 512, 600  # The second keeps a likelihood ratio finite.


class ExpectedRegret(NamedTuple):
    """An estimate of the expected regret.

    Attributes:
        mean: The estimate.
        se: Its standard error.
        wrong_commits: The part of `mean` that is lost after exploration because some item was
            decided otherwise than its true gains would. It is what those runs lose beyond what
            they would have without the error, or 0 if errors help on the whole.
        approximate: None if the estimate is unbiased, and otherwise what is approximate about it.

    Example:
        >>> dg.expected_regret(dg.Problem(dg.Modular([1.0])), dg.RGL(), 1e6, seeds=16)
        ExpectedRegret(mean=44200.0, se=0.0, wrong_commits=0.0, approximate=None)
    """

    mean: float
    se: float
    wrong_commits: float
    approximate: str | None


class Estimate(NamedTuple):
    """An `ExpectedRegret`, and the reasons why it may lack some wrong commits."""

    regret: ExpectedRegret
    uncounted: list[str]


class _ForItem(NamedTuple):
    """One number for each way in which an item is tilted."""

    wrong_stop: Any
    unlikely_coin: Any


class _Extra(NamedTuple):
    """What one item adds to a run's record."""

    weight: Array
    is_wrong: Array
    losses: _ForItem  # Roughly what each adds to a later round's regret.
    is_normal: Array
    is_tilted: Array  # Whether the item could be tilted.


class _Approximations(NamedTuple):
    """Which approximations some tilted runs met, each as a boolean."""

    normal_tails: Any
    real_blocks: Any
    coarse_tests: Any
    assumed: Assumed


class _Sample(NamedTuple):
    """A batch of runs. The first three are for each run, and the rest for them all."""

    regret: Any
    lost: Any  # To wrong commits.
    weight: Any
    losses: _ForItem
    met: _Approximations
    needs_slot_walk: Any


def expected_regret(
    problem: Problem, policy: DoubleGreedyPolicy, horizon: Any, seeds: int = 4096, seed: int = 0
) -> ExpectedRegret:
    """Estimates the expected regret, counting wrong commits with chances as small as 1e-18.

    At T = 1e15, a wrong commit with a chance of 1e-7 can be most of the expectation, and no plain
    sweep meets it. The estimate is unbiased where `leap` is exact: with normal noise and a fixed
    prefix, in which every earlier p is 0 or 1.

    Args:
        problem: A problem that the `leap` engine can run.
        policy: A double-greedy policy.
        horizon: The number of rounds T.
        seeds: The sample's size. With under 64 items, each seed gets up to 16 runs.
        seed: The root seed.

    Returns:
        An `ExpectedRegret`: `mean`, `se`, `wrong_commits` and `approximate`.

    Notes:
        Some walks get a drift toward a wrong decision, and some unlikely coins fall their unlikely
        way. Each run is weighted by its likelihood ratio against the whole mixture, which keeps the
        weights bounded. Where sums are not normal, their far tails are still taken from the normal
        law.

        `approximate` says so, and also says if rare wrong stops are not counted. That is when an
        item could stop before its sums are near normal, when the rule could stop on a sample
        variance that is low by chance, or when it is not smooth in τ.

        A rule may change abruptly at some τ, as at a least number of blocks. This finds the first
        such τ exactly, and may miss a risk at a later one.

    Example:
        >>> found = dg.expected_regret(dg.Problem(dg.Modular([1.0])), dg.DGETC(scale=0.15), 1e15)
        >>> 7e7 < found.wrong_commits < found.mean < 9e7  # Exploring costs only 74.
        True
    """
    horizon, seeds = checks.horizon(horizon), checks.count("seeds", seeds, 2, MAX_SEEDS)
    with jax.enable_x64(True), waiting.announced("Estimating the expected regret"):
        cell = theory_cell(problem, policy, horizon, "expected_regret")
        return estimate(cell, seeds, checks.seed(seed)).regret


def estimate(cell: Cell, seeds: int, seed: int) -> Estimate:
    """Estimates a proved cell's expected regret from so many seeds."""
    d, root = cell.d, Stream.from_seed(seed)
    runs = seeds * min(_MOST_RUNS_A_SEED, max(1, _ITEMS_A_SEED // d))
    bytes_a_run = 8 * Leap().numbers(cell)
    lanes = min(runs, machine.cpu_lanes(_LANES, bytes_a_run))

    settings, device = settings_here(), machine.default_device()

    def sample(first: int, rates: _ForItem) -> tuple[_Sample, float]:
        indices = first + np.arange(lanes)
        with applied(settings), jax.default_device(device):
            for slot_walk in (not cell.rule.has_known_shape, True):
                found, seconds = _batch.timed(
                    root, indices, cell, rates, Parts(slot_walk=slot_walk)
                )
                if slot_walk or not found.needs_slot_walk:
                    break
            return jax.device_get(found), seconds

    # A pilot, which is then thrown away, shares the effort among the items and finds a baseline.
    pilot, seconds = sample(runs + lanes, _ForItem(np.zeros(d), np.zeros(d)))
    rates, baseline = jax.tree.map(_rates, pilot.losses), np.median(pilot.regret)
    firsts = range(0, runs, lanes)
    waiting.Work("Estimating").foresee(seconds * len(firsts) / machine.cores(), Leap.why_slow)
    batches = map_in_threads(lambda first: sample(first, rates), firsts, machine.cores())
    found = jax.tree.map(lambda *parts: np.stack(parts), *(batch for batch, _ in batches))
    regret, lost, weight = (x.ravel()[:runs] for x in (found.regret, found.lost, found.weight))
    if not np.isfinite(regret * weight).all():
        raise ValueError("the runs gave NaN: check the function, the noise and the policy")
    excess, met = weight * (regret - baseline), jax.tree.map(np.any, found.met)
    uncounted = _uncounted(cell, met)
    notes = "; ".join(_inexact(met, excess) + uncounted) or None
    mean, se = baseline + excess.mean(), excess.std(ddof=1) / runs**0.5  # The weights have mean 1.
    wrong_commits = max(0.0, float(np.mean(weight * lost)))
    return Estimate(ExpectedRegret(float(mean), float(se), wrong_commits, notes), uncounted)


def _rates(losses: np.ndarray) -> np.ndarray:
    """Returns how often to tilt each item. The square root suits losses that are only rough."""
    roots = np.sqrt(losses)
    shares = (1 - _EVEN_SHARE) * roots / (roots.sum() or 1) + _EVEN_SHARE / len(roots)
    return np.minimum(_TILTS_A_RUN * shares, _MOST_TILTED)


def _inexact(met: _Approximations, excess: np.ndarray) -> list[str]:
    """Returns the reasons why an estimate or its standard error is only approximate."""
    reasons = {
        "the gains were given normal tails, although the prefix is random or the noise is not "
        "normal": met.normal_tails,
        f"at large τ the rule is tested only every τ/{RESOLUTION:,} blocks": met.coarse_tests,
        "the mean rests on a few runs, so se is unreliable: use more seeds": rests_on_few(excess),
    }
    return [reason for reason, holds in reasons.items() if holds] + marks_of(met.assumed)


def _uncounted(cell: Cell, met: _Approximations) -> list[str]:
    """Returns the reasons why an estimate may lack some rare wrong stops."""
    has_gaps = cell.rule_shape.smooth_from > FIRST_BLOCKS
    reasons = {
        "rare wrong stops are not counted for items with few blocks": met.real_blocks,
        "rare wrong stops from a low sample variance are not counted": cell.rule.uses_variance,
        "the rule is not smooth in τ, so its rare wrong stops may not be counted": has_gaps,
    }
    return [reason for reason, holds in reasons.items() if holds]


class _Mixture(NamedTuple):
    """The law from which an item's drift is drawn."""

    rate: Array  # The chance of any drift at all.
    shares: Array  # [n], of each drift, given that there is one.
    drifts: Array  # [2, n], in standard deviations a block, of the walk's independent normals.

    def draw(self, stream: Stream) -> Array:
        chosen = jnp.sum(jnp.cumsum(self.shares)[:-1] < stream.uniform(counters.WHICH_TILT))
        return self.drifts[:, chosen] * (stream.uniform(counters.IS_TILTED) < self.rate)

    def weight(self, law: BlockLaw, walk: Walk) -> Array:
        """Returns the walk's likelihood under the true law, over that under this mixture."""
        sum_alpha, sum_beta = walk.gains
        (own,), (shared, rest) = law.factor
        first = safe_divide(sum_alpha, own)
        normals = jnp.stack([first, safe_divide(sum_beta - shared * first, rest)])
        # A drift along no noise is no change of law.
        drifts = self.drifts * (jnp.stack([own, rest]) > 0)[:, None]
        exponents = normals @ drifts - walk.tau * jnp.sum(drifts**2, axis=0) / 2
        ratios = jnp.exp(jnp.minimum(exponents, _LARGEST_EXPONENT))
        return 1 / (1 - self.rate + self.rate * self.shares @ ratios)


def _explore_with_drift(task: Task, drift: Array, can_tilt: Array) -> Explored:
    """Explores with the gains' means moved, and gives the walk's sums from the true means."""
    law = task.law
    of_alpha, of_beta = Walk.origin(law).leap(law, jnp.ones(()), list(drift)).gains
    shifted = law._replace(alpha=law.alpha + of_alpha, beta=law.beta + of_beta)
    # A tilted walk must stay normal, as its likelihood is that of a normal one.
    item = task.item and task.item._replace(is_taken_as_normal=can_tilt)
    tails = select(can_tilt, Tails(), task.tails)
    found = explore(task._replace(law=shifted, tails=tails, item=item), is_whole=True)
    walk = found.state.walk
    sum_alpha, sum_beta = walk.gains
    gains = sum_alpha + walk.tau * of_alpha, sum_beta + walk.tau * of_beta
    return found._replace(state=found.state._replace(walk=walk._replace(gains=gains)))


def _tilted(task: Task, rates: _ForItem) -> Explored:
    """Explores an item under the mixture, and works out its weight."""
    law, stream = task.law, task.stream
    tilts, can_tilt = tilted_drifts(task.rule, task.rule_shape, law), ~is_small(task)
    rare_errors = jnp.where(tilts.chance < _RARE, tilts.expected_error, 0).ravel()
    shares = can_tilt * rare_errors**_TEMPER
    mixture = _Mixture(
        rate=rates.wrong_stop * (shares.sum() > 0),
        shares=safe_divide(shares, shares.sum()),
        drifts=tilts.drift.reshape(2, -1),
    )
    found = _explore_with_drift(task, mixture.draw(stream), can_tilt)
    weight = mixture.weight(law, found.state.walk)

    p, size = found.p, jnp.maximum(jnp.abs(law.alpha), jnp.abs(law.beta))
    wrong, unlikely = is_wrong(p, tilts.right), jnp.minimum(p, 1 - p)
    losses = _ForItem(wrong_stop=size * rare_errors.sum(), unlikely_coin=size * unlikely)
    if task.rule.facts.fixed_set:  # Its coin is tossed here, with an unlikely side made likelier.
        is_rare = (unlikely > 0) & (unlikely < _RARE)
        raised = jnp.where(is_rare, jnp.maximum(rates.unlikely_coin / 2, unlikely), unlikely)
        flips = found.done & (stream.uniform(counters.COIN) < raised)
        weight *= jnp.where(flips, safe_divide(unlikely, raised), (1 - unlikely) / (1 - raised))
        p = jnp.where(found.done, (p > 0.5) ^ flips, p)
        wrong = jnp.where(tilts.right * (1 - tilts.right) == 0, p != tilts.right, wrong)
        losses = losses._replace(unlikely_coin=losses.unlikely_coin * is_rare)
    extra = _Extra(
        weight=weight,
        is_wrong=wrong & found.done,
        losses=losses,
        is_normal=task.tails.normal_from == 0,
        is_tilted=can_tilt,
    )
    return found._replace(p=p, extra=extra)


@functools.partial(cached_jit, static_argnums=4)
def _batch(root: Stream, indices: Array, cell: Cell, rates: _ForItem, parts: Parts) -> _Sample:
    """Makes the tilted runs whose streams are the root's children at `indices`."""
    cell = as_arrays(cell)
    horizon, is_random = cell.horizon, not cell.rule.fixed_set

    def tilted(task: Task) -> Explored:
        return _tilted(task, jax.tree.map(lambda x: x[task.rule.item], rates))

    def one(stream: Stream) -> _Sample:
        instance, _ = cell.instance.arranged(stream, Leap.tabulates, cell.d)
        items = explore_items(
            stream, own := cell._replace(instance=instance), horizon, parts, tilted
        )
        found, extra = items.found, items.found.extra
        (regret,) = regret_curve(stream, instance, items, horizon[None], None, is_random)
        again = stream.child(counters.REPLAY)
        gap = gap_without_errors(again, own, parts, items, extra.is_wrong)
        lost = extra.is_wrong.any() * (horizon - items.starts[-1]) * (items.commit_gap - gap)
        is_coarse = found.early & (found.state.walk.tau > RESOLUTION)
        is_coarse &= not cell.rule.has_known_shape
        met = _Approximations(
            normal_tails=~extra.is_normal,
            real_blocks=~extra.is_tilted,
            coarse_tests=is_coarse,
            assumed=items.assumed,
        )
        return _Sample(regret, lost, extra.weight.prod(), extra.losses, met, items.needs_slot_walk)

    runs = jax.vmap(lambda k: one(root.child(k)))(indices)
    losses = jax.tree.map(lambda x: x.mean(axis=0), runs.losses)
    met, needs_slot_walk = jax.tree.map(jnp.any, (runs.met, runs.needs_slot_walk))
    return runs._replace(losses=losses, met=met, needs_slot_walk=needs_slot_walk)
