"""Laws after a random prefix with exact means, and second moments estimated without bias."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import safe_sqrt
from jaxdg._src.cell import rewards
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import counters
from jaxdg._src.engines.blocks import is_random
from jaxdg._src.engines.items import SettledSets
from jaxdg._src.engines.leap.laws.fixed import Finished, Laws, SecondMoments
from jaxdg._src.engines.leap.tolerances import PATHS
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import local_gains_of, mean_gains_of
from jaxdg._src.kernels.sampling import block_sets, draw_masks
from jaxdg._src.xla.control import update_if
from jaxdg._src.xla.streams import Stream


def _with_noise(
    instance: Instance, law: BlockLaw, spread: Array, p: Array, item: Array, stream: Stream
) -> BlockLaw:
    """Returns a block's law with an unbiased noise added, given its four values' variances."""
    if instance.facts.noise.sees_sets:  # Each set must come with its own value.
        sets = block_sets(draw_masks(stream, p, PATHS), item)
        _, variances = rewards.moments(instance, instance.f(sets), lambda: sets)
    else:  # Averaging at ± one standard deviation is exact for a variance quadratic in the value.
        signs = jnp.array([[-1.0], [1.0]])
        values = jnp.stack(law.values)[None] + signs * safe_sqrt(spread)[None]
        _, variances = rewards.moments(instance, values)
    return law.with_noise(variances.mean(axis=0))


class _PathsState(NamedTuple):
    means: SettledSets
    paths: SettledSets  # Each field has a row for each path. The values are less their means.
    fractional: Array  # How many items have been.


class Paths(Laws):
    """The laws for a family with `mean_gains`: exact means, and a covariance from more memos.

    Path k settles an item at p ± √(p(1 - p)). That has a coin's mean and variance, so the gains,
    being linear in each item, get a coin's first two moments, and no outcome is too rare to be met.
    The signs are rows of a Hadamard matrix, so the effects of any 31 fractional items in a row are
    exactly uncorrelated. A family with a cheaper `local_gains` gets real coins instead.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.d = instance, instance.f.d
        self.local, self.paths = mean_gains_of(instance.f), local_gains_of(instance.f)
        self.has_coins = instance.facts.f.local_gains

    def start(self) -> _PathsState:
        memos = jax.tree.map(lambda x: jnp.repeat(x[None], PATHS, 0), self.paths.start())
        paths = SettledSets(memos, jnp.zeros(PATHS), jnp.zeros(PATHS))
        return _PathsState(super().start(), paths, jnp.int32(0))

    def block(self, state: Any, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        alpha, beta = means = self.local.gains(state.means.memo, item)

        def from_the_means(_: Any) -> tuple[Array, Array]:
            on_each = jax.vmap(self.paths.gains, (0, None), axis_size=PATHS)  # A memo may be None.
            alphas, betas = on_each(state.paths.memo, item)
            return alphas - alpha, betas - beta

        deviations = update_if(state.fractional > 0, from_the_means, (jnp.zeros(PATHS),) * 2)
        values = state.paths.block_values(*deviations)
        moments = jax.tree.map(jnp.mean, SecondMoments.products(*deviations, total=sum(values)))
        law = BlockLaw(state.means.block_values(alpha, beta), alpha, beta, **moments._asdict())
        spread = jnp.stack([jnp.mean(x**2) for x in values])
        return _with_noise(self.instance, law, spread, p, item, stream), (means, deviations)

    def settle(self, state: Any, work: Any, item: Array, p: Array, stream: Stream) -> Any:
        (means, (alphas, betas)), k = work, jnp.arange(PATHS, dtype=jnp.int32)
        shift = stream.uniform(counters.PATH_SHIFT)
        if self.has_coins:
            strata = jnp.argsort(stream.uniform(counters.FIRST_PATH + k))
            own = 1.0 * ((strata + shift) / PATHS < p)
        else:
            row = jax.lax.population_count(k & (state.fractional % (PATHS - 1) + 1))
            is_up = (row & 1 == 1) ^ (shift < 0.5)
            own = p + jnp.where(is_up, 1, -1) * safe_sqrt(p * (1 - p))
        alpha, beta = means
        paths = SettledSets(
            jax.vmap(self.paths.settle, (0, None, 0))(state.paths.memo, item, own),
            state.paths.value_of_x + own * alphas + (own - p) * alpha,
            state.paths.value_of_y + (1 - own) * betas - (own - p) * beta,
        )
        fractional = state.fractional + ((p > 0) & (p < 1))
        return _PathsState(self._settled(state.means, means, item, p), paths, fractional)

    def finish(self, state: Any, p: Array, laws: BlockLaw, stream: Stream) -> Finished:
        return Finished(laws, state.means.value_of_x, jnp.mean(state.paths.value_of_x**2))


class Multilinear(Laws):
    """The laws for a family that has only a `mean`.

    The covariance is exact in the part of f that is linear in the coins, and is estimated from real
    blocks in the rest.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.d = instance, instance.f.d

    def start(self) -> None:
        return None

    def settle(self, state: Any, work: Any, item: Array, p: Array, stream: Stream) -> None:
        return None

    def block(self, state: None, p: Array, item: Array, stream: Stream) -> tuple[BlockLaw, Any]:
        f, corners = self.instance.f, block_sets(p, item)

        def moments(_: tuple[Array, Array]) -> tuple[Array, Array]:
            means, slopes = jax.vmap(jax.value_and_grad(f.mean))(corners)
            own = stream.child(counters.SAMPLED_PREFIXES)
            coins = draw_masks(own, jax.lax.stop_gradient(p), PATHS)
            rest = f(block_sets(coins, item)) - means[None] - (coins - p[None]) @ slopes.T
            return means, (slopes * (p * (1 - p))[None]) @ slopes.T + rest.T @ rest / PATHS

        means, covariance = update_if(is_random(p), moments, (f(corners > 0.5), jnp.zeros((4, 4))))
        law = BlockLaw.of(list(means), covariance)
        return _with_noise(self.instance, law, jnp.diag(covariance), p, item, stream), None
