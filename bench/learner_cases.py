"""The sweeps that `learners.py` times. Release 0.3 can run them too."""

from typing import NamedTuple

import jax.numpy as jnp
import networkx
import numpy as np
import scipy.sparse
from harness import sparse_graph

import jaxdg as dg

SIGMA, K = 0.1, 4
SITES, CUSTOMERS, SITES_A_CUSTOMER = 200, 400, 3


class Case(NamedTuple):
    """The first arguments of `sweep`."""

    problem: dg.Problem
    policy: dg.Policy
    horizon: int
    runs: int


class Coins(dg.Policy):
    """A user's learner: it moves each item's chance towards the sets that beat the mean reward."""

    def init(self, setting):
        return {"p": jnp.full(setting.d, 0.5), "mean": 0.0, "rate": 0.1 / setting.c}

    def ask(self, key, state):
        return dg.sample_sets(key, state["p"], len(state["p"]))[0]

    def tell(self, state, mask, reward):
        p, advantage = state["p"], reward - state["mean"]
        p = jnp.clip(p + state["rate"] * advantage * (mask - p), 0.01, 0.99)
        return state | {"p": p, "mean": state["mean"] + 0.05 * advantage}


def karate():
    return networkx.to_scipy_sparse_array(networkx.karate_club_graph(), weight=None)


def large_graph():
    """Returns a graph of the size of Gset's G14: 800 nodes, and about 4,700 edges."""
    return sparse_graph(800) > 0


def covers(d):
    return np.arange(d)[None] // 5 == np.arange(d // 5)[:, None]


def _services():
    rng, entries = np.random.default_rng(0), CUSTOMERS * SITES_A_CUSTOMER
    places = np.repeat(np.arange(CUSTOMERS), SITES_A_CUSTOMER), rng.integers(SITES, size=entries)
    return scipy.sparse.csr_array((rng.random(entries), places), shape=(CUSTOMERS, SITES))


def coverage():
    return dg.Coverage(_services() > 0, 1.0, 1.0)


def facility_location():
    return dg.FacilityLocation(_services(), 0.5)


def gradient(graph):
    horizon, runs = (10_000, 512) if graph.shape[0] < 100 else (2000, 128)
    return Case(dg.Problem(dg.Cut(graph), dg.Gaussian(SIGMA)), dg.GradientBandit(), horizon, runs)


def mse3(d):
    problem = dg.Problem(dg.Coverage(covers(d)), dg.Gaussian(SIGMA), c=K, max_size=K)
    return Case(problem, dg.MSE3(), *((5000, 1024) if d < 100 else (5000, 256)))


def users_policy(f):
    return Case(dg.Problem(f, dg.Gaussian(SIGMA)), Coins(), 4000, 128)


def cascades():
    """Returns ETCG on a graph of the size of the Facebook one: 534 nodes, and 8,000 arcs."""
    f = dg.Influence(sparse_graph(534, degree=15) > 0)
    return Case(dg.Problem(f, dg.Cascade(), max_size=K), dg.ETCG(), 10**12, 8)
