"""What release 0.3 added, as kept in `fixtures/limited-v2.zip`: size limits, influence, learners.

`python tests/stored_limited.py FILE.zip` stores it with whichever jaxdg is installed, and pickles
`problems()` beside it. The fixtures were made by release 0.3.0 (commit bb14e3d), with JAX 0.10.2.
"""

import copy
import functools
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from stored import store

import jaxdg as dg

WORTH = np.array([0.9, 0.1, 0.5, 0.3])


class Stepped(dg.SetFunction):
    """Has a memo, and operations whose parameters are more than numbers."""

    def __init__(self, weights):
        self.d, self.weights = len(weights), weights

    @functools.cached_property
    def steps(self):
        return np.array([0.5, 1.0, 1.5])

    def value(self, mask):
        total = self.weights @ mask
        step = jnp.searchsorted(self.steps, total)
        return jnp.linalg.solve(2 * jnp.eye(1), jnp.zeros(1).at[0].add(step + total))[0]


class Shifted(dg.Noise):
    """Sees the set, holds its function's data and draws a mean at once."""

    unbiased = True

    def for_function(self, f):
        fitted = copy.copy(self)
        fitted.widths = np.full(f.d, 0.125)
        return fitted

    def sample(self, key, values, c, *, mask):
        return self.sample_mean(key, values, c, 1.0, mask=mask)

    def sample_mean(self, key, values, c, rounds, *, mask):
        heads = jax.random.binomial(key, rounds, 0.5)
        return values + (self.widths @ mask) * (2 * heads / rounds - 1)

    def moments(self, values, c, *, mask):
        return values, (self.widths @ mask) ** 2

    def sub_gaussian(self, c):
        return self.widths.sum()


class Rotating(dg.Policy):
    """Keeps to the size limit, and reports its own progress."""

    def init(self, setting):
        return jnp.arange(setting.d) < (setting.max_size or 1)

    def ask(self, key, state):
        return dg.Repeat(state, 3)

    def tell(self, state, mask, reward):
        return jnp.roll(state, 1)

    def read_progress(self, key, state):
        return dg.Progress(jnp.arange(len(state)), 1.0 * state, False, False)


def influence(**options):
    graph = nx.DiGraph([("yak", "ant"), ("yak", "fox"), ("fox", "ant"), ("ant", "owl")])
    return dg.Influence(graph, 0.5, worlds=32, **options)


def limited_problems():
    return {
        "modular": dg.Problem(dg.Modular(WORTH), max_size=2),
        "greedy": dg.Problem(dg.Modular(WORTH), dg.Bernoulli(), optimum="greedy", max_size=1),
        "influence": dg.Problem(influence(), dg.Cascade(), max_size=2),
        "code": dg.Problem(Stepped(WORTH), Shifted(), max_size=2),
    }


def unlimited_problems():
    costly = influence(weights=[1, 2, 1, 1], costs=WORTH)
    return {
        "cascade": dg.Problem(costly, dg.Cascade()),
        "gaussian": dg.Problem(costly, dg.Gaussian(0.5)),
        "shifted": dg.Problem(dg.Modular(WORTH - 0.4), Shifted()),
    }


def problems():
    return limited_problems() | unlimited_problems()


def studies():
    """Returns the arguments of each stored sweep."""
    shared = {"seeds": 2, "checkpoints": 2}
    limited = ["etcg", "mse3", "og-opaque", "uniform", Rotating()]
    return {
        "limited": {"problems": limited_problems(), "policies": limited, "horizons": 40, **shared},
        "unlimited": {
            "problems": unlimited_problems(),
            "policies": ["dg-etc", "rgl", "gradient"],
            "horizons": 40,
            **shared,
        },
        "leap": {
            "problems": unlimited_problems(),
            "policies": ["dg-etc", "rgl"],
            "horizons": 1e6,
            **shared,
        },
    }


def live_policies():
    return {"etcg": dg.ETCG(), "mse3": dg.MSE3(), "og": dg.OGOpaque(), "rotating": Rotating()}


def write(archive):
    store(studies(), live_policies(), archive, max_size=2)
    Path(archive).with_suffix(".pickle").write_bytes(pickle.dumps(problems()))


if __name__ == "__main__":
    import stored_limited  # So that the pickle names the classes' module, and not __main__.

    stored_limited.write(sys.argv[1])
