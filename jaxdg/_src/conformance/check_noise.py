"""Checks a noise's stated moments and flags against its samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.cell import rewards
from jaxdg._src.cell.facts import sees_sets
from jaxdg._src.cell.instance import Instance
from jaxdg._src.conformance.common import LEVEL, require, traced, unoptimised_jit
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.changing import Changing
from jaxdg._src.functions.modular import Modular
from jaxdg._src.noises.base import Noise
from jaxdg._src.problems.problem import Problem, prepared
from jaxdg._src.xla.streams import Stream

_SETS, _DRAWS, _POOLED = 6, 40_000, 20
_Z = scipy.stats.norm.isf(LEVEL / 200)  # Shared among the tests below.


def check_noise(noise: Noise, f: SetFunction | None = None) -> None:
    """Tests a noise, and raises AssertionError at the first promise that it breaks.

    `sample` must be pure and give finite, independent rewards. `moments`, `unbiased`, `is_normal`
    and `sample_mean` must match 40,000 of them on each of six sets, at significance level 1e-6.
    `sub_gaussian` must be at least their standard deviation, and allow for their tails.

    Args:
        noise: The noise.
        f: The function whose sets and values to try it on. A noise that sees the set needs it.

    Example:
        >>> dg.check_noise(dg.Bernoulli())
    """
    checks.instance_of("noise", noise, Noise, "jaxdg.Gaussian(0.1)")
    if f is None and sees_sets(noise):
        raise ValueError("this noise takes a mask, so give the function too: check_noise(noise, f)")
    if isinstance(f, Changing):
        raise ValueError("check_noise takes one function: give it each of f.functions in turn")
    f = Modular(np.linspace(0.1, 0.5, 5)) if f is None else f
    masks: Any = np.random.default_rng(0).random(f.d)[None] < np.linspace(0, 1, _SETS)[:, None]
    with jax.enable_x64(True), waiting.announced("Checking the noise"):
        problem = Problem(f, noise)
        noise = traced(problem.noise, ActionSet(f.d))
        instance = as_arrays(Instance.of(prepared(problem)))
        values = jnp.asarray(unoptimised_jit(lambda f: f(masks))(instance.f))
        root = Stream.from_seed(0)

        def many(draw: Any, count: int) -> np.ndarray:
            return np.asarray(
                jax.lax.map(lambda k: draw(root.child(k)), np.arange(count), batch_size=500)
            )

        drawn = many(lambda s: rewards.draw(instance, s.key(), values, lambda: masks), _DRAWS)
        require(np.isfinite(drawn).all(), "sample gives NaN or infinite rewards")
        _check_spread(drawn, float(instance.sigma))
        if noise.has_shortcut.unbiased:
            _require_mean(drawn, values, "unbiased is True, so the mean reward should be")
        if noise.has_shortcut.moments:
            moments = unoptimised_jit(lambda x: rewards.moments(instance, x, lambda: masks))
            mean, variance = moments(values)
            _require_mean(drawn, mean, "moments gives the mean")
            _require_mean((drawn - mean) ** 2, variance, "moments gives the variance")
        if noise.has_shortcut.is_normal:
            scores = ((drawn - mean)[:, variance > 0] / np.sqrt(variance[variance > 0])).ravel()
            is_normal = not scores.size or scipy.stats.kstest(scores, "norm").pvalue > LEVEL / 4
            require(is_normal, "is_normal is True, but the rewards are not normal")
        elif noise.has_shortcut.sample_mean:
            rounds = jnp.asarray(float(_POOLED))
            pooled = many(
                lambda s: rewards.draw_mean(instance, s.child(1), values, lambda: masks, rounds),
                _DRAWS,
            )
            added = drawn.reshape(-1, _POOLED, _SETS).mean(axis=1)
            found = scipy.stats.ks_2samp(np.float32(pooled), np.float32(added), method="asymp")
            require(found.pvalue.min() > LEVEL / 24, "sample_mean is not the mean of many samples")


def _require_mean(sample: np.ndarray, stated: Any, what: str) -> None:
    found, size, stated = sample.mean(axis=0), np.abs(sample).max(), np.asarray(stated)
    # The last term allows for an outcome too rare to have been drawn.
    limit = _Z * scipy.stats.sem(sample) + 20 * size / len(sample) + 1e-12
    k = int(np.argmax(np.abs(found - stated) - limit))
    require(
        abs(found[k] - stated[k]) <= limit[k], f"{what} {stated[k]:.6g}, but it is {found[k]:.6g}"
    )


def _check_spread(drawn: np.ndarray, sigma: float) -> None:
    """Checks that rewards are independent, and that σ covers their variance and their tails."""
    centred, n = drawn - drawn.mean(axis=0), len(drawn)
    varies = centred.std(axis=0) > 1e-12 * np.abs(drawn).max()
    if varies.sum() > 1:
        ranks = scipy.stats.spearmanr(centred[:, varies][:, :2]).statistic
        require(abs(ranks) < 2 * _Z / n**0.5, "sample gives rewards that depend on each other")
    squares = centred**2
    least = (squares.mean(axis=0) - _Z * scipy.stats.sem(squares)).max()
    told = f"sub_gaussian gives σ = {sigma:.6g}"
    require(least <= sigma**2 + 1e-12, f"{told}, below the rewards' standard deviation")
    farthest = sigma * np.sqrt(2 * np.log(8 * drawn.size / LEVEL))
    require(np.abs(centred).max() <= farthest + 1e-9, f"{told}, but the tails are heavier")
