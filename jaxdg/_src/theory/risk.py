"""Where an item's walk must stray for the rule to decide it wrongly, and how likely that is.

A distance is a z: the walk strays that far about as often as a standard normal exceeds z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.engines.leap.reach import Tails, beyond_normal, ladder
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.kernels.bisection import bisect
from jaxdg._src.policies.rule import GainEstimates, Rule
from jaxdg._src.smoothness.proof import FIRST_BLOCKS, RuleShape

# How many τ are looked at, evenly on a log scale. After a step, the risk may fall steeply.
_RUNGS, _RUNGS_FOR_STEPS = 32, 128
_HALVINGS_OF_TAU = 50  # They leave one block at any horizon.
# Directions in the plane of the gains. The nearest wrong stop can be a corner, which a coarse
# circle misses. Tilted walks spread over it by themselves, and each direction costs them time.
_FINE, _COARSE = 128, 16
_FARTHEST, _HALVINGS = 9.0, 6  # The chance beyond is 1e-19. Halving finds z to within 0.07.
_ORDINARY_ERROR = 0.25  # A fractional p that errs by less has not decided otherwise.
_ALL_BUT_CERTAIN = 1e-6  # A p this near 0 or 1 has no ordinary error.
_Z_STEP = 0.5  # The loss times its chance has a peak about 1 wide.
_VARIANCE_ANGLES = np.radians([20, 40, 60, 80])  # How much of z goes to lowering the variances.


class TiltedDrifts(NamedTuple):
    """The nearest wrong decision at each of some τ [taus] and in each direction [directions]."""

    right: Array  # The p that the true gains get.
    drift: Array  # [2, taus, directions], standard deviations a block that lead there.
    chance: Array  # [taus, directions], of straying that far.
    expected_error: Array  # The chance, times the error in p.


class Risk(NamedTuple):
    """What wrong decisions do to a regret."""

    added: Array  # What they lose. Either way to decide a tie is as good.
    # How far they may move it, up or down. At a tie with a fractional p, an error loses nothing
    # itself, but fixes a coin on which the later items' gains depend.
    moved: Array


def is_wrong(p: Array, right: Array) -> Array:
    """Tells whether p decides otherwise than the true gains do, beyond ordinary error."""
    return jnp.abs(p - right) > jnp.where(right * (1 - right) == 0, 0, _ORDINARY_ERROR)


class _Directions(NamedTuple):
    """Unit vectors along which the estimates may stray, by component, each [directions]."""

    first: np.ndarray  # These two are the independent normals that move the gains.
    second: np.ndarray
    lowers_var_alpha: np.ndarray
    lowers_var_beta: np.ndarray


def _circle(count: int) -> _Directions:
    """Returns evenly spread directions in the gains' plane."""
    angles = np.arange(count) * 2 * np.pi / count
    return _Directions(np.cos(angles), np.sin(angles), np.zeros(count), np.zeros(count))


def _with_low_variances() -> _Directions:
    """Returns the fine circle, and coarse ones that also lower either variance or both."""
    circles, coarse = [_circle(_FINE)], _circle(_COARSE)
    for angle in _VARIANCE_ANGLES:
        in_plane, lowering = np.cos(angle), np.full(_COARSE, np.sin(angle))
        for of_alpha, of_beta in (1, 0), (0, 1), (0.5**0.5, 0.5**0.5):
            gains = in_plane * coarse.first, in_plane * coarse.second
            circles.append(_Directions(*gains, of_alpha * lowering, of_beta * lowering))
    return _Directions(*np.concatenate(circles, axis=1))


def _low_variance(variance: Array, tails: Tails, tau: Array, z: Array) -> Array:
    """Returns a sample variance that is z low."""
    spread = 2 / (9 * jnp.maximum(tau - 1, 1))  # Wilson and Hilferty's cube root of χ²/dof.
    of_normal = (1 - z * jnp.sqrt(spread)) ** 3
    # A mean of squares has a sub-Gaussian lower tail, with variance E[x⁴] ≤ jump²·variance.
    of_jumps = 1 - z * safe_divide(tails.jump, jnp.sqrt(variance * tau))
    return variance * jnp.maximum(jnp.minimum(of_normal, of_jumps), 0) * (tau > 1)


def _blocks_to_look_at(rule: Rule, shape: RuleShape, law: BlockLaw, rungs: int) -> Array:
    """Returns rising τ. They include the first at which the rule can hold, to the block.

    At a least number of blocks all the risk may lie there, and none at the next rung.
    """
    taus = ladder(rule.reachable_cap, rungs)
    if not shape.has_steps:
        return taus
    circle = _circle(_COARSE)
    farthest = [_FARTHEST * circle.first, _FARTHEST * circle.second]

    def can_stop(tau: Array) -> Array:
        walk = Walk.origin(law).leap(law, jnp.full(_COARSE, jnp.ceil(tau)), farthest)
        estimates = walk.estimates(law)._replace(var_alpha=law.var_alpha, var_beta=law.var_beta)
        return rule.stops(estimates).any()

    high = jnp.where(jax.vmap(can_stop)(taus), taus, taus[-1]).min()
    _, earliest = bisect(can_stop, jnp.where(taus < high, taus, 0).max(), high, _HALVINGS_OF_TAU)
    each_early_block = jnp.arange(1, min(shape.smooth_from, FIRST_BLOCKS))
    others = jnp.minimum(jnp.append(each_early_block, jnp.ceil(earliest)), taus[-1])
    return jnp.sort(jnp.append(taus, others))


