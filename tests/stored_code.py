"""Users' code of the kinds that release 0.2 added, as kept in `fixtures/code-v2.zip`.

`python tests/stored_code.py FILE.zip` stores it with whichever jaxdg is installed.
`pickled_problems()` gives `fixtures/problems-v2.pickle`, and a sweep of `leaps()` gives
`fixtures/leap-v2.zip`. All were made by release 0.2.0 (commit 8892597), with JAX 0.10.2.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
from stored import store

import jaxdg as dg

WEIGHTS = np.linspace(0.25, 1, 18)


class Linear(dg.SetFunction):
    def __init__(self, weights):
        self.d, self.weights = len(weights), weights

    def value(self, mask):
        return self.weights @ mask

    def mean_gains(self, order):
        return OwnWeight(self.weights)

    def maximiser(self):
        return self.weights > 0

    def upper_bound(self):
        return self.weights.sum()


class OwnWeight(dg.LocalGains):
    def __init__(self, weights):
        self.weights = weights

    def gains(self, memo, item):
        return self.weights[item], -self.weights[item]


class Ring(dg.Cut):
    def __init__(self, d):
        arcs = np.roll(np.diag(np.arange(1.0, d + 1)), 1, axis=0)
        super().__init__(arcs + arcs.T)


class BoundedRing(Ring):
    def upper_bound(self):
        return 2 * super().upper_bound()


def on_host(mask):
    result = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(lambda x: np.float32(x.any()), result, mask, vmap_method="sequential")


class EachItem(dg.Noise):
    unbiased = is_normal = True

    def sample(self, key, values, c, *, mask):
        return values + 0.1 * jax.random.normal(key, mask.shape) @ mask

    def moments(self, values, c, *, mask):
        return values, 0.01 * mask.sum()

    def sub_gaussian(self, c):
        return 0.2


class Width(dg.DoubleGreedyPolicy):
    fixed_set = True
    factor = 2

    def loss_width(self, setting, *, item):
        return self.factor * (item + 1) * setting.sigma


class Banking(dg.DGETC):
    def init_memory(self, setting):
        return 0.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return memory + tau

    def margin(self, alpha, beta, tau, setting, *, memory, var_alpha):
        return 3 + memory / 2 + var_alpha - tau


class Patient(dg.DGETC):
    def margin(self, alpha, beta, tau, setting):
        return jnp.maximum(super().margin(alpha, beta, tau, setting), 8 - tau)


class Narrow(Patient):
    """Release 0.2 ran this without its parent's least number of blocks."""

    def loss_width(self, setting):
        return setting.sigma / 8


class Phased(dg.Policy):
    def init(self, setting, *, key):
        return {"mask": jax.random.bernoulli(key, 0.5, (setting.d,)), "played": 0.0}

    def ask(self, key, state):
        return dg.Repeat(state["mask"], 3 + state["played"])

    def tell(self, state, mask, reward, *, rounds):
        return {"mask": mask ^ (reward < 0.5), "played": state["played"] + rounds}


def studies():
    """Returns the arguments of each stored sweep."""
    functions = {
        "fast path": Linear(WEIGHTS),
        "sum": 2 * Linear(WEIGHTS) + dg.Modular(-WEIGHTS),
        "own constructor": 2 * Ring(4).reorder([1, 0, 3, 2]),
        "own bound": 2 * BoundedRing(4).reorder([1, 0, 3, 2]),
        "callback": dg.FromCallable(on_host, 2),
    }
    problems = {name: dg.Problem(f) for name, f in functions.items()}
    problems["noise"] = dg.Problem(dg.Modular([1.0, -1.0]), EachItem())
    sizes = {f"d = {d}": dg.Problem(dg.Modular(WEIGHTS[:d])) for d in (2, 3)}
    policies = [Width(), Banking(), Patient(), Phased(), dg.Anytime(Width(), 8)]
    shared = {"horizons": [40], "seeds": 2, "engine": "step", "checkpoints": 2}
    return {
        "functions": {"problems": problems, "policies": "uniform", **shared},
        "policies": {"problems": sizes, "policies": policies, **shared},
        "lost rule": {"problems": sizes, "policies": Narrow(), **shared},
    }


class Approximate(dg.DGETC):
    def __init__(self):
        super().__init__()
        self.approximate = 0.5


def leaps():
    policies = {"built-in": dg.DGETC(), "mine": Approximate()}
    return {
        "problems": dg.Problem(dg.Table([0, 1])),
        "policies": policies,
        "horizons": 1e9,
        "seeds": 2,
    }


def problems():
    built_in = {name: dg.random_functions(name, 3, 1)[0] for name in ("cut", "coverage")}
    return {
        "sum": dg.Problem(built_in["cut"] + 2 * built_in["coverage"], dg.Bernoulli(), c=99.0),
        "code": dg.Problem(2 * Linear(WEIGHTS[:3]), EachItem(), order=[2, 0, 1]),
    }


def pickled_problems():
    return pickle.dumps(problems())


def live_policies():
    return {"banking": Banking(), "phased": Phased(), "anytime": dg.Anytime(Phased(), 8)}


if __name__ == "__main__":
    store(studies(), live_policies(), sys.argv[1])
