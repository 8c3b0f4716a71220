"""The paper's constants g, γ and τ_max, and RGL's block count. Logarithms are natural."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def _float(horizon: ArrayLike) -> Array:
    return jnp.asarray(float(horizon) if isinstance(horizon, int) else horizon, float)


def gain_scale(c: ArrayLike, sigma: ArrayLike) -> Array:
    """Returns √(2σ² + c²), the sub-Gaussian scale of one observed gain."""
    return jnp.hypot(2**0.5 * jnp.asarray(sigma, float), jnp.asarray(c, float))


def confidence_width(
    d: ArrayLike, horizon: ArrayLike, c: ArrayLike, sigma: ArrayLike, delta: ArrayLike = 1.0
) -> Array:
    """The paper's g: after τ blocks, UpdExp allows for an error of g / √τ a round.

    Args:
        d: The number of items.
        horizon: The number of rounds T.
        c: The bound on the function's values.
        sigma: The noise's sub-Gaussian parameter.
        delta: The confidence level, in (0, 1].

    Returns:
        float[...], as the arguments broadcast.
    """
    horizon = _float(horizon)
    log = jnp.log(d * horizon)
    # The paper divides c by the scale inside the bracket. Multiplied out, c = σ = 0 is no 0 / 0.
    bracket = gain_scale(c, sigma) * (1 + 2 * jnp.sqrt(log / horizon))
    bracket += 9 * c * jnp.cbrt(log / horizon)
    return jnp.sqrt(2 * (2 * log - jnp.log(delta))) * bracket


def estimation_width(
    d: ArrayLike, horizon: ArrayLike, c: ArrayLike, sigma: ArrayLike, delta: ArrayLike
) -> Array:
    """Returns the paper's γ, from its section on sufficient exploration."""
    horizon = _float(horizon)
    return 3 * gain_scale(c, sigma) * jnp.sqrt(jnp.log(d * horizon / delta) + jnp.log1p(horizon))


def tau_max(d: ArrayLike, horizon: ArrayLike) -> Array:
    """The paper's cap on an item's blocks, T^(2/3) log(dT)^(1/3), as a real number.

    Args:
        d: The number of items.
        horizon: The number of rounds T.

    Returns:
        float[...], as the arguments broadcast.
    """
    horizon = _float(horizon)
    return jnp.cbrt(horizon) ** 2 * jnp.cbrt(jnp.log(d * horizon))


def rgl_blocks(horizon: ArrayLike) -> Array:
    """Returns the blocks that RGL plays on each item (Fourati et al., AISTATS 2023)."""
    horizon = _float(horizon)
    return jnp.ceil(jnp.cbrt(horizon * jnp.sqrt(25 / 32 * jnp.log(horizon))) ** 2)
