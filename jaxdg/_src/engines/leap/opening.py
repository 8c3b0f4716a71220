"""The first draw of an item under UpdExp: its stop itself, or else a leap to just before it.

Where ℓ* is one linear form within the walk's reach, UpdExp fires when a walk with drift μ and
deviation σ reaches g√τ. Write √τ = (g/μ)(1 - εz), with ε = σ/g, so that z is the walk's noise at
its stop, over √τ. The Hermite martingales give E[Heₙ(z)(1 - εz)ⁿ] = 0 for every n ≥ 1, which the
density φ(z)/(1 - εz) solves. That is drawn by its Cornish-Fisher series.

That needs gains that cannot reach a border between zones, and a cap that is out of reach too.
Siegmund's correction adds the overshoot, and must be a small share of τ. Otherwise the opening goes
to the last τ at which a stop is still out of reach.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.forms import Form, is_curved, lower_bounds, tangent_at, touching
from jaxdg._src.engines.leap.tolerances import Z
from jaxdg._src.engines.leap.walk import BlockLaw, Walk, overshoot
from jaxdg._src.xla.control import computed_once, select
from jaxdg._src.xla.streams import LARGEST_NORMAL

# The borders of the paper's five zones. Within each zone, ℓ* is smooth.
_BORDERS = ((1, 0), (0, 1), (1, -3), (3, -1))


class Opening(NamedTuple):
    """The law of an item's first draw. For a leap of a fixed length, ε and the delay are 0."""

    is_stop: Array
    blocks: Array  # (g/μ)², or the leap's length.
    epsilon: Array
    delay: Array  # The mean blocks from the continuous walk's stop to the first whole one's.
    across: tuple[Array, Array]  # How the sums of α and β move with z√τ,
    along: tuple[Array, Array]  # and with an independent normal of that size.

    @classmethod
    def of(cls, law: BlockLaw, g: Array, limit: Array, may_stop: bool) -> "Opening":
        """Returns the first draw's law, from a block's law, the width g and the limit on τ."""
        wall = computed_once(touching(law.alpha, law.beta))
        fall, sd, clear = computed_once((-wall.drift(law), wall.sd(law), _clear_blocks(law, g)))
        epsilon, centre = safe_divide(sd, g, jnp.inf), safe_divide(g, fall, jnp.inf) ** 2
        # The boundary itself moves away at half the walk's speed.
        delay = safe_divide(overshoot(fall / 2, sd), fall / 2)
        latest = centre * (1 + LARGEST_NORMAL * epsilon) ** 2 + delay + 1
        is_stop = may_stop & (fall > 0) & (g > 0) & (latest < limit)
        is_stop &= epsilon <= tolerances.NOISIEST_BLOCK
        is_stop &= 2 * epsilon * centre >= tolerances.FEWEST_BLOCKS_OF_SPREAD
        is_stop &= delay <= tolerances.LAST_STRETCH_SHARE * centre
        is_stop = computed_once(is_stop & _is_straight(law, clear, sd * safe_divide(g, fall)))
        (with_alpha, with_beta), along = wall.directions(law)
        (own,), (shared, rest) = law.factor
        first, second = select(
            is_stop, ((-sd * with_alpha, -sd * with_beta), along), ((own, shared), (0 * rest, rest))
        )
        return cls(
            is_stop=is_stop,
            blocks=jnp.where(is_stop, centre, jnp.minimum(jnp.maximum(clear, 1), limit)),
            epsilon=jnp.where(is_stop, epsilon, 0),
            delay=jnp.where(is_stop, delay, 0),
            across=first,
            along=second,
        )

    def draw(self, normals: tuple[Array, Array]) -> Walk:
        """Returns the walk at its end, from two standard normals."""
        (normal, side), epsilon = computed_once(normals), self.epsilon
        z = normal + epsilon * (1 + epsilon * (normal / 2 + epsilon * (normal**2 + 5) / 3))
        shrink = 1 - epsilon * z
        root = jnp.sqrt(self.blocks) * shrink
        pairs = zip(self.across, self.along, strict=True)
        gains = (root * (z * across + side * along) for across, along in pairs)
        return Walk.of(jnp.round(self.blocks * shrink**2 + self.delay), gains)


def _clear_blocks(law: BlockLaw, g: Array) -> Array:
    """Returns how many blocks pass from the start before UpdExp can fire."""
    blocks = jnp.asarray(jnp.inf)
    for form in computed_once(lower_bounds(law.alpha, law.beta)):
        room, fall = g - Z * form.sd(law), jnp.maximum(-form.drift(law), 0)
        blocks = jnp.minimum(blocks, jnp.where(room > 0, safe_divide(room, fall, jnp.inf) ** 2, 0))
    return jnp.floor(blocks)


def _is_straight(law: BlockLaw, blocks: Array, spread: Array) -> Array:
    """Tells whether ℓ* is one form after so many blocks, beside the spread of its sum."""
    is_straight = jnp.maximum(law.alpha, law.beta) > 0
    for border in (Form(*map(jnp.asarray, pair)) for pair in _BORDERS):
        is_straight &= border.drift(law) ** 2 * blocks > Z**2 * border.at(*border.covariances(law))
    _, across = tangent_at(law.alpha, law.beta)
    most = tolerances.NEGLIGIBLE_BEND * spread * 2 * (law.alpha + law.beta)
    is_slight = across.at(*across.covariances(law)) <= most
    return is_straight & (is_slight | ~is_curved(law.alpha, law.beta))
