"""What runs is the user's code, as it is now."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import all_masks, assert_mean, cell

import jaxdg as dg
from jaxdg._src.identity import tracing

TIE = dg.Table([0, 1, 1, 0.5])
FACTOR = 1.0


def rooted(mask):
    return FACTOR * jnp.sqrt(mask.sum())


def test_a_changed_global_gives_a_new_function(monkeypatch):
    old = dg.Problem(dg.FromCallable(rooted, 2), dg.Gaussian(0))
    before = dg.sweep(old, "rgl", 1e6, 1)["regret"].item()
    monkeypatch.setitem(globals(), "FACTOR", 10.0)
    new = dg.Problem(dg.FromCallable(rooted, 2), dg.Gaussian(0))
    assert new.optimum == pytest.approx(10 * 2**0.5)
    assert dg.sweep(new, "rgl", 1e6, 1)["regret"].item() == pytest.approx(10 * before)
    assert dg.double_greedy(new.f).value == pytest.approx(new.optimum)
    with pytest.raises(ValueError, match="build the Problem again"):
        dg.sweep(old, "rgl", 1e6, 1)


def test_a_changed_class_constant_gives_a_new_policy():
    class Short(dg.DoubleGreedyPolicy):
        blocks = 3

        def max_blocks(self, setting):
            return self.blocks

    for blocks in (3, 7):
        Short.blocks = blocks
        assert dg.sweep(dg.Problem(TIE), Short(), 100, 1, engine="step")["tau"].max() == blocks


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


def budget(parent):
    class Changed(parent):
        def value(self, mask):
            return jnp.minimum(super().value(mask), 1.0) + 10 * jnp.sum(~mask)

    return Changed


@pytest.mark.parametrize(
    "f",
    [
        budget(dg.Cut)([[0, 3], [3, 0]]),
        budget(dg.Modular)([1.0, 0.8]),
        budget(dg.Table)([0, 1, 2, 0.5]),
        budget(dg.SignedPower)([0.9, 0.5], 0.8),
        budget(dg.Coverage)([[1, 1], [0, 1]]),
    ],
    ids=lambda f: type(f).__mro__[1].__name__,
)
def test_a_subclass_that_overrides_value_loses_every_shortcut(f):
    values = np.asarray(f(all_masks(2)))
    for g, table in ((f, values), (2 * f, 2 * values), (f.reorder([1, 0]), values[[0, 2, 1, 3]])):
        np.testing.assert_allclose(g.table(), table)
        assert g.mean(jnp.full(2, 0.5)) == pytest.approx(table.mean())
        assert dg.Problem(g).optimum == table.max()
    assert not dg.double_greedy(f).mask.any()
    np.testing.assert_allclose(dg.hardness(f).alpha, dg.hardness(dg.Table(values)).alpha)


def test_a_subclass_may_change_a_family_through_its_mean():
    class Shifted(dg.Modular):
        def mean(self, x):
            return super().mean(x) + 2 * jnp.sum(1 - 1.0 * x)

    assert dg.Problem(Shifted([1.0, 1.0])).optimum == 4


def chance_at_the_cap(variance, tau):
    """The mean p of the first item of the table below, when its gains are normal."""
    normals = np.random.default_rng(0).normal(size=(2, 10**6))
    a, b = np.maximum([[0.02], [-0.01]] + normals * (2 * variance / tau) ** 0.5, 0)
    return np.where(b > 0, a / np.maximum(a + b, 1e-300), 1).mean()


class Cautious(dg.Gaussian):
    def sub_gaussian(self, c):
        return 3 * self.sigma


class Tripled(dg.Gaussian):
    def sample(self, key, values, c):
        return 3 * super().sample(key, values / 3, c)


@pytest.mark.long
@pytest.mark.parametrize(
    ("noise", "horizon", "variance"), [(Cautious(1.0), 9e4, 1), (Tripled(1.0), 1e5, 9)]
)
def test_noise_is_drawn_as_sample_says(noise, horizon, variance):
    problem = dg.Problem(dg.Table([0, 0.02, 0.02, 0.03]), noise)
    engine = jax.eval_shape(
        lambda: dg.simulate(jax.random.key(0), problem, dg.RGL(), horizon)
    ).engine
    runs = cell(problem, dg.RGL(), horizon, 2048, engine)
    assert engine == "batch"
    assert_mean(runs["p"][:, 0], chance_at_the_cap(variance, runs["tau"][0, 0]), 0.4, 10**6)


@pytest.mark.parametrize("draw", [np.random.rand, np.random.default_rng(0).random])
def test_numpys_generator_is_refused(draw):
    class Frozen(dg.Gaussian):
        def sample(self, key, values, c):
            return values + draw()

    with pytest.raises(ValueError, match=r"not pure.*put that in a jaxdg\.Noise"):
        dg.Problem(dg.FromCallable(lambda mask: mask.sum() + draw(), 3))
    with pytest.raises(ValueError, match=r"draw with jax\.random"):
        dg.sweep(dg.Problem(TIE, Frozen(1.0)), "rgl", 100, 1)


def test_a_users_problem_survives_pickling():
    problem = pickle.loads(pickle.dumps(dg.Problem(dg.FromCallable(rooted, 2), dg.Gaussian(0))))
    assert dg.predict(problem, dg.RGL(), 1e6).p.tolist() == [1, 1]
