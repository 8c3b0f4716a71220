"""The loss ℓ and UpdExp (Algorithm 4), in closed form. Everything works element by element."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base.arithmetic import safe_divide

# Rewards on a lattice make exact ties common, and rounding must not break them.
_TIE = 1 - 1e-11


def loss(alpha: ArrayLike, beta: ArrayLike, p: ArrayLike) -> Array:
    """The paper's loss ℓ = max((1 - p)α, pβ) - (pα + (1 - p)β) / 2.

    Args:
        alpha: float[...], the gain of adding the item.
        beta: float[...], the gain of removing it.
        p: float[...], the probability of adding it.

    Returns:
        float[...].

    Example:
        >>> dg.loss(1.0, -0.5, 1.0).item()
        -0.5
    """
    p = jnp.asarray(p, float)
    return jnp.maximum((1 - p) * alpha, p * beta) - (p * alpha + (1 - p) * beta) / 2


def is_interior(alpha: Array, beta: Array) -> Array:
    """Tells whether ℓ is least strictly inside (0, 1): same signs, and a ratio under 3."""
    a, b = jnp.abs(alpha), jnp.abs(beta)
    return ((alpha > 0) == (beta > 0)) & (a < 3 * _TIE * b) & (b < 3 * _TIE * a)


def smallest_loss(alpha: ArrayLike, beta: ArrayLike) -> tuple[Array, Array]:
    """Minimises ℓ over p in [0, 1], anywhere on the (α, β) plane.

    The minimum lies at 0, 1 or α / (α + β). A tie goes to the end point, and between ends to 1.

    Args:
        alpha: float[...].
        beta: float[...].

    Returns:
        The minimiser p and the minimum ℓ*, each float[...].

    Example:
        >>> [round(x.item(), 4) for x in dg.smallest_loss(0.4, 0.6)]
        [0.4, -0.02]
    """
    alpha, beta = jnp.asarray(alpha, float), jnp.asarray(beta, float)
    adds = alpha >= jnp.minimum(beta, _TIE * beta)
    p = jnp.where(is_interior(alpha, beta), safe_divide(alpha, alpha + beta), adds)
    return p, loss(alpha, beta, p)


def greedy_probability(alpha: ArrayLike, beta: ArrayLike) -> Array:
    """Returns double greedy's α₊ / (α₊ + β₊), which is 1 at 0 / 0."""
    added, removed = jnp.maximum(alpha, 0.0), jnp.maximum(beta, 0.0)
    return jnp.where(removed > 0, safe_divide(added, added + removed), 1.0)


@jax.jit
def loss_margin(alpha: ArrayLike, beta: ArrayLike, tau: ArrayLike, g: ArrayLike) -> Array:
    """Returns (ℓ* + g / √τ)·√τ. XLA would divide by an inexact reciprocal square root."""
    return smallest_loss(alpha, beta)[1] * jnp.sqrt(jnp.asarray(tau, float)) + g


def can_stop(alpha: ArrayLike, beta: ArrayLike, tau: ArrayLike, g: ArrayLike) -> Array:
    """Lines 2 and 4 of Algorithm 4: tells whether some p has ℓ + g / √τ ≤ 0."""
    return loss_margin(alpha, beta, tau, g) <= 0


def final_probability(alpha: ArrayLike, beta: ArrayLike, stopped: ArrayLike) -> Array:
    """Lines 5 and 9 of Algorithm 4: the p of an item that met the test, or else ran to τ_max."""
    return jnp.where(stopped, smallest_loss(alpha, beta)[0], greedy_probability(alpha, beta))


def update_exploration(
    alpha: ArrayLike, beta: ArrayLike, tau: ArrayLike, g: ArrayLike, tau_max: ArrayLike
) -> tuple[Array, Array]:
    """UpdExp, Algorithm 4: decides whether an item has been explored enough.

    Args:
        alpha: float[...], the estimated gain of adding the item.
        beta: float[...], the estimated gain of removing it.
        tau: int[...], the blocks played on it, at least 1.
        g: The confidence width, from `confidence_width`.
        tau_max: The cap on blocks, from `tau_max`.

    Returns:
        p, float[...], which stays ½ until the item is done, and done, bool[...].

    Example:
        >>> [x.item() for x in dg.update_exploration(1.0, -0.5, 400, g=9.0, tau_max=1e4)]
        [1.0, True]
    """
    stopped = can_stop(alpha, beta, tau, g)
    done = stopped | (jnp.asarray(tau) >= tau_max)
    return jnp.where(done, final_probability(alpha, beta, stopped), 0.5), done
