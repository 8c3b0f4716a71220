"""One run: under the caller's transformations, at the edges, and in any order."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FAMILIES, assert_mean, cell, golden_problem

import jaxdg as dg

KEY = jax.random.key(0)
ENGINES = ["step", "batch", "leap"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_simulate_under_the_callers_jit_and_vmap(engine):
    problems = [dg.Problem(f, dg.Gaussian(0.3)) for f in dg.random_functions("directed-cut", 3, 2)]
    keys, policy = jax.random.split(KEY, 3), dg.DGETC(scale=0.1)

    def runs(problem, horizon):
        return jax.vmap(lambda key: dg.simulate(key, problem, policy, horizon, engine))(keys)

    batch = jax.jit(jax.vmap(runs, (0, None)))(dg.stack(problems), 20_000)
    alone = dg.simulate(keys[2], problems[1], policy, 20_000, engine)
    assert batch.engine == engine and batch.tau.shape == (2, 3, 3)
    for many, one in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(many[1, 2], one, rtol=1e-9)
    assert alone.rounds[0] == 1 and alone.rounds[-1] == 20_000 and alone.curve[-1] == alone.regret
    assert alone.half_regret == pytest.approx(alone.regret - 10_000 * problems[1].optimum)


def by_hand(values, horizon, blocks):
    """The regret of a noiseless run on one item that takes it after so many blocks."""
    rounds = np.resize([0, 1, 1, 0], horizon)
    rounds[4 * blocks :] = values[1] >= values[0]
    return np.sum(max(values) - np.array(values, float)[rounds])


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_edge_cases_are_exact(engine):
    tables, horizons = [[0, 0], [2, 2], [1, 3], [3, 1]], [1, 2, 3, 4, 5, 9, 1003, 20_000]
    problems = [dg.Problem(dg.Table(values), dg.Gaussian(0)) for values in tables]
    data = dg.sweep(problems, ["dg-etc", "rgl"], horizons, 1, engine=engine).squeeze(
        ["seed", "item"]
    )
    assert not any(np.isnan(x).any() for x in data.values())
    for i, j, k in np.ndindex(data["regret"].shape):
        run, horizon = data.isel(instance=i, policy=j, horizon=k), horizons[k]
        blocks = int(run["tau"]) if run["committed"] else horizon
        assert run["regret"] == by_hand(tables[i], horizon, blocks)
        assert run["committed"] or (run["tau"] == horizon // 4 and run["p"] == 0.5)
    g = dg.confidence_width(1, 20_000, 3, 0)
    assert data["tau"][2, 0, -1] == np.ceil(g**2) < dg.tau_max(1, 20_000)


def test_nothing_cancels_at_the_longest_horizon():
    problem = dg.Problem(dg.SignedPower(np.linspace(-1, 1, 30), 0.9), dg.Gaussian(0.1))
    runs = cell(problem, dg.DGETC(), 1e15, 8, "leap")
    assert np.all(runs["p"] == (problem.f.xi > 0))
    assert np.all(runs["curve"][:, -1] == runs["curve"][:, -3])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((dg.DGETC(), 1e15 + 1), "past the limit"),
        ((dg.DGETC(), 0), "at least 1"),
        ((dg.DGETC(), 2.5), "whole number"),
        ((dg.DGETC(), 10, "lep"), "Did you mean 'leap'"),
        ((dg.UniformRandom(), 10, "batch"), "round by round"),
    ],
)
def test_bad_runs_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        dg.simulate(KEY, golden_problem("example-4"), *arguments)


@pytest.mark.long
def test_results_of_an_order_come_back_in_the_functions_own():
    f, order = golden_problem("example-4").f, np.array([2, 0, 3, 1])
    noise = dg.Gaussian(0)
    ordered = dg.predict(dg.Problem(f, noise, order=order), dg.DGETC(), 1e9)
    moved = dg.predict(dg.Problem(f.reorder(order), noise), dg.DGETC(), 1e9)
    np.testing.assert_allclose(ordered.tau[order], moved.tau)
    runs = cell(dg.Problem(f, noise, order=order), dg.DGETC(), 1e9, 1, "leap")
    np.testing.assert_array_equal(runs["tau"][0], np.ceil(ordered.tau))


def test_a_random_order_is_uniform_and_fresh():
    problem = dg.Problem(dg.Modular([1, 2, 3]), order="random")
    runs = cell(problem, dg.RGL(), 4, 3000, "leap")  # Only the first item gets a block.
    assert_mean(runs["tau"], [1 / 3] * 3)


@pytest.mark.long
@pytest.mark.parametrize("family", [*FAMILIES, "table", "callable", "sum"])
def test_every_engine_lowers_for_cuda_with_no_host_callback(family):
    base = dg.random_functions(family if family in FAMILIES else "cut", 17, 1)[0]
    build = {
        "table": lambda: dg.Table(base.table()),
        "callable": lambda: dg.FromCallable(lambda mask: jnp.sqrt(mask.sum()), 17),
        "sum": lambda: base + dg.Modular(np.ones(17)),
    }
    f = build.get(family, lambda: base)()
    for engine in ENGINES:

        def runs(keys, f, engine=engine):
            problem = dg.Problem(f, c=1e3, optimum=1e3)
            return jax.vmap(lambda k: dg.simulate(k, problem, dg.DGETC(), 1e5, engine).curve)(keys)

        leaves, layout = jax.tree.flatten(f)
        flat = jax.jit(
            lambda keys, leaves, run=runs, layout=layout: run(keys, layout.unflatten(leaves))
        )
        exported = jax.export.export(flat, platforms=["cuda"])(jax.random.split(KEY, 2), leaves)
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
