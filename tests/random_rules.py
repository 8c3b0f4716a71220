"""Seeded random rules that hold `auto` at T = 1e12 to `batch`, for the tests and the bench.

Each rule is a test, a schedule for it, and a cap. It is crossed with a family and a noise.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import random_cases

import jaxdg as dg
from jaxdg._src.conformance.check_policy import compare_with_batch

HORIZON = 1e12
# Each says whether the test is made after τ blocks, given a number n of the size of τ.
SCHEDULES = {
    "a floor": lambda tau, n, item: tau >= n,
    "every n blocks": lambda tau, n, item: tau % jnp.ceil(n / 7) == 0,
    "a window": lambda tau, n, item: (tau > n) & (tau < 1.1 * n),
    "always": lambda tau, n, item: True,
    "doubling looks": lambda tau, n, item: tau == 2 ** jnp.round(jnp.log2(tau)),
    "a floor for each item": lambda tau, n, item: tau > n * (item + 1) / 2,
    "a pause": lambda tau, n, item: (tau < n / 2) | (tau > 2 * n),
}


class Scheduled(dg.DoubleGreedyPolicy):
    def __init__(self, schedule, width, blocks, cap):
        self.schedule, self.width, self.blocks, self.cap = schedule, width, blocks, cap

    def _holds(self, alpha, beta, tau, item, width):
        is_tested = SCHEDULES[self.schedule](tau, self.blocks, item)
        return is_tested & (jnp.abs(alpha - beta) * jnp.sqrt(tau) >= width)

    def max_blocks(self, setting):
        return self.cap


class Plain(Scheduled):
    def stop(self, alpha, beta, tau, setting, *, item):
        return self._holds(alpha, beta, tau, item, self.width)


class Logarithmic(Scheduled):
    fixed_set = True

    def stop(self, alpha, beta, tau, setting, *, item):
        return self._holds(alpha, beta, tau, item, self.width * jnp.sqrt(jnp.log(9 * tau) / 9))


class WithVariances(Scheduled):
    def stop(self, alpha, beta, tau, setting, *, item, var_alpha, var_beta):
        width = 8 * jnp.sqrt(var_alpha + var_beta) + 9 * self.width / jnp.sqrt(tau)
        return self._holds(alpha, beta, tau, item, width)


class WithMemory(Scheduled):
    def init_memory(self, setting):
        return 1.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return 0.5 + tau / (tau + self.blocks)

    def stop(self, alpha, beta, tau, setting, *, item, memory):
        return self._holds(alpha, beta, tau, item, memory * self.width)


def case(k):
    """Case k goes through the schedules, tests, families and noises in turn, and draws the rest."""
    rng, schedule = np.random.default_rng(k), list(SCHEDULES)[k % 7]
    kind = [Plain, WithVariances, Logarithmic, WithMemory][k % 4]
    family, noise = random_cases.FAMILIES[k % 9], random_cases.NOISES[(k + k // 6) % 6]
    f = random_cases.function(family, 3, rng)
    problem = dg.Problem(f, random_cases.noise_for(noise, dg.Problem(f).c / 3))
    blocks = float(round(10 ** rng.uniform(1.5, 3.7)))  # Where an item with a usual gain stops.
    width = float(problem.c / 3 * blocks**0.5 * rng.uniform(0.7, 1.4))
    # Without a cap, a tie under periodic looks would draw its four million single blocks.
    may_be_endless = "looks" not in schedule and "every" not in schedule
    cap = [3 * blocks + 0.5, np.inf if may_be_endless else 30 * blocks, 1.2 * blocks][k % 3]
    name = f"{kind.__name__}, {schedule}, n = {blocks:g}, cap {cap:g}, {family}, {noise} noise"
    return name, problem, kind(schedule, width, blocks, float(cap))


def compare(k):
    name, problem, policy = case(k)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "exploration takes up to|the runs of .* approximate")
        return name, compare_with_batch(policy, problem, HORIZON, "auto")
