"""Seeded random cases whose noise sees the set, for the tests and the bench.

They hold `leap` to `batch` at a horizon from 1e5 to 1e7, where sums are still far from normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from random_cases import Case, function

import jaxdg as dg

NOISES = ["cascade", "by size", "rare", "cascade", "one loud item"]


class BySize(dg.Noise):
    """Adds or takes away a step that grows with the set. Like `Cascade`, it knows its function."""

    unbiased = True

    def __init__(self, f, step):
        self.f, self.step = f, step

    def sample(self, key, values, c, *, mask):
        return self.f(mask) + self.step * mask.sum() * jax.random.rademacher(key, ())

    def sample_mean(self, key, values, c, rounds, *, mask):
        heads = jax.random.binomial(key, rounds, 0.5)
        return self.f(mask) + self.step * mask.sum() * (2 * heads / rounds - 1)

    def moments(self, values, c, *, mask):
        return values, (self.step * mask.sum()) ** 2

    def sub_gaussian(self, c):
        return self.step * self.f.d


class Rare(dg.Noise):
    """Pays the value twenty times over in one round of twenty, if the set holds the first item."""

    unbiased = True

    def sample(self, key, values, c, *, mask):
        return jnp.where(mask[0], 20 * values * jax.random.bernoulli(key, 0.05), values)

    def sample_mean(self, key, values, c, rounds, *, mask):
        share = jax.random.binomial(key, rounds, 0.05) / rounds
        return jnp.where(mask[0], 20 * values * share, values)

    def moments(self, values, c, *, mask):
        return values, 19 * values**2 * mask[0]

    def sub_gaussian(self, c):
        return 10 * c


class OneLoudItem(dg.Noise):
    """Is normal on each set, so a block after a coin for the first item is a mixture."""

    unbiased = is_normal = True

    def __init__(self, sigma):
        self.sigma = sigma

    def sample(self, key, values, c, *, mask):
        return values + self.sigma * mask[0] * jax.random.normal(key)

    def moments(self, values, c, *, mask):
        return values, self.sigma**2 * mask[0]

    def sub_gaussian(self, c):
        return self.sigma


def with_coins(build):
    """Draws functions until the first item's p is well away from 0 and 1."""
    while True:
        f = build()
        first = np.arange(f.d) == 0
        alpha, beta = f(first) - f(first & False), f(~first) - f(first | True)
        if 0 < alpha / 2.5 < beta < 2.5 * alpha:
            return f


def case(k):
    """Case k goes through the noises and through 2, 3, 5 and 12 items, and draws the rest."""
    rng, noise, d = np.random.default_rng(k), NOISES[k % 5], [2, 3, 5, 12][k % 4]

    def influence():
        arcs, costs = rng.random((d, d)) < 2 / d, 2 * rng.random(d)
        return dg.Influence(arcs, 0.5, 1.0, costs, worlds=64, seed=int(rng.integers(1000)))

    family = "influence" if noise == "cascade" else ["directed-cut", "coverage"][k // 5 % 2]
    f = with_coins(influence if noise == "cascade" else lambda: function(family, d, rng))
    size = dg.Problem(f).c / d
    laws = {"by size": BySize(f, size / d), "rare": Rare(), "one loud item": OneLoudItem(size)}
    horizon, scale = round(10 ** rng.uniform(5, 7)), float(10 ** rng.uniform(-2, 0))
    name = f"{family}, d = {d}, {noise} noise, T = {horizon:.1e}, scale {scale:.2g}"
    return Case(name, dg.Problem(f, laws.get(noise, dg.Cascade())), dg.DGETC(scale=scale), horizon)


def columns(case, engine, runs, seed):
    """Returns every τ, every p and the regret, as [runs, 2d + 1], and the cell's mark."""
    data = dg.sweep(case.problem, case.policy, case.rounds, runs, seed, engine, checkpoints=1)
    found = [data[name].values[0, 0, 0] for name in ("tau", "p", "regret")]
    return np.column_stack(found), data["approximate"].item()
