"""Seeded constraints of each kind, with plain NumPy that says what each allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdg as dg

KINDS = ("knapsack", "partition", "own")


class NoConflicts(dg.Constraint):
    """A user's constraint: no two items of a set may be a pair."""

    def __init__(self, pairs):
        self.pairs = np.asarray(pairs)

    def allows(self, mask):
        return ~jnp.any(mask[self.pairs[:, 0]] & mask[self.pairs[:, 1]])


class Rule(dg.Constraint):
    """A user's constraint that is any function."""

    def __init__(self, rule):
        self.rule = rule

    def allows(self, mask):
        return self.rule(mask)


class Case(NamedTuple):
    constraint: dg.Constraint
    allows: Any  # Of sets bool[..., d].
    costs: Any = None


def random_case(kind, d, seed, share=0.3):
    """Returns a constraint that allows sets of about so large a share of the items."""
    rng = np.random.default_rng(seed)
    if kind == "knapsack":
        costs, budget = rng.uniform(0.2, 1.8, d), share * d
        return Case(dg.Knapsack(costs, budget), lambda x: x @ costs <= budget, costs)
    if kind == "partition":
        groups = rng.permutation(d) % 3
        limits = rng.multinomial(round(share * d), [1 / 3] * 3)
        members = 1 * (groups[:, None] == np.arange(3))
        return Case(dg.PartitionMatroid(groups, limits), lambda x: (x @ members <= limits).all(-1))
    pairs = rng.permutation(np.transpose(np.triu_indices(d, 1)))[: round(d / share / 3)]
    return Case(NoConflicts(pairs), lambda x: ~x[..., pairs].all(axis=-1).any(axis=-1))


def plain_greedy(f, case, max_size):
    """Offline greedy for a monotone function, by the manual's words."""
    chosen, eye = np.zeros(f.d, bool), np.eye(f.d, dtype=bool)
    while chosen.sum() < max_size and (can_add := ~chosen & case.allows(chosen | eye)).any():
        gains = np.asarray(f(chosen | eye)) - float(f(chosen))
        scores = gains if case.costs is None else gains / case.costs
        chosen = chosen | eye[np.where(can_add, scores, -np.inf).argmax()]
    singles = np.where(case.allows(eye), f(eye), -np.inf)
    is_beaten = case.costs is not None and singles.max() > f(chosen)
    return eye[singles.argmax()] if is_beaten else chosen


class Monotone(dg.SetFunction):
    """A seeded function that is not 0 on the empty set, and whose gains do not tie."""

    def __init__(self, d, seed):
        self.d, self.features = d, np.random.default_rng([seed, 1]).random((4, d)) ** 3

    def value(self, mask):
        return 5 + jnp.sqrt(0.01 + self.features @ mask).sum()
