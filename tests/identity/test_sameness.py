"""A cell holds runs of one version of the code: in stores, in merges and on workers."""

import concurrent.futures
import functools

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from examples import editable
from examples.editable import ONE, TWO, Capped, Counting, on_host, sweep
from support import LEVEL

import jaxdg as dg
from jaxdg._src.identity import tracing

TIE = dg.Table([0, 1, 1, 0.5])


class Elsewhere(concurrent.futures.ThreadPoolExecutor):
    """An executor whose worker differs from the caller by the time that it gets a shard."""

    def __init__(self, change):
        super().__init__(1)
        self.change = change

    def submit(self, *job):
        self.change()
        return super().submit(*job)


class Scaled(dg.Gaussian):
    def sample(self, key, values, c):
        return editable.CONSTANT * values


@pytest.mark.parametrize(
    ("f", "noise", "policy"),
    [
        (ONE.f, ONE.noise, dg.Anytime(Capped())),
        (ONE.f, Scaled(1.0), "uniform"),
        (dg.FromCallable(lambda mask: editable.CONSTANT * mask.sum(), 17), ONE.noise, "uniform"),
    ],
    ids=["policy", "noise", "function"],
)
def test_a_worker_refuses_another_version_of_the_code(f, noise, policy, edit):
    with Elsewhere(lambda: edit(2.0)) as pool, pytest.raises(ValueError, match="another version"):
        sweep(dg.Problem(f, noise), policy, executor=pool)


def test_a_worker_with_the_same_code_says_nothing(silent):
    with Elsewhere(lambda: None) as pool:
        assert sweep(ONE, Capped(), executor=pool)["tau"].item() == 1


def test_a_worker_with_another_jax_is_named_if_it_traces_otherwise(edit, monkeypatch):
    def change():
        edit(2.0)
        monkeypatch.setattr(tracing, "toolchain", lambda: "another")

    with Elsewhere(change) as pool, pytest.warns(UserWarning, match="cannot be shown"):
        sweep(ONE, type("Fresh", (Capped,), {})(), executor=pool)


@pytest.mark.parametrize("policy", [Capped(), Counting()], ids=["rule", "policy"])
def test_merge_refuses_two_versions_that_share_no_size(tmp_path, policy, edit):
    sweep({"one": ONE}, policy, out=tmp_path / "a")
    edit(0.5 if isinstance(policy, Counting) else 2.0)
    sweep({"two": TWO}, policy, out=tmp_path / "b")
    with pytest.raises(ValueError, match="code has changed"):
        dg.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "all")


def test_merge_across_sizes_is_silent_only_for_code_traced_at_any_size(tmp_path):
    for name, problem in {"a": ONE, "b": TWO}.items():
        sweep({name: problem}, [Capped(), Counting()], out=tmp_path / name)
    with pytest.warns(UserWarning, match="policy 'Counting' is the same.*numbers of items"):
        dg.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "all")


def test_growth_checks_every_size_that_is_stored(tmp_path, edit):
    class OnlyAtTwo(dg.DoubleGreedyPolicy):
        def max_blocks(self, setting):
            return editable.CONSTANT if setting.d == 2 else 1.0

    sweep({"one": ONE, "two": TWO}, OnlyAtTwo(), out=tmp_path)
    edit(2.0)
    with pytest.raises(ValueError, match="code has changed"):
        sweep({"one": ONE}, OnlyAtTwo(), out=tmp_path)


def test_resuming_a_callback_warns(tmp_path):
    class Hidden(dg.DoubleGreedyPolicy):
        def max_blocks(self, setting):
            return on_host(1.0)

    sweep(ONE, Hidden(), out=tmp_path)
    with pytest.warns(UserWarning, match="cannot show.*'Hidden'.*callback"):
        sweep(ONE, Hidden(), out=tmp_path)


def test_another_jax_warns_until_it_has_added_runs(tmp_path, monkeypatch, silent):
    class Rewritten(Capped):
        def max_blocks(self, setting):
            return editable.CONSTANT + 0 * setting.c  # As another JAX might trace it.

    sweep(ONE, {"rule": Capped()}, out=tmp_path)
    monkeypatch.setattr(tracing, "toolchain", lambda: "another")
    sweep(ONE, {"rule": Capped()}, out=tmp_path)  # The same program needs no warning.
    for seeds in (1, 2):
        with pytest.warns(UserWarning, match="cannot show.*another version of JAX"):
            sweep(ONE, {"rule": Rewritten()}, seeds, out=tmp_path)
    assert sweep(ONE, {"rule": Rewritten()}, 2, out=tmp_path)["done"].all()


def coin(chance):
    class Coin(dg.UniformRandom):
        def ask(self, key, state):
            return jax.random.uniform(key, state.shape) < chance

    return Coin()


