"""The sweeps kept in `fixtures`: every family, noise and kind of user's code.

`python tests/stored.py FILE.zip` stores them with whichever jaxdg is installed. Format 1 knew a
user's class by its source, so the classes below must stay as they are, to the letter.
"""

import functools
import shutil
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdg as dg


class NoisyOr(dg.SetFunction):
    def __init__(self, chances):
        self.d, self.chances = len(chances), np.array(chances)

    def value(self, mask):
        return self.mean(mask)

    def mean(self, x):
        return 1 - jnp.prod(1 - self.chances * x)


class Named(dg.Coverage):
    def describe(self):
        return "a coverage function"


class Coin(dg.Noise):
    unbiased = True

    def sample(self, key, values, c):
        return values + 0.5 * jax.random.rademacher(key, values.shape)

    def sub_gaussian(self, c):
        return 0.5

    def moments(self, values, c):
        return values, 0.25


class Cautious(dg.Gaussian):
    def sub_gaussian(self, c):
        return 2 * self.sigma


class Separated(dg.DoubleGreedyPolicy):
    def __init__(self, z):
        self.margin, self.patience = z, 3

    def stop(self, alpha, beta, tau, setting):
        return (jnp.abs(alpha - beta) * jnp.sqrt(tau) > self.margin) & (tau > self.patience)


class Patient(dg.DGETC):
    least = 5

    def stop(self, alpha, beta, tau, setting):
        return super().stop(alpha, beta, tau, setting) & (tau >= self.least)


class Sticky(dg.Policy):
    def init(self, setting):
        return {"mask": jnp.zeros(setting.d, bool), "best": jnp.zeros(())}

    def ask(self, key, state):
        return state["mask"] ^ jax.random.bernoulli(key, 0.2, state["mask"].shape)

    def tell(self, state, mask, reward):
        kept = jnp.where(reward > state["best"], mask, state["mask"])
        return {"mask": kept, "best": jnp.maximum(reward, state["best"])}


def _matrix(rows, columns, one_in=1):
    """Returns a fixed matrix that no library's random numbers decide."""
    k = np.arange(rows * columns).reshape(rows, columns)
    return (k * k % 13 + 1) / 16 * ((k * k * k // 7 + k // 3) % one_in == 0)


def functions():
    small, arcs, rows = _matrix(4, 4), _matrix(40, 40, 17), _matrix(30, 40, 11)
    ragged = scipy.sparse.vstack([np.ones((1, 300)), scipy.sparse.eye_array(300)])
    back = np.arange(40)[::-1]
    return {
        "table": dg.Table([0, 1, 1, 0.5]),
        "example": dg.SignedPower([0.9, -0.7, 0.5, -0.8], 0.8),
        "modular": dg.Modular([1, -2, 3, 0]),
        "cut": dg.Cut(small + small.T),
        "sparse cut": dg.Cut(arcs, directed=True),
        "reordered cut": dg.Cut(arcs, directed=True).reorder(back),
        "coverage": dg.Coverage(small > 0.3, small[0], 0.25),
        "sparse coverage": dg.Coverage(rows > 0, 1.0, 0.5),
        "ragged coverage": dg.Coverage(ragged, 1.0, 0.5),
        "facility": dg.FacilityLocation(small, 0.25),
        "sparse facility": dg.FacilityLocation(rows, 0.5).reorder(back),
        "concave": 2 * dg.ConcaveOverModular(small, 0.5, 0.25),
        "log-det": dg.LogDet(small @ small.T + np.eye(4)),
        "sum": dg.Cut(small, True) + 2 * dg.SignedPower([0.5, -0.25, 1, 0], 1),
        "reordered table": dg.Table([0, 1, 2, 0.5]).reorder([1, 0]),
        "callable": dg.FromCallable(lambda mask: mask.sum() * (~mask).sum(), 4),
        "callable with a mean": dg.FromCallable(jnp.sum, 26, mean=jnp.sum),
        "float32": dg.FromCallable(lambda mask: mask.sum().astype(jnp.float32) / 4, 4),
        "subclass": NoisyOr([0.25, 0.5, 0.75]),
        "subclass of a family": Named(small > 0.3),
    }


@functools.cache
def studies():
    """Returns the arguments of each stored sweep."""
    table = dg.Table([0, 1, 1, 0.5])
    noises = [dg.Uniform(0.5), dg.Bernoulli(), dg.ClippedGaussian(0.5), Coin(), Cautious(0.5)]
    noisy = {type(noise).__name__: dg.Problem(table, noise) for noise in noises}
    noisy["ordered"] = dg.Problem(table, c=2, optimum=1, order=[1, 0])
    noisy["shuffled"] = dg.Problem(table, order="random")
    policies = [dg.DGETC(0.5, 0.25), dg.RGL(), dg.UniformRandom(), dg.Anytime(first_epoch=8)]
    policies += [Separated(2.0), Patient(), Sticky(), dg.Anytime(Sticky())]
    shared = {"horizons": [40], "seeds": 2, "engine": "step", "checkpoints": 2}
    problems = {name: dg.Problem(f) for name, f in functions().items()}
    return {
        "families": {"problems": problems, "policies": "uniform", **shared},
        "noises": {"problems": noisy, "policies": "uniform", **shared},
        "policies": {"problems": dg.Problem(table), "policies": policies, **shared},
    }


def live_policies():
    return {"anytime": dg.Anytime(first_epoch=8), "rule": Separated(2.0), "sticky": Sticky()}


def store(studies, live_policies, archive, **limit):
    with tempfile.TemporaryDirectory() as folder:
        for name, arguments in studies.items():
            dg.sweep(**arguments, out=f"{folder}/{name}")
        for name, policy in live_policies.items():
            live = dg.Live(policy, 3, 100, 1.0, 0.1, **limit)
            for _ in range(14):
                live.tell(0.25 * live.ask().sum())
            live.save(f"{folder}/{name}.npz")
            np.save(f"{folder}/{name}-next.npy", live.ask())
        shutil.make_archive(archive.removesuffix(".zip"), "zip", folder)


if __name__ == "__main__":
    store(studies(), live_policies(), sys.argv[1])
