"""What runs is the user's code as it is now."""

import functools
import pickle

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from examples import editable
from examples.editable import ONE, Counting, Linear, on_host, sweep
from support import FAMILIES

import jaxdg as dg
from jaxdg._src.identity import tracing

TIE = dg.Table([0, 1, 1, 0.5])
FACTOR = 1.0


class Swapped(Counting):
    def tell(self, state, mask, reward):
        return state | {"count": state["count" if editable.CONSTANT == 1 else "other"] + 4}


class Jitted(Counting):
    @jax.jit
    def tell(self, state, mask, reward):
        return state | {"count": state["count"] + 4**editable.CONSTANT}


@pytest.mark.parametrize(("policy", "edited"), [(Counting(), 16), (Swapped(), 40), (Jitted(), 16)])
def test_an_edit_that_no_first_round_shows_takes_effect(policy, edited, edit):
    assert sweep(ONE, policy)["regret"].item() == 8
    edit(0.5)
    assert sweep(ONE, policy)["regret"].item() == edited


def by_newton(x):
    solve, tangent = (lambda f, y: y - f(y)), (lambda g, y: y)
    return jax.lax.custom_root(lambda y: y - editable.CONSTANT * x, 0.0, solve, tangent)


KEPT_WHOLE = {  # Newer JAX holds these as Python objects, and not as programs.
    "custom_root": by_newton,
    "searchsorted": lambda x: (
        x + jnp.searchsorted(np.ones(1), x, "right" if editable.CONSTANT > 1 else "left")
    ),
    "checkpoint": lambda x: jax.checkpoint(lambda y: editable.CONSTANT * y)(x),
    "scan": lambda x: jax.lax.fori_loop(0, 1, lambda _, y: editable.CONSTANT * y, x),
}


@pytest.mark.parametrize("name", KEPT_WHOLE)
def test_an_edit_inside_a_high_level_operation_is_seen(name, edit):
    f = dg.FromCallable(lambda mask: KEPT_WHOLE[name](1.0 * mask.sum()), 1)
    problem, before = dg.Problem(f), tracing.digest_now(f, None)
    edit(2.0)
    assert not before.is_opaque and (problem.optimum, dg.Problem(f).optimum) == (1, 2)
    with pytest.raises(ValueError, match="build the Problem again"):
        sweep(problem, "uniform")


def own_primitive(x):
    primitive = jax.extend.core.Primitive("add")  # Its name is no sign of whose it is.
    primitive.def_abstract_eval(lambda x: x)
    return primitive.bind(x)


def own_batching(x):
    alone = jax.custom_batching.custom_vmap(lambda y: y)
    alone.def_vmap(lambda _, is_batched, y: (editable.CONSTANT * y, is_batched[0]))
    return alone(x)


@pytest.mark.parametrize("hidden", [own_primitive, own_batching, on_host])
def test_what_the_digest_does_not_know_is_never_taken_for_the_same(hidden):
    f = dg.FromCallable(lambda mask: hidden(1.0 * mask.sum()), 1)
    first, second = (jax.tree.structure(tracing.with_code_digest(f)) for _ in range(2))
    assert tracing.digest_now(f, None).is_opaque and first != second


USUAL_OPERATIONS = {
    "arrays": lambda x: jnp.sort(x).at[x.argmax()].add(jnp.cumsum(x)[jnp.digitize(1.0, x)]),
    "algebra": lambda x: jnp.linalg.solve(jnp.diag(x), x) + jnp.linalg.slogdet(jnp.diag(x))[1],
    "special": lambda x: jax.nn.softplus(jax.scipy.stats.norm.cdf(jnp.interp(x, x, x))),
    "loops": lambda x: jax.lax.reduce(jax.lax.map(jnp.exp, x), 0.0, lambda a, b: a + b, (0,)),
    "random": lambda x: jax.random.choice(jax.random.key(x.argmax()), x, p=x),
}


@pytest.mark.parametrize("name", USUAL_OPERATIONS)
def test_usual_operations_have_a_digest_and_compile_once(name):
    f = dg.FromCallable(lambda mask: USUAL_OPERATIONS[name](1.0 + mask).sum(), 3)
    first, second = (jax.tree.structure(tracing.with_code_digest(f)) for _ in range(2))
    assert first == second


