"""A probe finds a policy's worst case, returns it valid and readable, and says if it cannot."""

import inspect
import pickle
import warnings

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from support import (
    LEVEL,
    assert_mean,
    optimise,
    public_instance,
)

import jaxdg as dg
from jaxdg._src.functions.generators import FAMILIES
from jaxdg._src.theory.search import Found, Scored

long = pytest.mark.long
NOISE = dg.Gaussian(0.1)


def rebuilt(f):
    return type(f)(**{name: getattr(f, name) for name in inspect.signature(type(f)).parameters})


def first_alone(f):
    return f(jnp.arange(f.d) == 0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_objective_is_the_regret_of_a_round_over_the_optimum():
    # RGL plays 22,100 blocks, in which two rounds of four lose the whole optimum.
    for ratio in (0.5, 1):
        objective = dg.regret_objective(dg.RGL(), 1e6, NOISE, ratio)
        assert objective(dg.Modular([7.0])) == pytest.approx(0.0442 - (1 - ratio))
    with pytest.raises(ValueError, match="optimum is 0"):
        objective(dg.Modular([0.0]))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_probe_at_another_horizon_reuses_the_code_and_not_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE", str(tmp_path))
    start, programs = dg.Modular([0.8, -0.2]), []
    for horizon, noise in ((1e6, NOISE), (1e9, dg.Gaussian(0.5))):
        objective = dg.regret_objective(dg.RGL(), horizon, noise)
        before = set(tmp_path.rglob("*"))
        with warnings.catch_warnings(action="ignore"):  # One step may improve nothing.
            found = dg.probe(start, objective, steps=1)
        programs.append(len(set(tmp_path.rglob("*")) - before))
        assert found.history[0, 0] == pytest.approx(float(objective(start)), rel=1e-9)
    assert programs[0] > 0 and programs[1] == 0


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_the_worst_directed_cut_leaves_dg_etc_half_the_optimum():
    optimise()
    starts = dg.random_functions("directed-cut", 8, 8)
    found = dg.probe(starts, dg.regret_objective(dg.DGETC(), 1e12, NOISE))
    runs = dg.sweep(dg.Problem(rebuilt(found.best), NOISE), "dg-etc", 1e12, 256)
    assert found.history[:, 0].max() < -0.15 and runs["half_regret"].mean() / 1e12 > -0.01


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_ties_are_broken_and_a_start_that_ties_everywhere_is_named():
    optimise()
    karate = dg.Cut(networkx.to_numpy_array(networkx.karate_club_graph(), weight=None), True)
    found = dg.probe(karate, "easier")
    problems = [dg.Problem(f, NOISE) for f in (found.starts[0], found.best)]
    before, after = dg.summarize(dg.sweep(problems, "dg-etc", 1e14, 64))["exploration_mean"]
    assert after < before / 100
    with pytest.warns(UserWarning, match="no improvement from start 0: every item ties"):
        dg.probe(karate, "harder", steps=2)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_flat_objective_is_warned_of():
    with pytest.warns(UserWarning, match="no improvement from start 0 and 1 more"):
        dg.probe([dg.Modular([1.0, 2.0])] * 2, lambda f: f.upper_bound(), steps=3)


class Arcs(dg.SetFunction):
    """A directed cut with no `project`."""

    def __init__(self, weights):
        self.d, self.weights = len(weights), np.asarray(weights, float)

    def value(self, mask):
        return mask @ self.weights @ ~mask


class Power(dg.SetFunction):
    """It is not homogeneous in its parameter."""

    d, labels = 3, ("a", "b", "c")

    def __init__(self, exponent):
        self.exponent = exponent

    def value(self, mask):
        return (1.0 + mask.sum()) ** self.exponent

    def project(self):
        return Power(jnp.clip(self.exponent, 0.1, 1))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_family_with_no_project_comes_back_valid_and_in_its_own_class():
    start = Arcs(np.random.default_rng(0).random((3, 3)))
    with pytest.warns(UserWarning, match="not submodular.* give Arcs a project"):
        found = dg.probe(2 * start, lambda f: -f.table().sum(), steps=60)
    assert type(found.best) is Arcs and dg.find_violation(found.best) is None
    assert dg.Problem(Arcs(found.best.weights)).c == pytest.approx(1)
    assert -found.best.table().sum() == pytest.approx(found.objective[0])
    assert found.objective[0] > found.history[0, 0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_multiple_shows_its_functions_attributes():
    best = pickle.loads(pickle.dumps(dg.probe(Power(0.5), first_alone, steps=60).best))
    assert best.exponent == best.function.exponent == pytest.approx(0.1)
    assert best.factor == pytest.approx(4**-0.1) and dg.Problem(best).c == pytest.approx(1)


@pytest.mark.filterwarnings("error::UserWarning")
@long
@pytest.mark.parametrize("family", FAMILIES)
def test_a_probed_function_has_c_1_and_is_rebuilt_from_its_parameters(family):
    (start,) = dg.random_functions(family, 3, 1)
    found = dg.probe(start, lambda f: -(f.table() ** 2).sum(), steps=10)
    best = found.best
    again = best.factor * dg.LogDet(best.kernel) if family == "log-det" else rebuilt(best)
    np.testing.assert_allclose(again.table(), best.table(), atol=1e-12)
    np.testing.assert_allclose(
        found.starts[0].table(), start.table() / start.table().max(), atol=1e-12
    )
    assert dg.Problem(best).c == pytest.approx(1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_figure_puts_each_item_at_its_gains():
    f, before = dg.Table([0, 1, 1, 0.5]), dg.Modular([0.5, -1.0])
    for at, second in {"path": [0, 0], "hardest": [-0.5, 0.5]}.items():
        ax = dg.plot.gains(f, Figure().subplots(), before=before, at=at)
        points = {line.get_label(): line.get_xydata() for line in ax.lines}
        np.testing.assert_allclose(points["after"], [[1, 0.5], second], atol=1e-12)
        np.testing.assert_allclose(points["before"], [[0.5, -0.5], [-1, 1]])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_negative_start_is_warned_of_and_gets_no_worse():
    class Signed(Arcs):
        def value(self, mask):
            return self.weights @ mask

    with pytest.warns(UserWarning) as heard:
        found = dg.probe(Signed([1, -0.3, 0.5]), lambda f: -f.table().min(), steps=10)
    assert "negative value" in str(heard[0].message) and found.best.table().min() > -0.2001


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_family_with_no_mean_is_named_past_24_items():
    with pytest.raises(ValueError, match="and LogDet has none"):
        dg.probe(dg.LogDet(2 * np.eye(26)), steps=1)


def explored(f):
    problem = dg.Problem(f * (1 / float(f.upper_bound())), dg.Gaussian(0.1))
    return dg.summarize(dg.sweep(problem, "dg-etc", 1e14, 64))["exploration_mean"].item()


@long
@pytest.mark.longest
def test_probing_past_24_items_cuts_simulated_exploration():
    optimise()
    arcs = np.triu(np.random.default_rng(0).random((60, 60)) < 0.5)
    found = dg.probe(start := dg.Cut(arcs, directed=True), "easier")
    assert (
        found.hardness.method == "searched lower bound" and np.isfinite(found.path_hardness).all()
    )
    assert explored(found.best) < explored(start) / 100


@long
def test_probing_a_public_graph():
    start = dg.load(public_instance("g05_60.0"), directed=True)
    optimise()
    assert explored(dg.probe(start, "easier").best) < explored(start) / 100


@pytest.mark.long
def test_probe_raises_simulated_exploration_tenfold():
    def explore(functions):
        problems = [
            dg.Problem(f * (1 / float(f.table().max())), dg.Gaussian(0.1)) for f in functions
        ]
        return dg.summarize(dg.sweep(problems, "dg-etc", 1e14, 64))

    starts = dg.random_functions("directed-cut", 8, 16)
    found = dg.probe(starts, "harder")
    before, after = explore(starts), explore(found.functions)
    assert before["stopped_early"].mean() > 0.5
    assert np.median(after["exploration_mean"] / before["exploration_mean"]) > 10
    for f, total in zip(found.functions, found.hardness.total, strict=True):
        assert f.weights.min() >= 0 and f.table().max() == pytest.approx(1)
        assert dg.hardness(f).total == pytest.approx(total, rel=1e-4)


@pytest.mark.filterwarnings("error:the objective's gradient")
@pytest.mark.long
@pytest.mark.parametrize("family", ["table", "signed-power", "log-det", "coverage"])
def test_probe_keeps_instances_valid_and_normalised(family):
    start = dg.random_functions("directed-cut" if family == "table" else family, 3, 1)[0]
    start = dg.Table(start.table()) if family == "table" else start
    found = dg.probe(
        start, lambda f: f(jnp.array([True, False, False])) - f.table().sum(), steps=30
    )
    assert found.objective[0] > found.history[0, 0]
    assert dg.find_violation(found.best) is None and found.best.table().min() >= -1e-12
    assert dg.Problem(found.best).c == pytest.approx(1) == dg.Problem(found.starts[0]).c


def swept(f, policy, horizon, seeds, **limits):
    """Returns each run's regret of a round, as a share of the optimum."""
    data = dg.sweep(dg.Problem(f, NOISE, **limits), policy, horizon, seeds, keep=[])
    return data["regret"].values.ravel() / horizon / data["optimum"].item()


def assert_confirmed(found, runs):
    k = found.objective.argmax()
    error = np.hypot(found.se[k], runs.std() / np.sqrt(len(runs)))
    assert (
        found.se[k] > 0
        and abs(found.objective[k] - runs.mean()) < scipy.stats.norm.isf(LEVEL / 2) * error
    )


@long
def test_a_probe_gets_past_a_jump_and_does_not_sit_on_it():
    optimise()
    policy = dg.SettledDGETC()
    objective = dg.regret_objective(policy, 1e12, NOISE)
    found = dg.probe(dg.random_functions("directed-cut", 5, 8), objective)
    # Climbs alone end near -0.125. On the jump, the prediction is -0.10 and a sweep's mean -0.17.
    assert found.objective.max() > -0.121 and not found.se.any()
    assert swept(found.best, policy, 1e12, 16_384).mean() - 0.5 > found.objective.max() - 0.01
    with warnings.catch_warnings(action="ignore"):
        assert found.objective.max() == pytest.approx(float(objective(found.best)))
    ax = dg.plot.gains(found, Figure().subplots())
    assert ax.get_title() == "gains on the path of settled-dg-etc"


def test_the_slope_of_a_prediction_sees_a_jump_that_is_near():
    objective = dg.regret_objective(dg.SettledDGETC(), 1e12, NOISE)

    def regret(back):  # Item 0 has α = 1 and β = back. Under a third, its p jumps from ¾ to 1.
        found, _ = objective.predicted(dg.Table(jnp.array([0, 1, back, 0])))
        return found

    with jax.enable_x64(True):
        (value, slope), far = (
            jax.jit(jax.value_and_grad(regret))(0.3),
            jax.jit(jax.grad(regret))(0.1),
        )
    assert value == pytest.approx(-0.5, abs=1e-6) and slope > 0.1 and abs(far) < 1e-6


@pytest.mark.filterwarnings("error::UserWarning")
@long
def test_a_probe_doubles_a_learners_regret_and_reports_it_from_fresh_seeds():
    optimise()
    policy, starts = dg.GradientBandit(), dg.random_functions("directed-cut", 4, 4)
    found = dg.probe(starts, objective := dg.regret_objective(policy, 1000, NOISE, ratio=1))
    assert found.objective.mean() > 2 * found.history[:, 0].mean()
    assert_confirmed(found, runs := swept(found.best, policy, 1000, 4096))
    assert_mean(runs, float(objective(found.best)), runs.std(), 256)
    # Item 1 follows item 0 with the chance that the learner has come to.
    p = dg.sweep(dg.Problem(found.best, NOISE), policy, 1000, 4096)["p"].values[0, 0, 0, :, 0]
    weights, ax = found.best.adjacency, dg.plot.gains(found, Figure().subplots())
    (points,) = (line.get_xydata() for line in ax.lines if line.get_label() == "after")
    alpha = weights[1, 2:].sum() + (1 - p) * weights[1, 0] - p * weights[0, 1]
    assert_mean(alpha, points[1, 0], alpha.std(), 256)


class Lottery(dg.Policy):
    """Plays one random set for ever, so that its runs differ widely."""

    def init(self, setting, *, key):
        return jax.random.bernoulli(key, 0.5, (setting.d,))

    def ask(self, key, state):
        return dg.Repeat(state, jnp.inf)

    def tell(self, state, mask, reward):
        return state


def test_a_simulated_objective_is_not_raised_by_the_luck_of_the_search():
    # On any modular function with a least value of 0, this policy loses exactly half.
    objective = dg.regret_objective(Lottery(), 10, NOISE, ratio=1)
    with pytest.warns(UserWarning, match="no improvement"):
        found = dg.probe(dg.random_functions("modular", 3, 4), objective, steps=10, seeds=64)
    assert np.all(np.abs(found.objective - 0.5) < scipy.stats.t.isf(LEVEL / 8, 63) * found.se)
    # With one item, every function is the same but for its sign, and so are the fresh runs on it.
    with warnings.catch_warnings(action="ignore"):
        again = [dg.probe(dg.Modular([1.0]), objective, steps=k).objective for k in (2, 3)]
    assert abs(again[0] - 0.5) == pytest.approx(abs(again[1] - 0.5))
    with pytest.warns(UserWarning, match="no path to draw"):
        assert "DG-ETC" in dg.plot.gains(found, Figure().subplots()).get_title()
    with pytest.raises(ValueError, match="max_size"):
        dg.probe(found.best, dg.regret_objective(Lottery(), 10, NOISE, max_size=1), steps=1)


@long
def test_a_probe_keeps_to_a_budget_by_name_and_says_what_it_moved():
    optimise()
    budget = dg.Knapsack(pd.Series({"d": 3, "c": 2, "b": 1, "a": 1}), 3)
    starts = [f.with_labels(list("abcd")) for f in dg.random_functions("coverage", 4, 2)]
    objective = dg.regret_objective(dg.ETCG(), 1e4, NOISE, 1, constraint=budget)
    found = dg.probe(starts, objective, steps=40)
    assert_confirmed(found, swept(found.best, dg.ETCG(), 1e4, 4096, constraint=budget))
    assert (set(found.moved), found.fixed) == ({"weights", "costs"}, ("covers",))
    with pytest.raises(ValueError, match="in one order"):
        dg.probe([starts[0], starts[1].with_labels(list("dcba"))], objective)


@long
def test_a_probe_finds_an_adversary_and_keeps_its_schedule():
    optimise()
    start = dg.Changing(dg.random_functions("directed-cut", 3, 2), at_rounds=[150])
    objective = dg.regret_objective(dg.Balancer(), 300, NOISE, ratio=1)
    found = dg.probe(start, objective, steps=60)
    assert found.objective[0] > max(0.45, found.history[0, 0] + 0.1) and found.hardness is None
    assert found.best.at_rounds == [150] and "at_rounds" in found.fixed
    assert dg.Problem(found.best).c == pytest.approx(1)
    assert_confirmed(found, swept(found.best, dg.Balancer(), 300, 4096))
    with pytest.raises(ValueError, match="one schedule"):
        dg.probe([start, dg.Changing(start.functions, at_rounds=[100])], objective)
    with pytest.raises(ValueError, match="no one hardness"):
        dg.probe(start)


@long
@pytest.mark.longest
@pytest.mark.parametrize("family", FAMILIES)
def test_a_mutated_function_is_valid_and_is_rebuilt_from_its_parameters(family):
    objective = dg.regret_objective(dg.RGL(), 1e9, NOISE)
    found = dg.probe(dg.random_functions(family, 3, 1), objective, steps=10)
    best = found.best
    again = best.factor * dg.LogDet(best.kernel) if family == "log-det" else rebuilt(best)
    np.testing.assert_allclose(again.table(), best.table(), atol=1e-9)
    assert dg.Problem(best).c == pytest.approx(1) and dg.find_violation(best) is None


class BySign(dg.DoubleGreedyPolicy):
    """Takes an item if α is the larger after 100 blocks, so its p jumps at α = β."""

    def max_blocks(self, setting):
        return 100

    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha >= beta)


@long
def test_runs_refute_a_prediction_on_a_jump(monkeypatch):
    optimise()
    starts = dg.random_functions("directed-cut", 4, 2)
    objective = dg.regret_objective(BySign(), 1e9, NOISE, ratio=1)
    monkeypatch.setattr("jaxdg._src.theory.mean_field._USUAL_ERROR", 0.0)
    with pytest.warns(UserWarning, match="runs refute the prediction"):
        found = dg.probe(starts, objective)
    assert_confirmed(found, swept(found.best, BySign(), 1e9, 16_384))
    assert b"BySign" not in pickle.dumps(found)


@long
def test_a_phase_that_only_holds_c_up_is_warned_of_or_refused():
    optimise()
    cuts = dg.random_functions("directed-cut", 3, 2)
    objective = dg.regret_objective(dg.Balancer(), 300, NOISE, ratio=1)
    with pytest.warns(UserWarning, match="shrank the optimum"):
        dg.probe(dg.Changing(cuts, at_rounds=[5]), objective, steps=60)
    with pytest.raises(ValueError, match="function 1 is never played"):
        dg.probe(dg.Changing(cuts, at_rounds=[300]), objective)


@pytest.mark.filterwarnings("ignore:probe found no improvement")
@pytest.mark.filterwarnings("error:.*no path to draw")
@long
def test_the_figure_follows_a_built_in_policy_under_a_budget():
    budget = dg.Knapsack([1, 1, 2], 2)
    objective = dg.regret_objective(dg.ETCG(), 1e6, NOISE, 1, constraint=budget)
    found = dg.probe(dg.random_functions("coverage", 3, 1), objective, steps=1, seeds=16)
    assert dg.plot.gains(found, Figure().subplots()).get_title() == "gains on the path of etcg"


def test_a_broken_run_among_the_fresh_ones_is_an_error():
    class Fragile(Lottery):
        def init(self, setting, *, key):
            return super().init(setting, key=key), jax.random.uniform(key) < 0.002

        def ask(self, key, state):
            return dg.Repeat(state[0], jnp.inf)

        def read_progress(self, key, state):
            return dg.Progress.none(1)._replace(p=jnp.where(state[1], jnp.nan, 0.5)[None])

    def search_that_met_none(family, plan, *others):
        start = Scored(family.first, *np.zeros((2, 1)))
        return Found(start, start, np.zeros((1, 2)), *np.zeros((2, 1), bool))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="runs gave NaN"):
        patch.setattr("jaxdg._src.theory.probe.searched", search_that_met_none)
        dg.probe(dg.Modular([1.0]), dg.regret_objective(Fragile(), 10, NOISE), seeds=8192)
