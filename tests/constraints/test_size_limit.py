"""A limit on a set's size: the optimum, who may play, and what stores keep of it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.trap import TRAP
from support import FAMILIES, all_masks

import jaxdg as dg
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.constraints.listing import sets_to_extend
from jaxdg._src.problems.problem import best_of


class FirstItems(dg.Policy):
    """Plays the first items, and from some round on a few more than it may."""

    def __init__(self, extra=0, after=0.0, repeats=False):
        self.extra, self.after, self.repeats = extra, after, repeats

    def init(self, setting):
        return jnp.arange(setting.d) - setting.max_size, jnp.zeros(())

    def ask(self, key, state):
        past_the_limit, played = state
        mask = past_the_limit < self.extra * (played >= self.after)
        return dg.Repeat(mask, 1) if self.repeats else mask

    def tell(self, state, mask, reward):
        return state[0], state[1] + 1


@pytest.mark.parametrize("family", FAMILIES)
def test_the_optimum_is_over_the_sets_allowed_and_c_over_all(family):
    (f,) = dg.random_functions(family, 7, 1, seed=3)
    values, sizes = np.asarray(f.table()), all_masks(7).sum(axis=1)
    for k in (1, 3, 7):
        problem = dg.Problem(f, max_size=k)
        assert problem.optimum == pytest.approx(values[sizes <= k].max(), rel=1e-12)
        assert problem.c == pytest.approx(values.max(), rel=1e-12)
        assert problem.optimum_source == "exact" and best_of(problem).mask.sum() <= k


@pytest.mark.long
@pytest.mark.parametrize("is_users", [False, True])
def test_few_sets_are_enumerated_past_24_items(is_users):
    rng = np.random.default_rng(0)
    covers, costs = rng.random((60, 40)) < 0.3, 4 * rng.random(40)
    f = dg.Coverage(covers, costs=costs)
    f = dg.FromCallable(f.value, 40) if is_users else f
    sets = (list(x) for size in range(4) for x in itertools.combinations(range(40), size))
    most = max(covers[:, x].any(axis=1).sum() + costs.sum() - costs[x].sum() for x in sets)
    problem = dg.Problem(f, max_size=3)
    assert (problem.optimum, problem.optimum_source) == (pytest.approx(most), "exact")
    assert problem.c >= problem.optimum


def test_too_many_sets_get_the_best_found_and_exchanges_beat_greedy():
    f = dg.Coverage(np.kron(np.eye(12), np.asarray(TRAP.covers)))
    problem = dg.Problem(f, max_size=24)
    assert (problem.optimum, problem.optimum_source) == (72, "best found")
    assert dg.Problem(f, optimum="greedy", max_size=24).optimum == 60


def test_the_best_set_may_be_smaller_than_the_limit():
    f = dg.Modular(np.r_[2.0, -np.ones(29)])
    for optimum in (None, "greedy"):
        assert best_of(dg.Problem(f, optimum=optimum, max_size=3)).mask.tolist() == [1] + [0] * 29
    assert len(sets_to_extend(AllowedSets(), 30, 3, 1000)) == 1 + 30 + 435


def test_a_given_c_and_optimum_answer_to_the_sets_allowed():
    f = dg.Modular([1.0, 2.0, 3.0])
    assert dg.Problem(f, c=5, optimum=5, max_size=2).c == 5
    with pytest.raises(ValueError, match=r"c = 4\.5 is below"):
        dg.Problem(f, c=4.5, max_size=2)
    with pytest.warns(UserWarning, match="above the most for max_size = 2, 5"):
        dg.Problem(f, optimum=6, max_size=2)


@pytest.mark.filterwarnings("error")
def test_the_optimum_of_all_sets_is_noticed_where_there_are_too_many_to_try():
    f = dg.Modular(np.arange(1.0, 201))
    assert dg.Problem(f, optimum=3810, max_size=20).optimum == 3810
    with pytest.warns(UserWarning, match="above a bound on the most for max_size = 20, 3810"):
        dg.Problem(f, optimum=20_100, max_size=20)


def test_the_limited_optimum_has_a_gradient():
    def optimum(weights):
        return dg.Problem(dg.Modular(weights), max_size=2).optimum

    assert jax.grad(optimum)(jnp.array([1.0, 3.0, 2.0])).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_size": 0}, "at least 1"),
        ({"max_size": 1.5}, "whole number"),
        ({"max_size": 4}, "only d = 3"),
        ({"optimum": "greedy"}, "needs max_size"),
        ({"optimum": "gredy", "max_size": 1}, 'number or "greedy"'),
    ],
)
def test_a_wrong_limit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dg.Problem(TRAP, **options)


@pytest.mark.filterwarnings("error")
def test_regret_against_greedy_may_be_negative_and_only_c_is_a_ceiling():
    def regret(**options):
        problem = dg.Problem(TRAP.reorder([2, 1, 0]), optimum="greedy", max_size=2, **options)
        data = dg.sweep(problem, FirstItems(), 100, 1)
        return data["regret"].item(), data["optimum_source"].item()

    assert regret() == (-100, "greedy")
    with pytest.warns(UserWarning, match="worth more than c = 5"):
        regret(c=5)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_policy_that_plays_too_many_is_an_error_that_names_it(trap, repeats):
    late, key = FirstItems(extra=1, after=99.0, repeats=repeats), jax.random.key(0)
    assert dg.sweep(trap, late, 99, 1)["regret"].item() == 99  # It never gets that far.
    with pytest.raises(ValueError, match="'late' played a set of more than max_size = 2"):
        dg.sweep(trap, {"late": late}, 100, 1)
    for run in (lambda: dg.simulate(key, trap, late, 100), lambda: dg.trace(trap, late, 100)):
        with pytest.raises(ValueError, match=r"FirstItems.* more than max_size"):
            run()


def test_too_many_is_an_error_under_transformations_live_and_in_the_check(trap):
    def regrets(policy):
        keys = jax.random.split(jax.random.key(0), 2)
        return jax.jit(jax.vmap(lambda key: dg.simulate(key, trap, policy, 10).regret))(keys)

    assert regrets(FirstItems()).tolist() == [10, 10]
    with pytest.raises(Exception, match="more than max_size"):
        regrets(FirstItems(extra=1)).block_until_ready()
    with pytest.raises(ValueError, match="more than max_size"):
        dg.Live(FirstItems(extra=1), 3, 10, 1, 1, max_size=2).ask()
    with pytest.raises(AssertionError, match="more than max_size"):
        dg.check_policy(FirstItems(extra=1), trap)


@pytest.mark.parametrize(
    "policy", ["dg-etc", "rgl", "settled-dg-etc", "anytime-dg-etc", "balancer", "gradient"]
)
@pytest.mark.parametrize("engine", ["auto", "leap"])
def test_policies_with_a_coin_for_each_item_are_refused_at_once(trap, policy, engine, tmp_path):
    with pytest.raises(ValueError, match="cannot keep to max_size = 2, as"):
        dg.sweep(trap, policy, 100, 1, engine=engine, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("policy", ["etcg", "mse3", "og-opaque"])
def test_policies_for_a_limit_need_one(policy):
    with pytest.raises(ValueError, match="plays at most k items, so it needs a limit"):
        dg.sweep(dg.Problem(TRAP), policy, 100, 1)


@pytest.mark.parametrize("name", ["predict", "expected_regret", "search_order"])
def test_the_theory_is_refused(trap, name):
    with pytest.raises(ValueError, match=f"{name} cannot take max_size"):
        getattr(dg, name)(trap, dg.DGETC(), 1e6)


@pytest.mark.parametrize("name", ["bounds", "dg_etc_as_printed"])
def test_the_paper_is_refused(trap, name):
    with pytest.raises(ValueError, match=f"{name} cannot take max_size"):
        getattr(dg, name)(trap, 1e6)


def test_retcg_keeps_to_the_limit(trap):
    sizes = dg.sweep(trap, "r-etcg", 1e6, 64)["p"].sum("item")
    assert set(sizes.values.ravel()) == {0, 1, 2}
    with pytest.raises(ValueError, match="k = 3 of d = 3 items, with max_size = 2"):
        dg.sweep(trap, dg.RETCG(k=3), 1e6, 1)


def test_a_store_knows_each_limit_and_the_code_that_only_a_limit_reaches(trap, tmp_path):
    first_item = [0]

    class Branching(FirstItems):
        def init(self, setting):
            shift = first_item[0] if setting.max_size == 1 else 0
            return jnp.roll(jnp.arange(3) - (setting.max_size or 3), shift), jnp.zeros(())

    problems = {"any": dg.Problem(TRAP), "one": dg.Problem(TRAP, max_size=1), "two": trap}
    data = dg.sweep(problems, {"mine": Branching()}, 10, 1, out=tmp_path)
    np.testing.assert_array_equal(dg.summarize(data)["max_size"], [np.nan, 1, 2])
    assert dg.sweep(problems, {"mine": Branching()}, 10, 2, out=tmp_path)["done"].all()
    with pytest.raises(ValueError, match="max_size is None there, but 2 here"):
        dg.sweep({"any": trap}, {"mine": Branching()}, 10, 2, out=tmp_path)  # One c and optimum.
    first_item[0] = 1
    with pytest.raises(ValueError, match="code has changed"):
        dg.sweep(problems, {"mine": Branching()}, 10, 3, out=tmp_path)


def test_live_keeps_its_limit_in_a_file(tmp_path):
    live = dg.Live(dg.MSE3(), d=9, horizon=100, c=1, sigma=0.1, max_size=2)
    live.tell(0.5)
    live.save(tmp_path / "state")
    again = dg.Live.restore(tmp_path / "state", dg.MSE3())
    assert again.ask().tolist() == live.ask().tolist() and 1 <= again.ask().sum() <= 2


def test_p_is_a_chance_of_being_played_or_is_unknown():
    problem = dg.Problem(dg.Modular([0.9, 0.1, 0.1, 0.1]), max_size=1)
    policies = [dg.UniformRandom(), dg.Anytime(dg.UniformRandom()), dg.OGOpaque(), dg.ETCG()]
    data = dg.sweep(problem, policies, 2, 1)
    np.testing.assert_array_equal(data["p"].squeeze(), [[0.25] * 4] * 2 + [[np.nan] * 4] * 2)
    assert data["policy_commits"].values.tolist() == [False, False, False, True]
    assert np.isnan(dg.simulate(jax.random.key(0), problem, dg.OGOpaque(), 2).p).all()
    assert np.isnan(dg.Live(dg.OGOpaque(), 4, 9, 1, 1, max_size=2).progress.p).all()
    assert (dg.Live(dg.UniformRandom(), 4, 9, 1, 1, max_size=2).progress.p == 0.5).all()


@pytest.mark.parametrize("c", [None, 20])
def test_a_small_limit_evaluates_no_table_of_all_sets(monkeypatch, c):
    f = dg.Influence(np.random.default_rng(0).random((20, 20)) < 0.1, 0.3, worlds=32)
    monkeypatch.setattr(dg.Influence, "_closed_table", lambda f: 1 / 0)
    problem = dg.Problem(f, c=c, max_size=2)
    pairs = np.eye(20, dtype=bool)[:, None] | np.eye(20, dtype=bool)[None]
    assert problem.optimum == pytest.approx(f(pairs).max()) and problem.optimum_source == "exact"
    assert problem.c == 20 and problem.c_source == ("given" if c else "exact")


def test_a_large_function_that_was_edited_to_be_negative_is_still_refused():
    f = dg.Cut(np.ones((30, 30)) - np.eye(30))
    f.weights = -f.weights
    with pytest.raises(ValueError, match="negative value"):
        dg.Problem(f, max_size=2)
