"""A cell holds runs of one version of the code, and a `Problem` never goes stale."""

import concurrent.futures
import copy
import functools
import pickle
import warnings
import zipfile

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import stored_code
from support import FAMILIES, LEVEL, ROOT

import jaxdg as dg
from jaxdg._src.identity import tracing

ONE, TWO = dg.Problem(dg.Table([0, 1])), dg.Problem(dg.Table([0, 1, 1, 0.5]))
CONSTANT = 1.0


@pytest.fixture
def edit(monkeypatch):
    return functools.partial(monkeypatch.setitem, globals(), "CONSTANT")


@pytest.fixture
def silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def sweep(problems, policies, seeds=1, **options):
    return dg.sweep(problems, policies, 40, seeds, engine="step", checkpoints=1, **options)


class Capped(dg.DoubleGreedyPolicy):
    def max_blocks(self, setting):
        return CONSTANT


class Counting(dg.Policy):
    """Plays the empty set four rounds at a time, until a count passes 7."""

    def init(self, setting):
        return {"d": jnp.zeros(setting.d, bool), "count": 0.0, "other": 0.0}

    def ask(self, key, state):
        return dg.Repeat(state["d"] | (state["count"] > 7), 4)

    def tell(self, state, mask, reward, *, rounds):
        return state | {"count": state["count"] + rounds**CONSTANT}


class Swapped(Counting):
    def tell(self, state, mask, reward):
        return state | {"count": state["count" if CONSTANT == 1 else "other"] + 4}


class Jitted(Counting):
    @jax.jit
    def tell(self, state, mask, reward):
        return state | {"count": state["count"] + 4**CONSTANT}


@pytest.mark.parametrize(("policy", "edited"), [(Counting(), 16), (Swapped(), 40), (Jitted(), 16)])
def test_an_edit_that_no_first_round_shows_takes_effect(policy, edited, edit):
    assert sweep(ONE, policy)["regret"].item() == 8
    edit(0.5)
    assert sweep(ONE, policy)["regret"].item() == edited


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
        return CONSTANT * values


