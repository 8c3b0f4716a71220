"""A random search for a bad directed cut, in NumPy. It uses no gradient, and none of jaxdg.

It takes the horizon to be endless, so that a policy knows every gain and exploring costs nothing.
"""

import functools
import time

import numpy as np

NUMBERS_AT_ONCE = 1 << 16  # Values of cuts, so that they stay in the cache.


def by_ratio(alpha, beta):
    """Double greedy's chance of taking an item, as RGL has it."""
    added, removed = np.maximum(alpha, 0), np.maximum(beta, 0)
    return np.divide(added, added + removed, out=np.ones_like(added), where=removed > 0)


def by_least_loss(jump):
    """Returns the chance that minimises the paper's loss, with its jump at a ratio of gains."""

    def chance(alpha, beta):
        is_interior = (alpha < jump * beta) & (beta < jump * alpha)
        return np.where(is_interior, by_ratio(alpha, beta), alpha >= beta)

    return chance


# The jump is at 3. A cut must be bad with it a tenth to either side, or a sweep would not agree.
AROUND_THE_JUMP = by_least_loss(2.7), by_least_loss(3.3)
# Each policy's chances, and whether it draws each item once and for all.
POLICIES = {
    "dg-etc": (AROUND_THE_JUMP, False),
    "settled-dg-etc": (AROUND_THE_JUMP, True),
    "rgl": ((by_ratio,), True),
}


@functools.cache
def arcs_cut(d):
    """Tells which arcs each set cuts, as [d * d, 2**d]. Item 0 is the highest bit."""
    sets = 1.0 * (np.arange(1 << d)[:, None] >> np.arange(d)[::-1] & 1)
    return (sets[:, :, None] * (1 - sets[:, None, :])).reshape(1 << d, d * d).T.copy()


def cuts(weights):
    """Returns the value of every set, as [graphs, 2**d]."""
    return weights.reshape(len(weights), -1) @ arcs_cut(weights.shape[-1])


def half_regret(values, chance, draws_once):
    """Returns the ½-regret of a round after exploring, as a share of the optimum."""
    reach = np.ones((len(values), 1))  # The chance of each choice among the earlier items.
    while reach.shape[1] < values.shape[1]:
        rest = values.reshape(*reach.shape, 2, -1)
        alpha, beta = rest[..., 1, 0] - rest[..., 0, 0], rest[..., 0, -1] - rest[..., 1, -1]
        if not draws_once:
            alpha, beta = ((reach * x).sum(axis=1, keepdims=True) for x in (alpha, beta))
        p = chance(alpha, beta)
        reach = np.stack([reach * (1 - p), reach * p], axis=2).reshape(len(values), -1)
    optimum = values.max(axis=1)
    earned = np.divide(
        (reach * values).sum(axis=1), optimum, where=optimum > 0, out=1 + 0 * optimum
    )
    return 0.5 - earned


def search(d, policy, seconds, seed=0):
    """Draws graphs of any density for half of the time, and then nudges the best at random."""
    random, began, count = np.random.default_rng(seed), time.perf_counter(), NUMBERS_AT_ONCE >> d
    chances, draws_once = POLICIES[policy]
    best, most, shape = None, -np.inf, (count, d, d)
    while (spent := time.perf_counter() - began) < seconds:
        if spent < seconds / 2:
            weights = random.random(shape) * (random.random(shape) < random.random((count, 1, 1)))
        else:
            weights = best * np.exp(random.normal(size=shape) * random.random((count, 1, 1)) / 2)
        values = cuts(weights)
        found = np.min([half_regret(values, chance, draws_once) for chance in chances], axis=0)
        if found.max() > most:
            best, most = weights[found.argmax()], found.max()
    best = best * (1 - np.eye(d))
    return best / cuts(best[None]).max(), most
