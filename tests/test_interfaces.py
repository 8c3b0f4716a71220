"""Users' functions, rules, noises and policies, through public names alone."""

import ast
import graphlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from support import FAMILIES, LEVEL, ROOT, assert_engines_agree, assert_mean, cell, golden_problem

import jaxdg as dg

long = pytest.mark.long
TIE = golden_problem("averaged-tie")


@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[long] * (x != "directed-cut")) for x in FAMILIES]
)
def test_every_family_passes_its_own_check(family):
    dg.check_function(dg.random_functions(family, 9, 1)[0])


@long
@pytest.mark.parametrize("family", [dg.Coverage, dg.FacilityLocation, dg.ConcaveOverModular])
def test_ragged_rows_sums_and_reorderings_pass_it_too(family):
    rng = np.random.default_rng(0)
    rows = rng.random((500, 40)) * (rng.random((500, 40)) < 0.03)
    rows[3] = rng.random(40)
    f = family(scipy.sparse.csr_array(rows > 0 if family is dg.Coverage else rows))
    assert jax.tree.leaves(f)[0].ndim == 1
    dg.check_function((0.5 * f + dg.Modular(rng.normal(size=40))).reorder(rng.permutation(40)))


class NoisyOr(dg.SetFunction):
    """1 - Π(1 - chance), with every shortcut, and one planted fault."""

    def __init__(self, fault=None):
        self.d, self.chances, self.fault = 3, np.array([0.2, 0.5, 0.7]), fault

    def value(self, mask):
        return 1 - jnp.prod(1 - self.chances * mask)

    def mean_gains(self, order):
        return Missed(self.chances, self.fault)

    def maximiser(self):
        return jnp.arange(3) >= (self.fault == "maximiser")

    def upper_bound(self):
        return 0.8 if self.fault == "upper_bound" else 1.0

    def project(self):
        moved = NoisyOr(self.fault)
        moved.chances = self.chances if self.fault == "project" else jnp.clip(self.chances, 0, 1)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(moved))


class Missed(dg.LocalGains):
    def __init__(self, chances, fault):
        self.chances, self.fault = chances, fault

    def start(self):
        return jnp.zeros(3), jnp.ones(3)

    def gains(self, memo, item):
        x, y = (jnp.prod(1 - self.chances * z.at[item].set(0)) * self.chances[item] for z in memo)
        return {"gains": (x, -x), "count": x, "shape": (x[None], y)}.get(self.fault, (x, -y))

    def settle(self, memo, item, p):
        p = {"settle": jnp.round(p), "clip": jnp.clip(p, 0, 1)}.get(self.fault, p)
        memo = tuple(z.at[item].set(p) for z in memo)
        return memo[:1] if self.fault == "memo" else memo