@pytest.mark.parametrize(
    ("f", "noise", "policy"),
    [
        (ONE.f, ONE.noise, dg.Anytime(Capped())),
        (ONE.f, Scaled(1.0), "uniform"),
        (dg.FromCallable(lambda mask: CONSTANT * mask.sum(), 11), ONE.noise, "uniform"),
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
            return CONSTANT if setting.d == 2 else 1.0

    sweep({"one": ONE, "two": TWO}, OnlyAtTwo(), out=tmp_path)
    edit(2.0)
    with pytest.raises(ValueError, match="code has changed"):
        sweep({"one": ONE}, OnlyAtTwo(), out=tmp_path)


def on_host(x):
    """Multiplies by the constant, where no trace can see it."""
    shape = jax.ShapeDtypeStruct(jnp.shape(x), jnp.float32)
    return jax.pure_callback(
        lambda x: np.float32(CONSTANT * x), shape, x, vmap_method="expand_dims"
    )


def test_resuming_a_callback_warns(tmp_path):
    class Hidden(dg.DoubleGreedyPolicy):
        def max_blocks(self, setting):
            return on_host(1.0)

    sweep(ONE, Hidden(), out=tmp_path)
    with pytest.warns(UserWarning, match="cannot show.*'Hidden'.*callback"):
        sweep(ONE, Hidden(), out=tmp_path)


def by_newton(x):
    solve, tangent = (lambda f, y: y - f(y)), (lambda g, y: y)
    return jax.lax.custom_root(lambda y: y - CONSTANT * x, 0.0, solve, tangent)


KEPT_WHOLE = {  # Newer JAX holds these as Python objects, and not as programs.
    "custom_root": by_newton,
    "searchsorted": lambda x: (
        x + jnp.searchsorted(np.ones(1), x, "right" if CONSTANT > 1 else "left")
    ),
    "checkpoint": lambda x: jax.checkpoint(lambda y: CONSTANT * y)(x),
    "scan": lambda x: jax.lax.fori_loop(0, 1, lambda _, y: CONSTANT * y, x),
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
    alone.def_vmap(lambda _, is_batched, y: (CONSTANT * y, is_batched[0]))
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


def test_another_jax_warns_until_it_has_added_runs(tmp_path, monkeypatch, silent):
    class Rewritten(Capped):
        def max_blocks(self, setting):
            return CONSTANT + 0 * setting.c  # As another JAX might trace it.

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


class Linear(dg.SetFunction):
    def __init__(self, weights):
        self.d, self.data = 1, {"weights": weights}

    def value(self, mask):
        return self.data["weights"] @ mask


def test_a_problem_owns_its_data():
    weights, f, noise = np.array([2.0]), dg.Modular([2.0]), dg.Gaussian(1.0)
    problems = [dg.Problem(Linear(weights), noise), dg.Problem(f, noise)]
    weights[0] = f.weights[0] = noise.sigma = 5.0
    data = sweep(problems, Capped())
    assert [problem.f([True]) for problem in problems] == [2, 2] and data["sigma"].max() == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: problem.f.weights.fill(5),
        lambda problem: setattr(problem.f, "weights", np.array([5.0])),
        lambda problem: setattr(problem, "f", dg.Modular([5.0])),
    ],
    ids=["in place", "attribute", "function"],
)
def test_a_problem_notices_a_change_to_its_own_data(change):
    problem = dg.Problem(dg.Modular([2.0]))
    change(changed := copy.deepcopy(problem))
    with pytest.raises(ValueError, match=r"data has changed.*build the Problem again"):
        sweep([problem, changed], "uniform")
    with pytest.raises(ValueError, match="data has changed"):
        dg.predict(changed, dg.RGL(), 100)
    with pytest.raises(ValueError, match="data has changed"):
        dg.stack([problem, changed])


def test_a_problem_owns_lists_and_takes_any_type_of_array():
    class Listed(dg.Gaussian):
        def sub_gaussian(self, c):
            return self.widths[0]

    noise = Listed(1.0)
    noise.widths = [1]
    problem = dg.Problem(Linear(jnp.ones(1, jnp.bfloat16)), noise)
    noise.widths[0] = 2
    assert (problem.sigma, problem.optimum) == (1, 1)


def test_the_order_of_a_sum_and_disable_jit_are_no_edit(edit):
    def value(mask):
        terms = [jnp.sqrt(k + mask.sum()) for k in (1, 2, 3)]
        total = sum(terms if CONSTANT == 1 else terms[::-1] if CONSTANT == 2 else terms[1:] * 2)
        return jax.lax.fori_loop(0, 2, lambda k, x: x + 1, total)

    with jax.disable_jit():
        problem = dg.Problem(dg.FromCallable(value, 1))
    edit(2.0)
    assert dg.dg_etc_as_printed(problem, 1)["regret"] > 0
    edit(3.0)
    with pytest.raises(ValueError, match="build the Problem again"):
        dg.dg_etc_as_printed(problem, 1)


def test_a_problem_notices_a_new_maximum_behind_a_callback(edit):
    problem = dg.Problem(dg.FromCallable(lambda mask: on_host(mask.sum()), 1))
    edit(2.0)
    with pytest.raises(ValueError, match="build the Problem again"):
        sweep(problem, "uniform")


def test_a_table_is_of_the_code_as_it_is_now(edit):
    f = dg.FromCallable(lambda mask: CONSTANT * mask.sum(), 1)
    assert f.table().tolist() == dg.Problem(f).f.table().tolist() == [0, 1]
    edit(2.0)
    assert f.table().tolist() == (1 * f).table().tolist() == [0, 2]


class Checking(dg.Policy):
    """Draws a set, and counts the times that `tell` draws the same from its key."""

    def init(self, setting):
        return 0.0

    def ask(self, key, state):
        return jax.random.bernoulli(key, 0.5, (2,))

    def tell(self, state, mask, reward, *, key):
        return state + jnp.all(self.ask(key, state) == mask)

    def read_progress(self, key, state):
        return dg.Progress(jnp.full(2, state), 0.5, False, False)


class CheckingRepeats(Checking):
    def ask(self, key, state):
        return dg.Repeat(super().ask(key, state), 2)

    def tell(self, state, mask, reward, *, key):
        return state + 2 * jnp.all(super().ask(key, state) == mask)


@pytest.mark.parametrize("policy", [Checking(), CheckingRepeats(), dg.Anytime(Checking(), 8)])
def test_tell_gets_the_key_that_ask_had(policy):
    live = dg.Live(policy, 2, 40, 1, 1)
    for _ in range(40):
        live.tell(0.0)
    assert live.progress.tau[0] == sweep(TWO, policy)["tau"].max() == 40


def test_an_unpickled_live_plays_on_and_takes_true_as_a_reward(tmp_path):
    def saved(live):
        live.save(tmp_path / "state")
        return {name: x.tolist() for name, x in np.load(tmp_path / "state").items()}

    with jax.enable_x64(False):
        live = dg.Live(dg.DGETC(), 2, 1e15, 1, 0.1, seed=1)
        live.tell(0.1)
        copies = [live, pickle.loads(pickle.dumps(live)), copy.deepcopy(live)]
        for _ in range(9):
            earned = live.ask()[0]
            for each, reward in zip(copies, [float(earned), bool(earned), earned], strict=True):
                each.tell(reward)
    assert live.played == 10 and all(saved(each) == saved(live) for each in copies)


def test_live_plays_the_code_that_it_started_with(tmp_path, edit):
    live = dg.Live(type("Fresh", (Capped,), {})(), 1, 100, 1, 1)
    edit(2.0)
    for _ in range(8):
        live.tell(0.0)
    live.save(tmp_path / "state")
    assert live.progress.tau.tolist() == [1]
    with pytest.raises(ValueError, match="code has changed"):
        dg.Live.restore(tmp_path / "state", Capped())


def test_live_raises_if_jax_must_trace_edited_code(edit):
    class Drifting(Counting):
        def init(self, setting):
            return super().init(setting) | {"count": 0}  # As a float, it is traced again.

    live = dg.Live(Drifting(), 1, 100, 1, 1)
    edit(2.0)
    with pytest.raises(ValueError, match="changed since this Live started"):
        for _ in range(8):
            live.tell(0.0)
    edit(1.0)
    live.tell(0.0)
    assert live.played == 8


@pytest.fixture
def release_0_2(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/code-v2.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.long
@pytest.mark.parametrize("study", ["functions", "policies"])
def test_users_code_in_a_store_of_release_0_2_resumes_and_grows(release_0_2, study):
    before = dg.open_results(release_0_2 / study).load()
    with pytest.warns(UserWarning, match="cannot show"):
        grown = dg.sweep(**stored_code.studies()[study] | {"seeds": 3}, out=release_0_2 / study)
    assert grown["done"].all() and grown.isel(seed=slice(2)).equals(before)


def test_runs_of_a_rule_that_release_0_2_got_wrong_are_not_added_to(release_0_2):
    arguments = {"horizons": 40, "seeds": 2, "engine": "step", "checkpoints": 2}
    with pytest.raises(ValueError, match="code has changed"):
        dg.sweep({"new": TWO}, stored_code.Narrow(), **arguments, out=release_0_2 / "lost rule")


@pytest.mark.parametrize("name", stored_code.live_policies())
def test_users_code_in_a_live_file_of_release_0_2_restores(release_0_2, name):
    with pytest.warns(UserWarning, match="cannot show"):
        live = dg.Live.restore(release_0_2 / f"{name}.npz", stored_code.live_policies()[name])
    assert live.played == 14 and np.all(live.ask() == np.load(release_0_2 / f"{name}-next.npy"))


def test_a_problem_pickled_by_release_0_2_loads():
    loaded = pickle.loads((ROOT / "tests/fixtures/problems-v2.pickle").read_bytes())
    assert sweep(loaded, "uniform", 4).equals(sweep(stored_code.problems(), "uniform", 4))
    assert loaded["sum"].c_source == "given"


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


def test_pickling_a_live_keeps_64_bits():
    policy = dg.DGETC()._replace(scale=jnp.asarray(0.1))
    with jax.enable_x64(False):
        live = dg.Live(policy, 1, 100, 1, 1)
        live.tell(0.5)
        assert pickle.loads(pickle.dumps(live)).played == 1


def test_pickling_a_problem_keeps_64_bits():
    with jax.enable_x64(True):
        problem = dg.Problem(Linear(jnp.array([0.1])))
    with jax.enable_x64(False):
        for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
            assert sweep(twin, "uniform").equals(sweep(problem, "uniform"))


def test_a_live_can_be_copied_after_an_edit(edit):
    live = dg.Live(type("Fresh", (Capped,), {})(), 1, 100, 1, 1)
    edit(2.0)
    for twin in (copy.copy(live), copy.deepcopy(live)):
        for _ in range(8):
            twin.tell(0.0)
        assert twin.progress.tau.tolist() == [1] and live.played == 0


def with_own_slope(kind):
    if kind == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda at, change: (at[0], CONSTANT * change[0]))
    else:
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, change: (CONSTANT * change,))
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
            jax.debug.callback(functools.partial(heard.add, CONSTANT))
            return state

    sweep(ONE, Talking(), out=tmp_path)
    edit(2.0)
    sweep(ONE, Talking(), 2, out=tmp_path)
    assert heard == {1.0, 2.0}
