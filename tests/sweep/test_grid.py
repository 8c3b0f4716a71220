import pickle

import jax
import pytest

import jaxdg as dg


def test_parameters_are_coordinates_and_columns(study):
    one = study.sel(sigma=0.1).sel(gap=2).sel(scale=2)
    assert (one["instance"].item(), one["policy"].item()) == (
        "sigma=0.1 gap=2",
        "dg-etc(delta=0.5, scale=2.0)",
    )
    row = dg.summarize(one).iloc[0]
    assert row[["sigma", "gap", "d", "delta", "scale"]].tolist() == [0.1, 2, 1, 0.5, 2]
    assert study["rounds"].values.tolist() == [[100, 10**9, 10**9], [100, 10**10, 10**12]]


def test_joining_grids_keeps_every_policy():
    learners, rules = (dg.grid(x, scale=[0.5, 1.0]) for x in (dg.GradientBandit, dg.DGETC))
    joined, grown = learners | rules, dg.grid(dg.GradientBandit, scale=[0.5, 1.0])
    grown |= rules
    assert list(joined) == list(grown) == list(dict(learners) | rules)
    assert list(joined.values()) == [*learners.values(), *rules.values()]
    assert [(name, name.values["scale"]) for name in pickle.loads(pickle.dumps(joined))][1:3] == [
        ("GradientBandit scale=1.0", 1.0),
        ("DGETC scale=0.5", 0.5),
    ]


def test_grids_may_overlap_and_may_not_clash():
    def build(gap, factor=1):
        return dg.Problem(dg.FromCallable(lambda mask: factor * gap * mask.sum(), 1))

    assert len(dg.grid(build, gap=[1, 2]) | dg.grid(build, gap=[2, 3])) == 3
    assert len(dg.grid(dg.DGETC, scale=1) | dg.grid(lambda scale: dg.DGETC(), scale=1)) == 1
    with pytest.raises(ValueError, match="both grids have a point named 'gap=1'"):
        dg.grid(build, gap=1) | dg.grid(lambda gap: build(gap, 2), gap=1)
    with pytest.raises(ValueError, match="both grids"):
        sigmas = iter([0.1, 1.0])  # One builder may give two things for one name.
        first, second = (dg.grid(lambda k: dg.Gaussian(next(sigmas)), k=1) for _ in range(2))
        first.copy() | second.copy()
    with pytest.raises(ValueError, match="would share a name"):
        dg.grid(lambda gap: gap, gap=[1, "1"])


def test_a_grid_is_a_pytree():
    doubled = jax.tree.map(lambda x: 2 * x, dg.grid(dg.Gaussian, sigma=[0.5, 1.0]))
    assert [(name.values["sigma"], x.sigma) for name, x in doubled.items()] == [(0.5, 1), (1, 2)]


def test_too_large_a_grid_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="points in a grid"):
        dg.grid(lambda a, b: 1 / 0, a=range(1001), b=range(1000))