def skewed(name):
    class Skewed(dg.Cut):
        def mean_gains(self, order):
            right, wrong = super().mean_gains(order), dg.LocalGains()
            for hook in ("start", "gains", "settle", "moments", "total_moments"):
                setattr(wrong, hook, getattr(right, hook))
            setattr(
                wrong, name, lambda *x: [*(found := getattr(right, name)(*x))[:-1], 2 * found[-1]]
            )
            return wrong

    return Skewed(np.ones((4, 4)))


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (NoisyOr("gains"), "mean_gains gives β"),
        (NoisyOr("settle"), "mean_gains gives α"),
        (NoisyOr("clip"), r"just outside \[0, 1\]"),
        (NoisyOr("count"), "Missed.gains must return 2 values"),
        (NoisyOr("shape"), r"Missed.gains must return float\[\], not float64\[1\]"),
        (NoisyOr("memo"), "Missed.settle must keep the shapes"),
        (NoisyOr("maximiser"), "maximiser gives a set worth"),
        (NoisyOr("upper_bound"), "upper_bound gives 0.8"),
        (NoisyOr("project"), "after project"),
        (skewed("moments"), "moments gives a wrong"),
        (skewed("total_moments"), "total_moments gives a wrong"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_function_catches_a_fault_in_each_hook(f, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_function(f)


def test_a_users_fast_family_passes():
    dg.check_function(NoisyOr())


def variant(parent, *arguments, **hooks):
    return type("Mine", (parent,), hooks)(*arguments)


def rule(**hooks):
    return variant(dg.DoubleGreedyPolicy, **hooks)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (variant(dg.Gaussian, 1.0, moments=lambda self, v, c: (v, 1.1)), "gives the variance 1.1"),
        (variant(dg.Gaussian, 1.0, moments=lambda self, v, c: (v + 0.1, 1)), "gives the mean"),
        (variant(dg.Gaussian, 1.0, sub_gaussian=lambda self, c: 0.9), "sub_gaussian gives σ = 0.9"),
        (variant(dg.ClippedGaussian, 1.0, unbiased=True), "unbiased is True"),
        (variant(dg.Uniform, 1.0, is_normal=True), "not normal"),
        (variant(dg.Bernoulli, sample_mean=lambda self, key, v, c, n: v), "sample_mean is not"),
        (
            variant(dg.Gaussian, 1.0, sample=lambda self, key, v, c: v + jax.random.normal(key)),
            "each other",
        ),
        (
            variant(dg.Gaussian, 1.0, sample=lambda self, key, v, c: v.sum()),
            "a reward for each value",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_noise_catches_faults(noise, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_noise(noise)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (rule(margin=lambda self, a, b, tau, s: jnp.log(a) - tau), "margin gives NaN"),
        (rule(margin=lambda self, a, b, tau, s: 9 - jnp.max(a) * tau), "element by element"),
        (rule(margin=lambda self, a, b, tau, s: tau > 9), "not a boolean"),
        (rule(stop=lambda self, a, b, tau, s: 9 - tau), r"Mine.stop must return bool"),
        (rule(probability=lambda self, a, b, stopped: a), r"p in \[0, 1\]"),
        (rule(loss_width=lambda self, s: jnp.ones(2)), r"Mine.loss_width must return float\[\]"),
        (rule(update_memory=lambda self, m, a, b, tau, s: a), "update_memory must keep the shapes"),
        (
            variant(dg.UniformRandom, ask=lambda self, key, x: dg.Repeat(x > 0, x)),
            "Repeat's rounds",
        ),
        (
            variant(dg.UniformRandom, read_progress=lambda self, key, x: (x, x + 1, x, 0)),
            "read_progress",
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_check_policy_catches_a_fault_in_each_hook(policy, cause):
    with pytest.raises(AssertionError, match=cause):
        dg.check_policy(policy)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            rule(margin=lambda self, a, b: a),
            r"Mine.margin must take \(self, alpha, beta, tau, setting\)",
        ),
        (
            rule(stop=lambda self, a, b, tau, s, *, itme: a),
            "after a \\* any of item, memory, var_alpha",
        ),
        (variant(dg.UniformRandom, tell=lambda self, state: state), r"Mine.tell must take"),
    ],
)
def test_a_wrong_signature_is_named(policy, message):
    with pytest.raises(TypeError, match=message):
        dg.sweep(TIE, policy, 100, 1)


class Remembering(dg.DoubleGreedyPolicy):
    """Uses the item, both variances, and the blocks that the earlier items took."""

    def init_memory(self, setting):
        return 0.0

    def update_memory(self, memory, alpha, beta, tau, setting):
        return memory + tau

    def margin(self, alpha, beta, tau, setting, *, item, memory, var_alpha, var_beta):
        return 20 + 5 * item + memory / 2 + 300 * (var_alpha + var_beta) - tau


def test_a_rule_gets_the_item_the_variances_and_its_memory_everywhere():
    problem, rng = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(0.5)), np.random.default_rng(0)
    np.testing.assert_allclose(dg.predict(problem, Remembering(), 1e6).tau, [320, 485])
    live, gains, taus = dg.Live(Remembering(), 2, 1e6, 2, 0.5), [], []
    while not live.progress.committed:
        rewards = rng.normal(0, 0.5, 4)
        for reward in rewards:
            live.tell(reward)
        gains.append(rewards[1::2] - rewards[::2])
        spread = np.var(gains, axis=0, ddof=1).sum() if len(gains) > 1 else 0
        if len(gains) >= 20 + 5 * len(taus) + sum(taus) / 2 + 300 * spread:
            taus, gains = [*taus, len(gains)], []
    assert live.progress.tau.tolist() == taus


@long
def test_such_a_rule_agrees_on_all_engines():
    problem = dg.Problem(dg.Modular([1.0, -1.0]), dg.Gaussian(1.0))
    assert_engines_agree(problem, Remembering(), 20_000, 1024)
    assert_engines_agree(problem, Remembering(), 20_000, 256, ("batch", "step"))


class OnlyItemZero(dg.Noise):
    unbiased = is_normal = True

    def sample(self, key, values, c, *, mask):
        return values + mask[0] * jax.random.normal(key)

    def moments(self, values, c, *, mask):
        return values, 1.0 * mask[0]

    def sub_gaussian(self, c):
        return 1.0


@long
@pytest.mark.parametrize("engine", ["step", "batch", "leap"])
def test_noise_sees_the_set_in_the_functions_own_order(engine):
    # Item 1 comes first. Its α has no noise, and its β, with item 0 in both sets, has variance 2.
    policy = rule(
        max_blocks=lambda self, s: 50, probability=lambda self, a, b, stopped: 0.5 + b / 8
    )
    problem = dg.Problem(dg.Modular([1.0, 0.0]), OnlyItemZero(), order=[1, 0])
    beta = 8 * (cell(problem, policy, 200, 512, engine)["p"][:, 1] - 0.5)
    assert scipy.stats.kstest(beta / (2 / 50) ** 0.5, "norm").pvalue > LEVEL


class Phased(dg.Policy):
    """Draws an item once, asks for it alone m times, and reports the mean reward as its p."""

    def __init__(self, m):
        self.m = m

    def init(self, setting, *, key):
        return jnp.arange(setting.d) == jax.random.randint(key, (), 0, setting.d), 0.0, False

    def ask(self, key, state):
        return dg.Repeat(state[0], jnp.where(state[2], jnp.inf, self.m))

    def tell(self, state, mask, reward):
        return mask, reward, jnp.array(True)

    def read_progress(self, key, state):
        return dg.Progress(state[0], jnp.full(2, state[1]), state[0], state[2])


@pytest.mark.parametrize(
    ("noise", "m", "law"),
    [
        (dg.Gaussian(100.0), 1e12, scipy.stats.norm(0.25e12, 1e8)),
        (dg.Bernoulli(), 12.0, scipy.stats.binom(12, 0.25)),
        (dg.Bernoulli(), 1e12, scipy.stats.norm(0.25e12, (1e12 * 3 / 16) ** 0.5)),
        (dg.Uniform(0.1), 100.0, scipy.stats.norm(25, 1)),
    ],
    ids=["normal", "few coins", "many coins", "drawn one by one"],
)
def test_a_repeat_is_told_the_mean_and_costs_one_request(noise, m, law):
    runs = cell(
        dg.Problem(dg.Table([0, 0.25, 0.25, 0.5]), noise, c=1), Phased(m), 1e15, 2048, "step"
    )
    assert np.all(runs["regret"] == 0.25e15)
    assert_mean(runs["tau"], [0.5, 0.5])
    totals = runs["p"][:, 0] * m
    totals = np.round(totals) if m == 12 else totals
    levels = np.unique(law.ppf(np.arange(1, 20) / 20))
    distance = np.abs((totals[:, None] <= levels[None]).mean(axis=0) - law.cdf(levels)).max()
    assert scipy.stats.kstwobign.sf(distance * 2048**0.5) > LEVEL


def test_live_plays_a_repeat_round_by_round(tmp_path):
    live = dg.Live(Phased(3.0), 2, 100, 1, 0.1)
    first = live.ask()
    for reward in (0.1, 0.2, 0.6):
        assert not live.progress.committed and np.all(live.ask() == first)
        live.tell(reward)
        live.save(tmp_path / "state")
        live = dg.Live.restore(tmp_path / "state", Phased(3.0))
    assert live.progress.p[0] == pytest.approx(0.3)


def test_ask_and_tell_work_without_jit():
    policy, key = dg.DGETC(), jax.random.key(0)
    state = policy.init(dg.Setting(2, 1e6, 1, 0.1))
    for reward in (0.0, 1.0, 0.5, 1.0):
        state = policy.tell(state, policy.ask(key, state), reward)
    assert (state.alpha, state.beta, state.tau.tolist()) == (1, 0.5, [1, 0])


LAYERS = """base xla kernels functions noises constraints policies identity smoothness problems
store cell engines theory report sweep readers conformance cli"""


def test_imports_point_one_way_and_take_no_private_name():
    rank, imports = LAYERS.split().index, {}
    for path in (ROOT / "jaxdg/_src").rglob("*/*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        imports[".".join(own)] = found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxdg._src"):
                folders = node.module.split(".")[2], own[2]
                is_upward = "compat" in folders or rank(folders[0]) <= rank(folders[1])
                assert is_upward, f"{path} imports {node.module}"
                assert not any(name.name.startswith("_") for name in node.names), path
                found |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
    graphlib.TopologicalSorter(imports).prepare()  # It raises at a cycle.
