"""How far a walk can get, and after how many blocks its sums are close to normal."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, safe_divide
from jaxdg._src.engines.leap.walk import BlockLaw, Walk, Z
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.policies.rule import Rule

_COUNT = 1024  # A sum on a lattice is smooth enough once its variance is this many steps squared.
_SKEW = 1 / 16
_FEWEST = 64
_JUMPS = 7  # Beyond Z standard deviations, so many rare jumps have a chance under 1e-10.

# The centre, the rim of the unit square, and four points between.
_PROBES = np.array(
    [[x, y] for x in (-1, 0, 1) for y in (-1, 0, 1)] + [[0.4, 0], [-0.4, 0], [0, 0.4], [0, -0.4]]
).T


class Tails(NamedTuple):
    """How a block departs from the normal law. The defaults say that it does not."""

    jump: Any = 0.0  # The largest step that a rare event gives α or β.
    scale: Any = 0.0  # Their sub-Gaussian parameter.
    noise_blocks: Any = 0.0  # From here on, the summed noise is close to normal,
    prefix_blocks: Any = 0.0  # and from here on, the prefix's effect is too, or is drowned.


def tails(law: BlockLaw, sigma: Array | None, c: Array, swing: Any, rarest: Any) -> Tails:
    """Works out a block's tails.

    Args:
        law: The block's law.
        sigma: The noise's sub-Gaussian parameter, or None if the noise is normal.
        c: The bound on f.
        swing: How far the earlier items can move a gain, or None if they are all certain.
        rarest: The least p(1 - p) among them that is not 0.
    """
    found = Tails()
    for variance, noise in zip(law[3:5], law.noise, strict=True):
        jump = scale = noise_blocks = prefix_blocks = jnp.zeros(())
        if sigma is not None:
            is_noisy = noise > 1e-14 * c**2
            scale = jnp.where(is_noisy, jnp.maximum(2 * sigma**2, noise), 0)
            jump, noise_blocks = clipped_sqrt(2 * scale), _COUNT * safe_divide(2 * scale, noise)
        if swing is not None:
            prefix = variance - noise
            prefix = jnp.where(prefix > 1e-24 * c**2 + 1e-14 * noise, prefix, 0)
            # One coin's variance is its jump² · p(1 - p), and no more than all the coins' together.
            squared = jnp.minimum(jnp.maximum(swing**2, 4 * prefix), prefix / rarest)
            share, steps = safe_divide(prefix, variance), safe_divide(squared, variance)
            smoothed = safe_divide(squared, noise, jnp.inf)
            lattice = jnp.minimum(_COUNT * safe_divide(squared, prefix), smoothed)
            prefix_blocks = jnp.maximum(
                steps * share * jnp.maximum(share / _SKEW**2, _FEWEST), _FEWEST
            )
            prefix_blocks = jnp.where(share > 1e-6, jnp.maximum(prefix_blocks, lattice), 0)
            jump += clipped_sqrt(squared)
            scale += jnp.minimum(swing**2 / 4, prefix / rarest)
            scale += noise * (sigma is None)
        own = (jump, clipped_sqrt(scale), noise_blocks, prefix_blocks)
        found = Tails(*map(jnp.maximum, found, own))
    return found


def may_stop(rule: Rule, law: BlockLaw, tails: Tails, walk: Walk, blocks: Array) -> Array:
    """Tells, for each of these numbers of further blocks [k], whether the rule could hold then."""
    if rule.form is None:
        return jnp.zeros(blocks.shape, bool)
    radii = []
    for variance in law[3:5]:
        sd, root_blocks = jnp.sqrt(variance), jnp.sqrt(blocks)
        beyond = Z * jnp.maximum(tails.scale - sd, 0) * root_blocks
        radii.append(
            Z * sd * root_blocks + jnp.minimum(jnp.minimum(blocks, _JUMPS) * tails.jump, beyond)
        )
    centre = Walk(walk.tau + blocks, walk.off)
    if rule.width is not None:  # ℓ* moves by at most 3/2 of what α and β do.
        least = smallest_loss(*centre.sums(law))[1] - 1.5 * jnp.maximum(*radii)
        return least + rule.width * jnp.sqrt(centre.tau) <= 0
    radii += [Z * jnp.sqrt(blocks * sum(x**2 for x in row)) for row in law.squares]
    probes = _PROBES
    if law.squares:  # Each point with both variances low, and with both high.
        probes = np.hstack([np.vstack([_PROBES, np.full_like(_PROBES, x)]) for x in (-1, 1)])
    parts = zip(walk.off, radii, probes, strict=True)
    off = tuple(old + radius[None, :] * probe[:, None] for old, radius, probe in parts)
    seen = Walk(centre.tau[None, :], off).seen(law)
    if law.squares:  # The probes' own distance from the mean is not to lower the variances.
        variances = Walk(centre.tau[None, :], (*walk.off[:2], *off[2:])).seen(law)[3:]
        seen = type(seen)(*seen[:3], *variances)
    return rule.stops(seen).any(axis=0)


def ladder(top: Array, rungs: int) -> Array:
    """Returns whole numbers that rise evenly, on a log scale, from 1 to `top`."""
    top = jnp.maximum(top, 1)
    steps = jnp.exp(jnp.log(top).astype(jnp.float32) * np.linspace(0, 1, rungs, dtype=np.float32))
    return jnp.where(np.arange(rungs) == rungs - 1, top, jnp.minimum(jnp.round(steps), top))


def clear_span(
    rule: Rule, law: BlockLaw, tails: Tails, walk: Walk, most: Array, rungs: int
) -> Array:
    """Returns a number of blocks, at most `most`, in which the rule all but surely cannot hold."""
    blocks = ladder(most, rungs)
    first = jnp.where(may_stop(rule, law, tails, walk, blocks), blocks, jnp.inf).min()
    return jnp.minimum(jnp.where(blocks < first, blocks, 0).max(), most)
