"""Runs on a changing function: reference values, sums by hand, and each engine against `step`."""

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import random_schedules
from examples.changes import FIRST, GOLDEN, SECOND, TABLES, plays, switch
from support import LEVEL, assert_mean, assert_same_law, cell, columns, golden_problem, optimise

import jaxdg as dg

long, longest = pytest.mark.long, pytest.mark.longest
SCHEDULES = {"at_shares=[0.3]": {"at_shares": [0.3]}, "every=700": {"every": 700}}
POLICIES = {
    "balancer, with no noise": (dg.Balancer(), 0, None),
    "adaptive balancer, with no noise": (dg.Balancer(adaptive=True), 0, None),
    "bandit balancer": (dg.BanditBalancer(), GOLDEN["sigma"], None),
    "etcg, with max_size=2": (dg.ETCG(), GOLDEN["sigma"], 2),
}


@long
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("schedule", ["every=700", pytest.param("at_shares=[0.3]", marks=longest)])
def test_reference_values(schedule, name):
    (policy, sigma, max_size), golden = POLICIES[name], GOLDEN[schedule]
    f = dg.Changing(map(dg.Table, TABLES), **SCHEDULES[schedule])
    problem = dg.Problem(f, dg.Gaussian(sigma), c=GOLDEN["c"], max_size=max_size)
    assert problem.best_fixed(GOLDEN["horizon"]).value == pytest.approx(golden["optimum"])
    regret = cell(problem, policy, GOLDEN["horizon"], 512, "step")["regret"]
    error = np.hypot(regret.std(ddof=1) / 512**0.5, golden[name]["se"])
    assert abs(regret.mean() - golden[name]["mean"]) < 3.9 * error  # Level 1e-4.


@pytest.mark.parametrize("order", [None, [2, 0, 3, 1]])
def test_a_trace_adds_up_each_rounds_own_function(order):
    schedule, horizon = {"at_rounds": [5, 6, 17]}, 30
    problem = dg.Problem(
        dg.Changing(map(dg.Table, TABLES), **schedule), dg.Gaussian(0), order=order
    )
    played = dg.trace(problem, dg.UniformRandom(), horizon)
    tables = TABLES[plays(2, horizon, **schedule)]
    values = tables[np.arange(horizon), played["mask"].values @ (1 << np.arange(4))]
    np.testing.assert_allclose(played["reward"], values)
    best = tables[:, tables.sum(axis=0).argmax()]
    np.testing.assert_allclose(played["regret"], np.cumsum(best - values), atol=1e-12)


class Reporter(dg.Policy):
    """Repeats one set, and reports as its p the mean reward of its first request."""

    def __init__(self, rounds):
        self.rounds = float(rounds)

    def init(self, setting):
        return jnp.array(-1.0)

    def ask(self, key, state):
        return dg.Repeat(jnp.array([True, False]), self.rounds)

    def tell(self, state, mask, reward):
        return jnp.where(state < 0, reward, state)

    def read_progress(self, key, state):
        return dg.Progress.none(2)._replace(p=jnp.full(2, state))


@pytest.mark.parametrize(
    ("noise", "rounds"),
    [(dg.Gaussian(0.1), 10**13), pytest.param(dg.Uniform(0.1), 1000, marks=long)],
    ids=["one draw", "each round"],
)
def test_a_repeat_is_told_the_mean_over_the_phases_that_it_crosses(noise, rounds):
    problem = switch(noise, at_rounds=np.array([0.1, 0.3, 0.5, 0.9]) * rounds)
    runs = cell(problem, Reporter(rounds), 2 * rounds, 512, "step", checkpoints=[0.4 * rounds])
    errors = (runs["p"][:, 0] - 0.4) * rounds**0.5 / noise.moments(0.0, 1.0)[1] ** 0.5
    assert_mean(np.column_stack([errors, errors**2]), [0, 1])
    np.testing.assert_allclose(runs["dynamic_regret"], 0.6 * rounds)
    np.testing.assert_array_equal(runs["curve"], 0)


@long
@longest
@pytest.mark.parametrize("engine", ["leap", "batch"])
def test_equal_functions_have_the_still_law(engine):
    still, horizon = golden_problem("averaged-tie"), 1e12 if engine == "leap" else 2e5
    changes = np.unique(np.geomspace(3, horizon / 2, 40).round())
    problem = dg.Problem(dg.Changing([still.f] * 2, at_rounds=changes), still.noise, c=still.c)
    a, b = (cell(x, dg.DGETC(scale=0.3), horizon, 512, engine) for x in (problem, still))
    assert_same_law(*(np.column_stack([columns(x), x["curve"]]) for x in (a, b)))
    np.testing.assert_allclose(a["dynamic_regret"], a["regret"])


@long
@pytest.mark.parametrize("k", [0, *(pytest.param(k, marks=longest) for k in (1, 2, 3, 4))])
def test_the_fast_engines_agree_with_step(k):
    """A part of the sweep in bench/accuracy.py."""
    name, found = random_schedules.compare(k, runs=500)
    assert all(x.p_value > LEVEL / len(found) for x in found.values()), (name, found)


@long
@longest
@pytest.mark.parametrize("engine", ["leap", "batch"])
def test_each_epoch_begins_where_the_schedule_has_got_to(engine):
    problem, policy = switch(at_rounds=[301, 1502, 9003]), dg.Anytime(dg.RGL(), 50, power=1.5)
    a, b = (cell(problem, policy, 12_000, 512, x, seed) for seed, x in enumerate([engine, "step"]))
    assert_same_law(*(np.column_stack([columns(x), x["curve"]]) for x in (a, b)))


@long
def test_a_corrupted_start_is_paid_for_to_the_end():
    runs = cell(switch(dg.Gaussian(0), at_rounds=[10**6]), dg.DGETC(), 1e12, 512, "leap")
    assert (runs["p"] == [1, 0]).all() and runs["tau"].sum(axis=1).max() < 10**6 / 4
    exploring = 2 * runs["tau"][:, 0] + runs["tau"][:, 1]
    np.testing.assert_allclose(runs["dynamic_regret"], 1e12 - 1e6 + exploring, rtol=1e-14)
    np.testing.assert_allclose(runs["dynamic_regret"] - runs["regret"], 1e6)


@long
def test_simulate_follows_a_traced_schedule_and_horizon():
    def run(change, horizon):
        f = dg.Changing([FIRST, SECOND], at_rounds=[change])
        return dg.simulate(jax.random.key(0), dg.Problem(f), Reporter(10), horizon)

    runs = jax.jit(jax.vmap(run))(np.array([10.0, 70.0]), np.array([100.0, 120.0]))
    assert runs.regret.tolist() == [80, 0] and runs.dynamic_regret.tolist() == [90, 50]


@long
def test_each_phase_has_its_own_cascades():
    optimise(False)
    functions = [dg.Influence(networkx.path_graph(2), chance, worlds=64) for chance in (0.0, 1.0)]
    problem = dg.Problem(dg.Changing(functions, every=3), dg.Cascade())
    played = dg.trace(problem, dg.UniformRandom(), 40)
    sizes = played["mask"].values.sum(axis=1)
    expected = np.where(plays(2, 40, every=3), 2 * (sizes > 0), sizes)
    np.testing.assert_array_equal(played["reward"], expected)


def test_too_many_phases_are_played_exactly():
    with pytest.raises(ValueError, match="at most 10,000 phases"):
        dg.sweep(switch(every=3), dg.RGL(), 1e6, engine="leap")
    assert dg.sweep(switch(every=3), dg.RGL(), 1e5, seeds=1)["engine"].item() == "batch"
