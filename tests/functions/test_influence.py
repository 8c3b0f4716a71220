"""Influence and its cascades, against exact sums over the live arcs and published values."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
import scipy.stats
from support import (
    LEVEL,
    all_masks,
    assert_engines_agree,
    assert_mean,
    assert_same_law,
    optimise,
    public_instance,
)

import jaxdg as dg
from jaxdg._src.functions import worlds
from jaxdg._src.functions.flips import flip_gains
from jaxdg._src.identity.fingerprint import fingerprint

CHANCES = np.array([[0, 0.5, 0, 0.2], [0, 0, 0.7, 0], [0.4, 0, 0, 0.9], [0, 0.1, 0, 0]])
WEIGHTS, COSTS = np.array([1.0, 0.5, 2.0, 0.25]), np.array([1.5, 0.1, 1.0, 0.3])
KARATE = networkx.karate_club_graph()


def small(**options):
    return dg.Influence(CHANCES > 0, CHANCES, WEIGHTS, COSTS, **options)


def random_influence(d, seed, **options):
    rng = np.random.default_rng(seed)
    arcs = rng.random((d, d)) < 3 / d
    return dg.Influence(arcs, 0.4, rng.random(d), rng.random(d), worlds=70, seed=seed, **options)


def each_world(f, masks):
    return np.asarray(f.in_each_world(masks))


@pytest.mark.parametrize("directed", [True, False])
def test_the_worlds_have_the_law_of_independent_coins(directed):
    chances = CHANCES if directed else np.maximum(CHANCES, CHANCES.T)
    coins = np.argwhere(chances if directed else np.triu(chances))
    f = dg.Influence(chances > 0, chances, 2.0 ** np.arange(4), directed=directed, worlds=20_001)
    # With these weights a reward spells out the nodes reached. Two sets tell one coin from two.
    found = each_world(f, np.eye(4, dtype=bool)[:2]).T @ [1, 16]
    right = np.zeros(256)
    for live in itertools.product([False, True], repeat=len(coins)):
        arcs = np.zeros((4, 4))
        arcs[tuple(coins.T)] = live
        reached = np.isfinite(scipy.sparse.csgraph.shortest_path(arcs, directed=directed))
        own = chances[tuple(coins.T)]
        right[reached[:2] @ 2 ** np.arange(4) @ [1, 16]] += np.where(live, own, 1 - own).prod()
    counts = np.bincount(found.astype(int), minlength=256)
    assert not counts[right == 0].any()
    assert scipy.stats.chisquare(counts[right > 0], 20_001 * right[right > 0]).pvalue > LEVEL


@pytest.mark.parametrize("seed", range(6))
def test_the_closure_is_what_a_search_reaches_in_each_world(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 60)
    path, arcs = rng.permutation(d), rng.random((d, d)) < seed / d
    arcs[path[:-1], path[1:]] = True
    chances = scipy.sparse.csr_array(arcs * rng.uniform(0.6, 1, (d, d)))
    live = worlds.live_arcs(chances, True, 40, seed)
    reach = worlds.closure(chances, live, 40)
    for world in (0, 31, 39):
        word, bit = divmod(world, 32)
        own = scipy.sparse.csr_array((live[:, word] >> bit & 1, chances.indices, chances.indptr))
        own.resize(d, d)
        right = np.isfinite(scipy.sparse.csgraph.shortest_path(own.toarray()))
        np.testing.assert_array_equal(reach[:, word] >> bit & 1, right)
    assert not (reach[:, 1] >> 8).any()  # Past the last world.


def test_f_is_the_mean_of_the_worlds_that_cascade_plays():
    f, masks = small(worlds=45), all_masks(4)
    rewards = each_world(f, masks)
    np.testing.assert_allclose(rewards.mean(axis=1), f.table(), rtol=1e-14)
    one_by_one = f.in_world(masks[:, None], np.arange(45)[None])
    np.testing.assert_allclose(one_by_one, rewards, rtol=1e-14)
    with pytest.raises(ValueError, match="from 0 to 44"):
        f.in_world(masks[1], 45)
    noise, keys = dg.Problem(f, dg.Cascade()).noise, jax.random.split(jax.random.key(0), 20_000)
    drawn = jax.vmap(lambda key: noise.sample(key, 0.0, 1.0, mask=masks[1]))(keys)
    values, shares = np.unique(rewards[1].round(9), return_counts=True)
    counts = np.isclose(drawn[:, None], values[None]).sum(axis=0)
    assert scipy.stats.chisquare(counts, shares / 45 * 20_000).pvalue > LEVEL


@pytest.mark.long
@pytest.mark.parametrize("d", [7, 30])
def test_the_shortcuts_and_the_noise_pass_the_checks(d):
    f = random_influence(d, seed=d)
    dg.check_function(f)
    dg.check_noise(dg.Cascade(), f)
    mask = jnp.arange(d) % 3 == 0
    right = f(mask[None] ^ np.eye(d, dtype=bool)) - f(mask)
    np.testing.assert_allclose(flip_gains(f, mask, by_slope=False), right, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("rounds", [1, 3, 200, 3000, 1e6, 1e12])
def test_a_mean_of_many_cascades_has_its_law_where_one_is_rare(rounds):
    """Some ten of the worlds pay 1,000 more, so a mean of 3,000 is far from normal."""
    f = dg.Influence([[0, 1], [0, 0]], 0.001, weights=[1, 1000], worlds=10_000)
    noise, mask = dg.Problem(f, dg.Cascade()).noise, jnp.array([True, False])
    value, keys = f(mask), jax.random.split(jax.random.key(0), 8000)
    found = jax.vmap(lambda key: noise.sample_mean(key, value, 1.0, rounds, mask=mask))(keys)
    rare = np.random.default_rng(0).binomial(int(rounds), (value - 1) / 1000, 8000)
    assert_same_law(found, 1 + 1000 * rare / rounds)


def test_every_form_of_a_graph_gives_the_same_function(tmp_path):
    matrix = networkx.to_scipy_sparse_array(KARATE)
    networkx.write_edgelist(KARATE, tmp_path / "karate.txt", data=False)
    loops = matrix.toarray() + np.eye(34)
    forms = [KARATE, matrix, loops, dg.load(tmp_path / "karate.txt")]
    functions = [dg.Influence(x, 0.2, directed=False, worlds=64) for x in forms]
    f = dg.Influence(KARATE, np.full((34, 34), 0.2), directed=False, worlds=64)
    again = dg.Influence(f.adjacency, f.chance, f.weights, f.costs, f.directed, f.worlds, f.seed)
    assert len({*map(fingerprint, [*functions, f, again, pickle.loads(pickle.dumps(f))])}) == 1
    assert fingerprint(f) != fingerprint(
        dg.Influence(KARATE, 0.2, directed=False, worlds=64, seed=1)
    )
    assert dg.Influence(networkx.DiGraph([("b", "a")]), 1.0).labels == ("b", "a")


def test_a_seed_names_the_same_worlds_in_every_release():
    assert fingerprint(small()) == "c119ad8abca50fdf35025553a6da67c4"  # Stores hold it.


def test_scaling_reordering_and_an_order_keep_the_cascades_unbiased():
    f, order = small(), np.array([2, 0, 3, 1])
    g, masks = 2 * f.reorder(order), all_masks(4)
    np.testing.assert_allclose(each_world(g, masks[:, order]), 2 * each_world(f, masks))
    with pytest.raises(ValueError, match="first built"):
        _ = g.adjacency
    problem = dg.Problem(g, dg.Problem(f, dg.Cascade()).noise, order=order, max_size=1)
    rounds = dg.trace(problem, dg.UniformRandom(), 20_000)
    errors = (rounds["reward"] - rounds["value"]).values
    assert_mean(errors[:, None] * rounds["mask"].values, np.zeros(4))


def test_weights_and_costs_have_a_gradient():
    def value(weights, costs):
        return dg.Influence(CHANCES > 0, 1.0, weights, costs)(jnp.array([0, 0, 0, 1], bool))

    slopes = jax.grad(value, (0, 1))(WEIGHTS, COSTS)
    assert [x.tolist() for x in slopes] == [[1, 1, 1, 1], [1, 1, 1, 0]]
    with pytest.raises(ValueError, match="chance cannot be traced"):
        jax.grad(lambda chance: dg.Influence(CHANCES, chance).table().sum())(0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"chance": 1.5}, r"chance must be in \[0, 1\]"),
        ({"chance": 2 * CHANCES}, r"arc \(1, 2\) has 1\.4"),
        ({"chance": np.ones(6) / 2}, "a number, or a matrix"),
        ({"chance": np.ones((3, 3))}, "has shape"),
        ({"directed": False}, "not symmetric"),
        ({"weights": [1, 2]}, "4 entries"),
        ({"worlds": 10**9}, "at most 4,194,304 worlds"),
        ({"adjacency": scipy.sparse.eye(2000)}, "at most 512 worlds"),
        ({"adjacency": scipy.sparse.eye(8192)}, "at most 32 worlds"),
        ({"adjacency": scipy.sparse.eye(8193)}, "too many nodes"),
        ({"chance": "weights"}, "give that graph here too"),
        ({"adjacency": -CHANCES}, "negative weight, which no arc may have"),
        ({"adjacency": networkx.MultiDiGraph([(0, 1), (0, 1)])}, "parallel arcs"),
        ({"adjacency": "graph.txt"}, r"jaxdg\.load"),
        (
            {"adjacency": networkx.path_graph("ab"), "chance": networkx.path_graph("ac")},
            "same nodes",
        ),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.Influence(**{"adjacency": CHANCES > 0} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([CHANCES], "give the graph as chance too"),
        ([CHANCES > 0, CHANCES.T], "is not transposed"),
        ([networkx.path_graph(3)] * 2, "every arc is certain"),
    ],
)
def test_chances_that_look_like_a_slip_warn(arguments, message):
    with pytest.warns(UserWarning, match=message):
        dg.Influence(*arguments)


def test_cascade_refuses_a_function_whose_mean_it_would_miss():
    class Halved(dg.Influence):
        def value(self, mask):
            return super().value(mask) / 2

    for f in (small() + dg.Modular(np.ones(4)), Halved(CHANCES > 0)):
        with pytest.raises(TypeError, match="needs an Influence"):
            dg.Problem(f, dg.Cascade())


def test_leap_shows_cascades_no_padding():
    problem = dg.Problem(small(worlds=32), dg.Cascade())
    assert dg.sweep(problem, dg.RGL(), 1e12, 1)["engine"].item() == "leap"


@pytest.mark.long
@pytest.mark.parametrize(("d", "policy"), [(5, dg.DGETC(scale=0.02)), (18, dg.RGL())], ids=str)
def test_leap_agrees_with_batch_on_influence_with_costs(d, policy):
    problem = dg.Problem(random_influence(d, seed=1), dg.Cascade(), order=np.arange(d)[::-1])
    assert_engines_agree(problem, policy, 60_000, seeds=100)


@pytest.mark.long
def test_the_karate_experiment_has_its_published_regrets():
    """The reference is for the true mean, so each run here gets worlds of its own."""
    optimise()
    weights = np.where(np.isin(np.arange(34), [0, 33]), 0.5, 0.01) / 1.32
    functions = [dg.Influence(KARATE, 0.05, weights, directed=False, seed=k) for k in range(32)]
    problems = [dg.Problem(f, dg.Cascade(), c=1, max_size=2) for f in functions]
    data = dg.sweep(problems, [dg.UniformRandom(), dg.MSE3(scale=4)], 1e4, 1)
    found = dg.summarize(data, ratio=1 - 1 / math.e)["ratio_regret_mean"].to_numpy() / 1e4
    # An independent program gives these. Rounding them to three places errs by 0.0003.
    assert_mean(found.reshape(32, 2), [0.384, -0.017], sd=0.0003)


def test_facebook_has_its_published_spreads():
    f = dg.Influence(dg.load(public_instance("facebook-534.txt"), directed=True))
    greedy = [10, 44, 55, 51, 63, 46, 12, 27, 3, 17, 43, 14, 66, 70, 0, 16]
    masks = np.array([np.isin(np.arange(534), greedy[:k]) for k in (4, 8, 16)])
    spreads = each_world(f, masks).T
    assert_mean(spreads, [151.9, 182.7, 217.5], spreads.std(axis=0), runs=20_000)


def test_whole_weights_and_no_sets_are_taken():
    f, masks = small(worlds=45), all_masks(4)
    whole, real = (f._replace(weights=np.arange(4, dtype=x)) for x in (int, float))
    np.testing.assert_array_equal(each_world(whole, masks), each_world(real, masks))
    assert each_world(f, masks[:0]).shape == (0, 45)
