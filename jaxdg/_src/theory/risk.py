"""Where an item's walk must stray for the rule to decide it wrongly, and how likely that is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxdg._src.engines.leap.reach import ladder
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.policies.rule import GainEstimates, Rule

_RUNGS = 32
_FINE = 128  # Directions. The nearest wrong stop can be a corner, which a coarse fan passes by.
_FARTHEST = 9.0  # In standard deviations. The chance beyond is 1e-19.


class WrongTurns(NamedTuple):
    """The nearest wrong decision at each of some τ [rungs] and in each direction [directions]."""

    right: Array  # The p that the true gains get.
    drift: Array  # [2, rungs, directions], standard deviations a block that lead there.
    chance: Array  # [rungs, directions], of straying that far.
    harm: Array  # The same, times the error in p.


def is_wrong(p: Array, right: Array) -> Array:
    """Tells whether p decides otherwise than the true gains do, beyond ordinary error."""
    return jnp.abs(p - right) > jnp.where(right * (1 - right) == 0, 0, 0.25)


def wrong_turns(rule: Rule, law: BlockLaw, directions: int = 16) -> WrongTurns:
    """Searches the normal walk's surroundings for the places where the item ends wrongly."""
    law, rungs = law._replace(squares=()), ladder(rule.cap, _RUNGS)
    tau = jnp.broadcast_to(rungs[:, None], (_RUNGS, directions))
    angles = np.arange(directions) * 2 * np.pi / directions
    units = np.stack([np.cos(angles), np.sin(angles)])[:, None, :]

    def ending(tau: Array, normals: Array) -> tuple[Array, Array]:
        seen = Walk.origin(law).leap(law, tau, list(normals)).seen(law)
        seen = GainEstimates(*seen[:3], law.var_alpha, law.var_beta)
        p, done, _ = rule.conclude(seen, rule.stops(seen))
        return p, done

    p, done = ending(rungs, jnp.zeros(2))
    right = p[jnp.argmax(done)]

    def error(radius: Array) -> Array:
        p, done = ending(tau, radius[None] * units)
        return jnp.where(done & is_wrong(p, right), jnp.abs(p - right), 0)

    def halve(k: Array, radius: Array) -> Array:
        step = _FARTHEST * 0.5 ** (k + 1)
        return jnp.where(error(radius - step) > 0, radius - step, radius)

    radius = jax.lax.fori_loop(0, 6, halve, jnp.full(tau.shape, _FARTHEST)) - _FARTHEST / 128
    is_new = jnp.diff(rungs, prepend=0)[:, None] > 0
    chance = ndtr(-radius) * is_new
    harm = chance * error(radius + 1 / (1 + radius) + _FARTHEST / 128)
    return WrongTurns(right, (radius / jnp.sqrt(tau))[None] * units, chance, harm)


def risk(rule: Rule, law: BlockLaw) -> Array:
    """Returns roughly what wrong decisions on this item add to the regret of each later round."""
    harm = wrong_turns(rule, law, _FINE).harm
    return harm.max(axis=1).sum() * jnp.maximum(jnp.abs(law.alpha), jnp.abs(law.beta))
