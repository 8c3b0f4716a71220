"""Seeded random cases that hold `auto` at T = 1e12 to an exact engine, for the tests and the bench.

τ and p depend on T only through g and the cap. So both runs get the g of T = 1e12 and one cap, the
exact run is only as long as exploring can take, and regret is compared at its last round.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdg as dg

HORIZON = 1e12
FAMILIES = [
    *("signed-power", "modular", "cut", "directed-cut", "coverage", "facility-location"),
    *("log-det", "concave-over-modular", "sum"),
]
NOISES = ["low", "high", "bernoulli", "uniform", "none", "clipped"]
RULES = ["width", "width", "fixed set", "margin", "variance"]


class Width(dg.DGETC):
    def __init__(self, scale, cap):
        self.scale, self.cap = scale, cap

    def loss_width(self, setting):
        return self.scale * dg.confidence_width(setting.d, HORIZON, setting.c, setting.sigma)

    def max_blocks(self, setting):
        return self.cap


class Fixed(Width):
    fixed_set = True


class Margin(Width):
    def margin(self, alpha, beta, tau, setting):
        return self.loss_width(setting) - jnp.abs(alpha - beta) * jnp.sqrt(tau) / 4


class Variance(Width):
    def margin(self, alpha, beta, tau, setting, *, var_alpha, var_beta):
        spread = jnp.sqrt(60 * (var_alpha + var_beta) / tau)
        return dg.smallest_loss(alpha, beta)[1] + spread + 4 * self.loss_width(setting) / tau


class Case(NamedTuple):
    name: str
    problem: dg.Problem
    policy: dg.Policy
    rounds: int


def function(family, d, rng):
    if family == "sum":
        return function("directed-cut", d, rng) + 0.5 * function("coverage", d, rng)
    if d <= 16 or family in ("signed-power", "modular", "log-det"):
        return dg.random_functions(family, d, 1, int(rng.integers(1000)))[0]
    matrix = scipy.sparse.csr_array(rng.random((d, d)) * (rng.random((d, d)) < 2.5 / d))
    return {
        "cut": lambda: dg.Cut(matrix + matrix.T),
        "directed-cut": lambda: dg.Cut(matrix, directed=True),
        "coverage": lambda: dg.Coverage(matrix > 0, rng.random(d), rng.random(d)),
        "facility-location": lambda: dg.FacilityLocation(matrix, 0.7 * rng.random(d)),
        "concave-over-modular": lambda: dg.ConcaveOverModular(matrix, 0.5, 1.5 * rng.random(d)),
    }[family]()


def noise_for(name, size):
    """Returns a noise for gains of about this size."""
    return {
        "none": dg.Gaussian(0),
        "low": dg.Gaussian(0.01 * size),
        "high": dg.Gaussian(2 * size),
        "bernoulli": dg.Bernoulli(),
        "uniform": dg.Uniform(size),
        "clipped": dg.ClippedGaussian(size),
    }[name]


def case(k, d):
    """Case k goes through the families, noises and rules in turn, and draws the rest."""
    rng = np.random.default_rng([k, d])
    family, noise, rule = FAMILIES[k % 9], NOISES[(k + k // 18) % 6], RULES[k % 5]
    if d > 16 and (family in ("log-det", "concave-over-modular") or noise == "clipped"):
        rule = "fixed set"  # The others have no exact mean here, so `auto` is itself exact.
    f, scale = function(family, d, rng), float(10 ** rng.uniform(-2, 0))
    law = noise_for(noise, dg.Problem(f).c / d)
    cap = float(round(rng.uniform(2500, 4000) * (4 if d <= 16 else 1)))
    kind = {"width": Width, "fixed set": Fixed, "margin": Margin, "variance": Variance}[rule]
    problem = dg.Problem(f, law, order="random" if k % 7 == 6 and d <= 16 else None)
    name = f"{family}, d = {d}, {noise} noise, {rule}, scale {scale:.2g}"
    return Case(name, problem, kind(scale, cap), int(4 * d * cap) + 1000)


def columns(case, engine, runs, seed):
    """Returns every τ, every p and the regret, as [runs, 2d + 1], and the engine."""
    horizon = HORIZON if engine == "auto" else case.rounds
    data = dg.sweep(
        case.problem, case.policy, horizon, runs, seed, engine, checkpoints=[case.rounds]
    )
    found = [data[name].values[0, 0, 0] for name in ("tau", "p", "curve")]
    return np.column_stack([*found[:2], found[2][:, 0]]), data["engine"].item()
