"""Cells that share a program share a batch, and a run's numbers stay its cell's and seed's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import golden_problem

import jaxdg as dg
from jaxdg._src.base.pytree import is_large
from jaxdg._src.smoothness import proof
from jaxdg._src.sweep import program, sizes

EXAMPLE = golden_problem("example-4")
LIMITED = dg.Problem(EXAMPLE.f, max_size=2)


class Scaled(dg.DoubleGreedyPolicy):
    def __init__(self, scale):
        self.scale = scale

    def margin(self, alpha, beta, tau, setting):
        return 40 * self.scale / jnp.sqrt(tau) + 0.05 - jnp.abs(alpha - beta)


@pytest.mark.parametrize(
    ("problem", "build", "horizons", "batches"),
    [
        (EXAMPLE, lambda scale: dg.DGETC(scale=scale), [1e9, 1e12], 1),
        pytest.param(EXAMPLE, Scaled, [1e9, 1e12], 1, marks=pytest.mark.long),
        (EXAMPLE, dg.GradientBandit, [50, 100], 2),
        (LIMITED, lambda scale: dg.ETCG(), [1e6, 1e9], 1),
    ],
    ids=["leap", "a user's rule", "a learner", "requests"],
)
def test_a_grid_is_one_batch_with_each_cells_own_runs(
    problem, build, horizons, batches, calls, slices_of
):
    slices_of(np.inf)
    policies = dg.grid(build, scale=[1.0, 1.5, 2.0])
    together = dg.sweep(problem, policies, horizons, 2, shard_size=12)
    assert calls == [(1, 12 // batches)] * batches
    for j, k in ((0, 1), (2, 0)):
        alone = dg.sweep(problem, build(1 + j / 2), horizons[k], 2, shard_size=2)
        for name, values in alone.items():
            np.testing.assert_allclose(together[name][0, j, k], values[0, 0, 0], rtol=1e-11)


def test_a_stored_grid_grows_and_resumes_across_its_cells(tmp_path, computed):
    def sweep(scales, seeds, out):
        policies = dg.grid(lambda scale: dg.DGETC(scale=scale), scale=scales)
        return dg.sweep(EXAMPLE, policies, [1e9, 1e12], seeds, shard_size=12, out=out)

    sweep([1.0, 2.0], range(1, 4), tmp_path)
    computed.clear()
    grown = sweep([1.0, 1.5, 2.0], 5, tmp_path)
    assert len(computed) == 2 * (15 - 6)
    xr.testing.assert_allclose(grown, sweep([1.0, 1.5, 2.0], 5, None), rtol=1e-11)


def test_a_grid_of_a_users_rule_shares_one_proof_but_not_across_signs(monkeypatch):
    proofs, prove = [], proof._shape_of
    monkeypatch.setattr(proof, "_shape_of", lambda *x: proofs.append(x) or prove(*x))
    fresh = type("Fresh", (Scaled,), {})
    shapes = [
        proof.shape_of(fresh(scale), 4, proof.Interval(t, t))
        for scale in (1.0, 2.0)
        for t in (1e6, 1e9)
    ]
    assert len(proofs) == 1 and set(shapes) == {proof.RuleShape()}
    assert proof.shape_of(fresh(-1.0), 4, proof.Interval(1e9, 1e9)).smooth_from > 1


def test_a_few_more_seeds_compile_nothing_new():
    dg.sweep(EXAMPLE, "uniform", 10, 64)
    compiled = program.run_batch.count_programs()
    for seeds in (65, 70, 60):
        dg.sweep(EXAMPLE, "uniform", 10, seeds)
    assert program.run_batch.count_programs() == compiled


def test_a_batch_that_memory_limits_has_one_width_for_any_number_of_seeds(monkeypatch, calls):
    monkeypatch.setattr(sizes, "bytes_a_run", lambda *_: 32 << 20)
    monkeypatch.setattr(sizes, "_shapes_used", lambda program: [])
    for seeds in (300, 400, 500):
        dg.sweep(EXAMPLE, "uniform", 10, seeds, device="cpu")
    assert set(calls) == {(1, 8)}


def test_a_function_that_many_cells_share_is_held_once(monkeypatch):
    f, batches, timed = (
        dg.Table(np.bitwise_count(np.arange(1 << 17)) ** 0.5),
        [],
        program.run_batch.timed,
    )
    problems = dg.grid(lambda sigma: dg.Problem(f, dg.Gaussian(sigma)), sigma=[0.1, 0.2, 0.3])
    (held,) = {id(problem.f.values) for problem in problems.values()}
    assert held != id(f.values)
    monkeypatch.setattr(
        program.run_batch, "timed", lambda *x, **k: batches.append(x[0]) or timed(*x, **k)
    )
    together = dg.sweep(problems, "gradient", 20, 2, shard_size=6)
    assert [id(x) for x in jax.tree.leaves(batches[0]) if is_large(x)] == [held]
    assert len(batches[0].rows.id) == 3
    alone = dg.sweep(problems["sigma=0.3"], "gradient", 20, 2, shard_size=2)
    np.testing.assert_allclose(together["p"][2], alone["p"][0], rtol=1e-11)


def test_policies_that_hold_random_keys_share_a_batch():
    class Keyed(dg.UniformRandom):
        def __init__(self, key):
            self.key = key

        def ask(self, key, state):
            return jax.random.bernoulli(self.key, 0.5, (4,))

    keys = {str(k): jax.random.key(k) for k in range(3)}
    found = dg.sweep(EXAMPLE, {name: Keyed(key) for name, key in keys.items()}, 1, 2)
    values = [EXAMPLE.f(jax.random.bernoulli(key, 0.5, (4,))) for key in keys.values()]
    np.testing.assert_allclose(found["regret"][0, :, 0, 0], EXAMPLE.optimum - np.array(values))


def test_a_size_may_be_read_from_an_array_that_is_held_in_common(tmp_path):
    class Summed(dg.SetFunction):
        def __init__(self):
            self.rows = np.ones((1 << 14, 3))

        d = property(lambda self: self.rows.shape[-1])

        def value(self, mask):
            return self.rows[0] @ mask

    problems = [dg.Problem(Summed(), dg.Gaussian(0.1 + k)) for k in range(17)]
    assert dg.sweep(problems, "uniform", 1, 1, out=tmp_path)["done"].all()
    with pytest.raises(ValueError, match="read-only"):
        problems[0].f.rows[0] = 2
