"""The paper's constants g, γ and τ_max, and those of the other policies. Logarithms are natural."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base.arithmetic import safe_divide, safe_power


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

    Example:
        >>> round(dg.confidence_width(2, 1e6, c=1.0, sigma=0.1).item(), 3)
        9.425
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

    Example:
        >>> round(dg.tau_max(2, 1e6).item())
        24390
    """
    horizon = _float(horizon)
    return jnp.cbrt(horizon) ** 2 * jnp.cbrt(jnp.log(d * horizon))


def rgl_blocks(horizon: ArrayLike) -> Array:
    """Returns the blocks that RGL plays on each item (Fourati et al., AISTATS 2023)."""
    horizon = _float(horizon)
    return jnp.ceil(jnp.cbrt(horizon * jnp.sqrt(25 / 32 * jnp.log(horizon))) ** 2)


def settled_width(d: ArrayLike, horizon: ArrayLike, sigma: ArrayLike, delta: ArrayLike) -> Array:
    """Returns Settled DG-ETC's 3σ√L, with L = log(4dT²/δ)."""
    return 3 * sigma * jnp.sqrt(jnp.log(4 * d * _float(horizon) ** 2 / delta))


def settled_blocks(horizon: ArrayLike, c: ArrayLike, width: ArrayLike) -> Array:
    """Returns Settled DG-ETC's cap (0.75·Tσ√L / c)^(2/3), and at least 1."""
    return jnp.maximum(safe_power(safe_divide(_float(horizon) * width, 4 * c), 2 / 3), 1)


def etcg_repeats(d: ArrayLike, k: ArrayLike, horizon: ArrayLike) -> Array:
    """Returns how often ETCG plays each addition (Nie et al., UAI 2022), and at least once."""
    root = jnp.sqrt(2 * jnp.log(_float(horizon)))
    return jnp.maximum(jnp.ceil(jnp.cbrt(horizon * root / (d + 2 * d * k * root)) ** 2), 1)