def _without_error(rule: Rule, law: BlockLaw, taus: Array) -> tuple[Array, GainEstimates]:
    """Returns the p that the true gains get, and their estimates at the first τ that ends them."""
    usual = Walk.origin(law)._replace(tau=taus).estimates(law)
    usual = usual._replace(var_alpha=law.var_alpha, var_beta=law.var_beta)
    p, done, _ = rule.conclude(usual, rule.stops(usual))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, taus.shape)[jnp.argmax(done)], (p, usual))


def decision_without_error(
    rule: Rule, shape: RuleShape, law: BlockLaw
) -> tuple[Array, GainEstimates]:
    """Returns the p that an item's true gains get, and the estimates with which it then ends."""
    law = law._replace(squares=())
    return _without_error(rule, law, _blocks_to_look_at(rule, shape, law, _RUNGS))


def _nearest(
    rule: Rule, law: BlockLaw, tails: Tails, units: _Directions, taus: Array, looks_further: bool
) -> TiltedDrifts:
    """Searches the walk's surroundings for the places where the item ends wrongly."""
    tau = jnp.broadcast_to(taus[:, None], (len(taus), len(units.first)))
    first, second, lowers_alpha, lowers_beta = (component[None] for component in units)

    def ending(z: Array) -> tuple[Array, Array]:
        walk = Walk.origin(law).leap(law, tau, [z * first, z * second])
        in_plane = z * np.hypot(first, second)

        def widened(total: Array, sd: Array) -> Array:
            further = beyond_normal(tails, sd, tau, in_plane)
            return total * (1 + safe_divide(further, in_plane * sd * jnp.sqrt(tau)))

        walk = Walk.of(tau, map(widened, walk.gains, map(jnp.sqrt, law.variances)))
        estimates = walk.estimates(law)._replace(
            var_alpha=_low_variance(law.var_alpha, tails, tau, z * lowers_alpha),
            var_beta=_low_variance(law.var_beta, tails, tau, z * lowers_beta),
        )
        p, done, _ = rule.conclude(estimates, rule.stops(estimates))
        return p, done

    right, _ = _without_error(rule, law, taus)

    def error(z: Array) -> Array:
        p, done = ending(z)
        return jnp.where(done & is_wrong(p, right), jnp.abs(p - right), 0)

    inside, outside = bisect(lambda z: error(z) > 0, 0 * tau, 0 * tau + _FARTHEST, _HALVINGS)
    z, is_new = (inside + outside) / 2, jnp.diff(taus, prepend=0)[:, None] > 0
    chance = ndtr(-z) * is_new
    mean_excess = 1 / (1 + z)  # A normal that is beyond z is about that far beyond.
    expected_error = chance * error(outside + mean_excess)

    def or_further(step: Array, largest: Array) -> Array:
        """Returns the larger of an expected error so far and that at one more distance.

        A p that leaves 0 or 1 smoothly does its harm far beyond where it first errs.
        """
        p, done = ending(jnp.full_like(tau, z := step * _Z_STEP))
        counts = done & is_new & (right * (1 - right) < _ALL_BUT_CERTAIN)
        return jnp.maximum(largest, jnp.where(counts, ndtr(-z) * jnp.abs(p - right), 0))

    if looks_further:
        expected_error = jax.lax.fori_loop(1, int(_FARTHEST / _Z_STEP), or_further, expected_error)
    drift = (z / jnp.sqrt(tau))[None] * jnp.stack([first, second])
    return TiltedDrifts(right, drift, chance, expected_error)


def tilted_drifts(rule: Rule, shape: RuleShape, law: BlockLaw) -> TiltedDrifts:
    """Returns the drifts that lead a normal walk to wrong decisions."""
    law = law._replace(squares=())
    taus = _blocks_to_look_at(rule, shape, law, _RUNGS)
    return _nearest(rule, law, Tails(), _circle(_COARSE), taus, looks_further=False)


def risk(rule: Rule, shape: RuleShape, law: BlockLaw, tails: Tails) -> Risk:
    """Returns roughly what wrong decisions on this item do to the regret of each later round.

    Where the sums are not normal, it takes a bound on their tails, and so errs high.
    """
    units = _with_low_variances() if rule.facts.uses_variance else _circle(_FINE)
    law = law._replace(squares=())
    taus = _blocks_to_look_at(rule, shape, law, _RUNGS_FOR_STEPS if shape.has_steps else _RUNGS)
    has_own_p = rule.facts.has_own_probability
    found = _nearest(rule, law, tails, units, taus, looks_further=has_own_p)
    error, has_coin = found.expected_error.max(axis=1).sum(), found.right * (1 - found.right) > 0
    larger = jnp.maximum(jnp.abs(law.alpha), jnp.abs(law.beta))
    stake = jnp.minimum(larger, jnp.abs(law.alpha - law.beta))
    return Risk(added=error * stake, moved=error * jnp.where(has_coin, larger, stake))
