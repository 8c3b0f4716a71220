"""Marginal gains, and their running estimates (Algorithm 2, lines 21 to 23)."""

from typing import Any

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def block_gains(rewards: Any) -> tuple[Array, Array]:
    """Returns the gains of adding and of removing an item, from a block's four rewards [4, ...]."""
    return rewards[1] - rewards[0], rewards[3] - rewards[2]


def estimate_gains(
    alpha: ArrayLike, beta: ArrayLike, tau: ArrayLike, rewards: ArrayLike
) -> tuple[Array, Array, Array]:
    """Folds one four-round block into the estimates of an item's marginal gains (Algorithm 2).

    Args:
        alpha: float[...], the mean gain so far of adding the item to X.
        beta: float[...], the mean gain so far of removing it from Y.
        tau: int[...], the number of blocks behind those means.
        rewards: float[..., 4], the rewards of X, X + i, Y and Y - i, in that order.

    Returns:
        The new alpha, beta and tau.

    Example:
        >>> [x.item() for x in dg.estimate_gains(1.0, 0.0, 1, jnp.array([0.0, 2.0, 3.0, 2.0]))]
        [1.5, -0.5, 2]
    """
    rewards, tau = jnp.asarray(rewards, float), jnp.asarray(tau)
    chex.assert_axis_dimension(rewards, -1, 4)
    added, removed = block_gains(jnp.moveaxis(rewards, -1, 0))
    return (tau * alpha + added) / (tau + 1), (tau * beta + removed) / (tau + 1), tau + 1