def test_a_cells_random_numbers_depend_on_its_code_and_on_nothing_else():
    def regrets(policies):
        return sweep(ONE, policies, 256)["regret"].values.reshape(-1, 256)

    a, b = coin(0.5), coin(0.501)
    apart = np.vstack([regrets({"any": a}), regrets({"any": b})])
    np.testing.assert_array_equal(regrets({"a": a, "b": b}), apart)
    assert scipy.stats.pearsonr(*apart).pvalue > LEVEL


def test_instances_that_differ_only_in_code_get_their_own_random_numbers():
    def regrets(shift):
        problem = dg.Problem(dg.FromCallable(lambda mask: mask.sum() + shift, 1))
        return sweep(problem, "uniform", 256)["regret"].values.ravel()

    assert scipy.stats.pearsonr(regrets(1.0), regrets(1.0 + 1e-7)).pvalue > LEVEL


def test_a_name_holds_no_address():
    class Cap:
        def __init__(self, blocks):
            self.blocks = blocks

    class Mine(dg.DoubleGreedyPolicy):
        def __init__(self, cap):
            self.cap = cap

        def max_blocks(self, setting):
            return self.cap.blocks

    data = sweep(ONE, [Mine(Cap(1)), Mine(Cap(2))])
    first, second = data["policy"].values
    assert second == f"{first} #2" and "0x" not in data.attrs["experiment"]
    assert data["tau"].values.ravel().tolist() == [1, 2]


# Each builds the same class again, with one number that its source does not show.
def by_lambda(k):
    policy = Rule()
    policy.width = lambda: k
    return policy


class Rule(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return tau > self.width()


def by_static_method(k):
    return type("Rule", (Rule,), {"width": staticmethod(lambda: k)})()


def by_jitted_method(k):
    stop = functools.partial(jax.jit, static_argnums=0)(lambda self, a, b, tau, s: tau > k)
    return type("Rule", (dg.DoubleGreedyPolicy,), {"stop": stop})()


def by_property(k):
    return type("Rule", (Rule,), {"width": property(lambda self: lambda: k)})()


def by_late_round(k):
    class Late(dg.UniformRandom):
        def tell(self, state, mask, reward):
            return jnp.where(reward > 100 * k, 0.0, state)  # No trial reward is this high.

    return Late()


def stored(folder, seeds=2, problem=None, policy="uniform"):
    return dg.sweep(problem or dg.Problem(TIE), {"p": policy}, 40, seeds, engine="step", out=folder)


@pytest.mark.parametrize(
    "build", [by_lambda, by_static_method, by_jitted_method, by_property, by_late_round]
)
def test_an_edited_policy_does_not_resume(tmp_path, build):
    stored(tmp_path, policy=build(3))
    with pytest.raises(ValueError, match=r"policy 'p' .*code has changed"):
        stored(tmp_path, 4, policy=build(4))
    assert stored(tmp_path, policy=build(3)).sizes["seed"] == 2


def test_an_edited_mean_or_noise_does_not_resume(tmp_path):
    def problem(shift=0, sd=1):
        class Wide(dg.Gaussian):
            def sample(self, key, values, c):
                return super().sample(key, values / sd, c) * sd

        return dg.Problem(dg.FromCallable(jnp.sum, 2, lambda x: x.sum() + shift), Wide(1.0))

    stored(tmp_path, problem=problem())
    for edited in (problem(shift=1), problem(sd=2)):
        with pytest.raises(ValueError, match="code has changed"):
            stored(tmp_path, problem=edited)


def test_harmless_changes_resume(tmp_path, monkeypatch):
    class Before(dg.DoubleGreedyPolicy):
        def stop(self, alpha, beta, tau, setting):
            return jnp.abs(alpha - beta) * jnp.sqrt(tau) > len(self.tags)

    class After(dg.DoubleGreedyPolicy):
        def stop(self, a, b, blocks, setting):
            root = jax.jit(jnp.sqrt)(blocks)  # A comment, other names and another order.
            return root * jnp.abs(a - b) > len(self.tags)

    def resume(policy, tags, fn):
        policy.tags = frozenset(tags)
        return stored(tmp_path, problem=dg.Problem(dg.FromCallable(fn, 2)), policy=policy)

    weights = np.float32([0.1, 0.7])
    resume(Before(), ["a", "b", 1, 9], lambda mask: jnp.dot(weights, mask))
    resume(After(), [9, 1, "b", "a"], lambda mask: jnp.where(mask, weights, 0).sum())
    # Another JAX traces other programs, and may round float32 otherwise. Edits still show.
    monkeypatch.setattr(tracing, "toolchain", lambda: "another")
    resume(After(), ["a", "b", 1, 9], lambda mask: jnp.dot(np.nextafter(weights, 1), mask))
    monkeypatch.setattr(After, "stop", lambda self, a, b, tau, s: jnp.abs(a - b) * tau**0.5 > 4.01)
    with pytest.raises(ValueError, match="code has changed"):
        resume(After(), ["a", "b", 1, 9], lambda mask: jnp.dot(weights, mask))
