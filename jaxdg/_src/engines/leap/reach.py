"""How far a walk can get, and after how many blocks its sums are close to normal.

A sum strays by at most Z standard deviations, plus the lesser of what Bernstein's and Hoeffding's
bounds add for its jumps. A stretch is passed over only if the rule, as it is at the stretch's end,
holds nowhere within that reach.

A sum is not normal if it has few blocks or rare successes, or if its prefix has a rare event. That
may be one rare coin, or many coins that must all miss. Nor is it if the coins pick a normal noise's
variance. The variance and the largest jump tell how many blocks mend that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.tolerances import Z
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.local import gains_along
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.policies.rule import Rule

# Where in its reach a walk is tested: the centre, the rim of the square, and four points between.
_RIM = np.array([[x, y] for x in (-1, 0, 1) for y in (-1, 0, 1)])
_INNER = tolerances.INNER_POINTS * np.eye(2)
_POINTS = np.vstack([_RIM, _INNER, -_INNER]).T
_STEEPEST_LOSS = 1.5  # ℓ* moves by at most this times what α and β do.


class Tails(NamedTuple):
    """How a block departs from the normal law. The defaults say that it does not."""

    jump: Any = 0.0  # The largest step that a rare event gives α or β.
    scale: Any = 0.0  # Their sub-Gaussian parameter.
    noise_blocks: Any = 0.0  # From here on, the summed noise is close to normal,
    prefix_blocks: Any = 0.0  # and from here on, the prefix's effect is too, or is drowned.

    @property
    def normal_from(self) -> Array:
        """The τ from which the summed gains are close to normal."""
        return jnp.maximum(self.noise_blocks, self.prefix_blocks)


def max_prefix_effects(instance: Instance) -> Array:
    """Returns how far the earlier items can move each item's gains, as float[d].

    By submodularity, the extremes are with none of them and with all.
    """
    d, local = instance.f.d, local_gains_of(instance.f)
    alpha, beta = jax.vmap(lambda p: gains_along(local, jnp.full(d, p)))(jnp.array([0.0, 1.0]))
    return jnp.maximum(jnp.ptp(alpha, axis=0), jnp.ptp(beta, axis=0))


def prefix_variance(variance: Array, noise: Array, c: Array) -> Array:
    """Returns the part of a gain's variance that is not the noise's, unless it is only rounding."""
    rounding = tolerances.PREFIX_ROUNDING * c**2 + tolerances.NOISE_ROUNDING * noise
    return jnp.where(variance - noise > rounding, variance - noise, 0)


def blocks_to_normal(prefix: Array, others: Array, jump: Array) -> Array:
    """Returns after how many blocks the prefix's part of a summed gain is normal, or is drowned.

    Args:
        prefix: Its variance in one block.
        others: The rest of the variance, which is taken to be smooth.
        jump: How far one event can move the gain.
    """
    squared_jump, variance = jnp.maximum(jump**2, 4 * prefix), prefix + others
    share, between_jumps = safe_divide(prefix, variance), safe_divide(squared_jump, variance)
    # The sum's skewness is at most share·√(between_jumps / τ).
    skewed = jnp.maximum(share / tolerances.LARGEST_SKEWNESS**2, tolerances.FEWEST_JUMPS)
    shaped = jnp.maximum(between_jumps * share * skewed, tolerances.FEWEST_JUMPS)
    # Its lattice is fine enough by itself, or is blurred once the rest spreads over one jump.
    fine = tolerances.LATTICE_VARIANCE * safe_divide(squared_jump, prefix)
    smooth = jnp.minimum(fine, safe_divide(squared_jump, others, jnp.inf))
    return jnp.where(share > tolerances.NEGLIGIBLE_SHARE, jnp.maximum(shaped, smooth), 0)


def tails_of(
    law: BlockLaw,
    noise_scale: Array | None,
    c: Array,
    effect: Array | None,
    largest_jump: Array | None = None,
) -> Tails:
    """Returns how a block departs from the normal law, by the worse of α and β in each way.

    Args:
        law: The block's law.
        noise_scale: The noise's own sub-Gaussian parameter, or None if the noise is normal.
        c: The bound on f.
        effect: How far the earlier items can move a gain, or None if they are all certain.
        largest_jump: How far one event among them can. By default it is as far as all together,
            however likely each coin is, since the event may be that many all miss.
    """
    found = Tails()
    for variance, noise in zip(law.variances, law.noise, strict=True):
        jump = squared_scale = noise_blocks = prefix_blocks = jnp.zeros(())
        if noise_scale is not None:  # A gain is the difference of two rewards.
            is_noisy = noise > tolerances.NOISE_ROUNDING * c**2
            squared_scale = jnp.where(is_noisy, jnp.maximum(2 * noise_scale**2, noise), 0)
            jump = clipped_sqrt(2 * squared_scale)
            noise_blocks = tolerances.LATTICE_VARIANCE * safe_divide(jump**2, noise)
        if effect is not None:
            prefix = prefix_variance(variance, noise, c)
            step = effect if largest_jump is None else largest_jump
            prefix_blocks = blocks_to_normal(prefix, noise, step)
            width = jnp.maximum(effect, 2 * clipped_sqrt(prefix)) * (prefix > 0)
            jump += width
            squared_scale += width**2 / 4 + noise * (noise_scale is None)  # By Hoeffding's lemma.
        own = (jump, clipped_sqrt(squared_scale), noise_blocks, prefix_blocks)
        found = Tails(*map(jnp.maximum, found, own))
    return found


def with_mixed_variances(tails: Tails, law: BlockLaw, variance_bound: Array) -> Tails:
    """Returns a block's tails if its noise is normal, with a variance that the prefix's coins pick.

    A mixture of normal laws is not normal. If their variances are at most v and m on average, its
    excess kurtosis is at most 3(v/m - 1), and that of a sum falls as 1/τ.
    """
    mean = jnp.stack(law.noise)
    most = jnp.maximum(2 * variance_bound, mean.max())  # A gain is the difference of two rewards.
    excess = 3 * (safe_divide(most, mean, 1.0) - 1)
    return tails._replace(
        jump=tails.jump + jnp.sqrt(2 * most),
        scale=jnp.sqrt(tails.scale**2 + most - mean.min()),
        noise_blocks=tolerances.FEWEST_JUMPS * excess.max(),
    )


def beyond_normal(tails: Tails, sd: Array, blocks: Array, deviations: Any) -> Array:
    """Returns how much further than a normal sum this one strays, with no greater chance.

    It is the lesser of Bernstein's bound and the sub-Gaussian one.
    """
    by_jumps = jnp.minimum(blocks, deviations**2 / 6) * tails.jump
    return jnp.minimum(by_jumps, deviations * jnp.maximum(tails.scale - sd, 0) * jnp.sqrt(blocks))


def is_far_from_stopping(law: BlockLaw, tails: Tails, g: Array, blocks: Array) -> Array:
    """Tells, by the sub-Gaussian bound alone, that UpdExp cannot fire in its first blocks."""
    scale = jnp.maximum(tails.scale, jnp.sqrt(jnp.maximum(*law.variances)))
    fall = jnp.maximum(-smallest_loss(law.alpha, law.beta)[1], 0)
    return g > _STEEPEST_LOSS * Z * scale + fall * jnp.sqrt(blocks)


def may_stop(
    rule: Rule, law: BlockLaw, tails: Tails, walk: Walk, first: Array, last: Array
) -> Array:
    """Tells whether the rule could hold after `first` to `last` more blocks, each [stretches]."""
    if rule.facts.method is None:
        return jnp.zeros(last.shape, bool)

    def reach(blocks: Array) -> list[Array]:
        """Returns how far each of the walk's sums can move."""
        sds, root = map(jnp.sqrt, law.variances), jnp.sqrt(blocks)
        gains = [Z * sd * root + beyond_normal(tails, sd, blocks, Z) for sd in sds]
        return gains + [Z * jnp.sqrt(blocks * sum(x**2 for x in row)) for row in law.squares]

    centre = walk._replace(tau=walk.tau + last)
    if rule.width is not None:
        # This margin is concave in τ.
        alpha, beta, *_ = reach(last)
        least = smallest_loss(*centre.sums(law))[1] - _STEEPEST_LOSS * jnp.maximum(alpha, beta)
        return least + rule.width * jnp.sqrt(centre.tau) <= 0
    # The region only grows, so the last one is tested on all the estimates that the stretch can
    # reach. Those spread most after τ more blocks, and their centre closes in on the true means.
    widest = jnp.clip(walk.tau, first, last)
    growth, closing = centre.tau / (walk.tau + widest), (last - first) / (walk.tau + first)
    radii = [
        radius * growth + jnp.abs(total) * closing
        for radius, total in zip(reach(widest), walk.coordinates, strict=True)
    ]
    points = _POINTS
    if law.squares:  # Each point with both variances low, and with both high.
        points = np.hstack([np.vstack([_POINTS, np.full_like(_POINTS, x)]) for x in (-1, 1)])
    parts = zip(walk.coordinates, radii, points, strict=True)
    moved = (old + radius[None, :] * point[:, None] for old, radius, point in parts)
    around = Walk.of(centre.tau[None, :], moved)
    estimates = around.estimates(law)
    if law.squares:  # A point's own distance from the mean is not to lower the variances.
        kept = around._replace(gains=walk.gains).estimates(law)
        estimates = estimates._replace(var_alpha=kept.var_alpha, var_beta=kept.var_beta)
    return rule.stops(estimates).any(axis=0)


def ladder(top: Array, rungs: int) -> Array:
    """Returns whole numbers that rise evenly, on a log scale, from 1 to `top`."""
    top = jnp.maximum(top, 1)
    steps = jnp.exp(jnp.log(top).astype(jnp.float32) * np.linspace(0, 1, rungs, dtype=np.float32))
    return jnp.where(np.arange(rungs) == rungs - 1, top, jnp.minimum(jnp.round(steps), top))


def clear_span(
    rule: Rule, law: BlockLaw, tails: Tails, walk: Walk, most: Array, rungs: int
) -> Array:
    """Returns a number of blocks, at most `most`, in which the rule all but surely cannot hold."""
    ends = ladder(most, rungs)
    starts = jnp.minimum(jnp.pad(ends[:-1], (1, 0)) + 1, ends)
    first = jnp.where(may_stop(rule, law, tails, walk, starts, ends), ends, jnp.inf).min()
    return jnp.minimum(jnp.where(ends < first, ends, 0).max(), most)
