import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_mean, cell, golden_problem

import jaxdg as dg


class Separated(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return jnp.abs(alpha - beta) * jnp.sqrt(tau) > 12 * setting.c


class Abrupt(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return tau == 1001


class WrongShape(dg.UniformRandom):
    def ask(self, key, state):
        return jnp.zeros(state.shape)


class Impure(dg.UniformRandom):
    def tell(self, state, mask, reward):
        return state * np.random.random()


@pytest.mark.long
def test_a_users_stopping_rule_gets_the_fast_engines():
    dg.check_policy(Separated())
    problem = golden_problem("example-4")
    data = dg.sweep(problem, Separated(), 1e15, 64)
    assert data["engine"].item() == "leap" and data["stopped_early"].all()
    predicted = dg.predict(problem, Separated(), 1e15).tau
    np.testing.assert_allclose(data["tau"].mean("seed").squeeze(), predicted, rtol=0.02)


@pytest.mark.long
def test_a_rule_that_holds_at_one_block_alone_passes_its_check():
    dg.check_policy(Abrupt())
    assert (dg.sweep(golden_problem("example-4"), Abrupt(), 1e15, 4)["tau"] == 1001).all()


@pytest.mark.parametrize(
    ("policy", "cause"),
    [(WrongShape(), r"bool\[3\]"), (Impure(), "not pure")],
)
@pytest.mark.long
def test_check_policy_catches_faults(policy, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_policy(policy)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (dg.FromCallable(lambda m: m.sum() ** 2, 3), "not submodular"),
        (dg.FromCallable(lambda m: m.sum() - 1, 3), "negative"),
        (dg.FromCallable(lambda m: m.sum() ** 0.5, 3, lambda x: x.sum() ** 0.5), "mean gives"),
    ],
)
def test_check_function_catches_faults(f, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_function(f)


def test_uniform_random_earns_the_mean_value():
    problem = golden_problem("example-4")
    runs = cell(problem, dg.UniformRandom(), 500, 512, "step")
    assert_mean(runs["regret"], 500 * (problem.optimum - problem.f.values.mean()))


def test_anytime_does_not_know_the_horizon():
    problem = dg.Problem(dg.Table([1, 0]), dg.Gaussian(0))
    lengths = 1000 * 2 ** np.arange(21)
    runs = cell(problem, dg.Anytime(), lengths.sum(), 1, "leap")
    blocks = np.minimum(4 * dg.confidence_width(1, lengths, 1, 0) ** 2, dg.tau_max(1, lengths))
    assert runs["tau"].item() == np.ceil(blocks).sum()


@pytest.mark.parametrize("policy", [dg.DGETC(scale=0.05), dg.RGL(), dg.Anytime(dg.RGL(), 700)])
def test_live_play_can_be_saved_at_any_round(policy, tmp_path):
    values, noise = [0, 1, 1, 0.5], np.random.default_rng(0).normal(0, 0.1, 2100)

    def play(stops):
        live, played = dg.Live(policy, d=2, horizon=2100, c=1, sigma=0.1, seed=3), []
        for t in range(2100):
            mask = live.ask()
            if t in stops:
                live.save(tmp_path / "state")
                live = dg.Live.restore(tmp_path / "state", policy)
            played.append(mask @ [1, 2])
            live.tell(values[played[-1]] + noise[t])
        return live, played

    (whole, expected), (pieces, played) = play([]), play([0, 1, 6, 699, 700, 1503])
    assert played == expected and played[:4] == [0, 1, 3, 2]
    np.testing.assert_array_equal(whole.progress.p, pieces.progress.p)
    assert whole.progress.tau.min() > 0
    with pytest.raises(ValueError, match="have been played"):
        whole.ask()


def test_live_refuses_what_would_corrupt_it(tmp_path):
    live, path = dg.Live(dg.DGETC(), 2, 100, 1, 0.1), tmp_path / "state"
    with pytest.raises(ValueError, match="NaN"):
        live.tell(float("nan"))
    assert live.played == 0
    live.save(path)
    with pytest.raises(ValueError, match="saved with policy dg-etc, not rgl"):
        dg.Live.restore(path, dg.RGL())
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="not a whole file"):
        dg.Live.restore(path, dg.DGETC())


def test_live_format_version_1_still_restores():
    live = dg.Live.restore(ROOT / "tests/fixtures/live-v1.npz", dg.DGETC())
    assert live.played == 10 and live.progress.tau.tolist() == [2, 0]
    assert live.ask().tolist() == [True, True]  # The third round of the third block.
