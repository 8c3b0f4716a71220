"""Seeded random changing functions, on which the fast engines are held to `step`.

A run lasts a little longer than exploring can take, and its changes fall anywhere: inside blocks,
inside items and after the commit.
"""

import jax.numpy as jnp
import numpy as np
import random_cases

import jaxdg as dg
from jaxdg._src.conformance.check_policy import difference


class Capped(random_cases.Width):
    """A rule like RGL's, which only its cap ends."""

    fixed_set, loss_width = True, dg.DoubleGreedyPolicy.loss_width


class Remembering(random_cases.Margin):
    """Its test rests on the earlier items, and its p on τ."""

    def init_memory(self, setting):
        return 1.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return 0.5 * memory + tau / self.cap

    def margin(self, alpha, beta, tau, setting, *, memory):
        return memory * self.loss_width(setting) - jnp.abs(alpha - beta) * jnp.sqrt(tau) / 4

    def probability(self, alpha, beta, stopped, *, tau):
        return jnp.where(alpha > beta, 1.0, 0.5 * (tau > self.cap / 2))


RULES = [
    *(random_cases.Width, Capped, random_cases.Variance, random_cases.Fixed),
    *(Remembering, random_cases.Width, random_cases.Margin),
]


def case(k, d=3, cap=600):
    """Case k goes through the rules, noises and kinds of schedule in turn, and draws the rest."""
    rng = np.random.default_rng([k, d])
    families = rng.choice(random_cases.FAMILIES[: 9 if d <= 16 else 6], 3)
    functions = [random_cases.function(family, d, rng) for family in families]
    functions = [f * (1 / dg.Problem(f).c) for f in functions]
    horizon = int(5 * d * cap + rng.integers(4))
    schedule = [
        {"at_rounds": np.unique(np.round(horizon ** rng.uniform(0.5, 1, 9)))},
        {"at_shares": np.sort(rng.random(5))},
        {"every": int(rng.integers(horizon // 40, horizon // 8))},
    ][k % 3]
    noise = ["high", "low", "bernoulli", "none", "uniform", "clipped"][(k + k // 6) % 6]
    f, order = dg.Changing(functions, **schedule), "random" if k % 5 == 4 else None
    problem = dg.Problem(f, random_cases.noise_for(noise, 1 / d), order=order)
    # At about this scale, a usual item stops within the cap.
    scale = cap**0.5 / d / dg.confidence_width(d, 1e12, 1, problem.sigma) * rng.uniform(0.05, 0.4)
    policy = RULES[k % 7](float(scale), float(cap))
    name = f"{type(policy).__name__}, {noise} noise, {', '.join(families)}, {next(iter(schedule))}"
    return name, problem, policy, horizon


def columns(problem, policy, horizon, engine, runs, seed):
    """Returns every τ, p and early stop, and the regret at five rounds, as [runs, columns]."""
    rounds = [round(horizon * share) for share in (0.03, 0.13, 0.37, 0.71)]
    data = dg.sweep(problem, policy, horizon, runs, seed, engine, checkpoints=rounds)
    names = ("tau", "p", "stopped_early", "curve")
    return np.column_stack([data[name].values[0, 0, 0] for name in names])


def compare(k, engines=("leap", "batch"), runs=1000, **sizes):
    """Returns a case's name, and how each engine's runs differ from those of `step`."""
    name, *cell = case(k, **sizes)
    exact = columns(*cell, "step", runs, seed=1)
    return name, {x: difference(columns(*cell, x, runs, seed=2), exact) for x in engines}