def test_every_family_has_a_digest_in_a_subclass():
    influence = dg.Influence(np.ones((3, 3)), 0.5, worlds=32)
    for f in (influence, *(dg.random_functions(name, 3, 1)[0] for name in FAMILIES)):
        own = object.__new__(type("Own", (type(f),), {}))
        vars(own).update(vars(f))
        assert not tracing.digest_now(own, None).is_opaque, type(f)


def test_the_order_of_a_sum_and_disable_jit_are_no_edit(edit):
    def value(mask):
        terms = [jnp.sqrt(k + mask.sum()) for k in (1, 2, 3)]
        total = sum(
            terms
            if editable.CONSTANT == 1
            else terms[::-1]
            if editable.CONSTANT == 2
            else terms[1:] * 2
        )
        return jax.lax.fori_loop(0, 2, lambda k, x: x + 1, total)

    with jax.disable_jit():
        problem = dg.Problem(dg.FromCallable(value, 1))
    edit(2.0)
    assert dg.dg_etc_as_printed(problem, 1)["regret"] > 0
    edit(3.0)
    with pytest.raises(ValueError, match="build the Problem again"):
        dg.dg_etc_as_printed(problem, 1)


def test_a_table_is_of_the_code_as_it_is_now(edit):
    f = dg.FromCallable(lambda mask: editable.CONSTANT * mask.sum(), 1)
    assert f.table().tolist() == dg.Problem(f).f.table().tolist() == [0, 1]
    edit(2.0)
    assert f.table().tolist() == (1 * f).table().tolist() == [0, 2]


class Cached(Linear):
    @functools.cached_property
    def doubled(self):
        return 2 * self.data["weights"]

    def value(self, mask):
        return self.doubled @ mask


def test_a_cached_property_that_fills_in_later_is_no_change():
    problem = dg.Problem(2 * Cached(np.ones(1)))
    before = sweep(problem, "uniform")
    assert problem.f([True]) == 4 and "doubled" in vars(problem.f.parts[0])
    assert sweep(problem, "uniform").equals(before)


def test_a_cached_property_keeps_no_traced_value(tmp_path):
    class Squared(dg.DoubleGreedyPolicy):
        def __init__(self, root):
            self.root = root

        @functools.cached_property
        def width(self):
            return self.root**2

        def loss_width(self, setting):
            return self.width

    class Spread(dg.Gaussian):
        @functools.cached_property
        def doubled(self):
            return 2 * self.sigma

        def sub_gaussian(self, c):
            return self.doubled

    problem = dg.Problem(dg.Modular([1.0]), dg.Gaussian(0.01))
    tau = dg.predict(problem, Squared(3.0), 1e9).tau.item()
    assert tau == pytest.approx((9 / 0.5) ** 2)  # At the gains (1, -1), ℓ* is -1/2.
    dg.Live(Squared(3.0), 1, 100, 1, 1).save(tmp_path / "live.npz")
    assert dg.Live.restore(tmp_path / "live.npz", Squared(3.0)).played == 0
    dg.check_noise(Spread(0.5))


def with_own_slope(kind):
    if kind == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda at, change: (at[0], editable.CONSTANT * change[0]))
    else:
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, change: (editable.CONSTANT * change,))
    return identity


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_an_edit_to_a_derivative_takes_effect_and_none_recompiles_nothing(kind, edit):
    class Sloped(Linear):
        def value(self, mask):
            return with_own_slope(kind)(super().value(mask))

    def structure():
        return jax.tree.structure(tracing.with_code_digest(Sloped(np.ones(1))))

    def slope():
        return jax.grad(lambda w: dg.hardness(Sloped(w), 100).total)(jnp.ones(1)).item()

    before, first = structure(), slope()
    assert structure() == before and first != 0
    edit(2.0)
    assert slope() == pytest.approx(2 * first)


def test_an_edit_to_a_debugging_call_takes_effect_and_is_the_same_code(tmp_path, edit, silent):
    heard = set()

    class Talking(dg.UniformRandom):
        def tell(self, state, mask, reward):
            jax.debug.callback(functools.partial(heard.add, editable.CONSTANT))
            return state

    sweep(ONE, Talking(), out=tmp_path)
    edit(2.0)
    sweep(ONE, Talking(), 2, out=tmp_path)
    assert heard == {1.0, 2.0}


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
