import concurrent.futures
import multiprocessing
import pickle
import typing

import jax
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from support import LEVEL, golden_problem, python, small_batch

import jaxdg as dg
from jaxdg._src.engines.choice import ENGINES
from jaxdg._src.sweep import program

A, SMALL = golden_problem("directed-cut-5"), golden_problem("averaged-tie")
B = dg.Problem(dg.Table(2 * A.f.values), dg.Gaussian(1.0))


def assert_same_runs(a, b):
    for name in a.data_vars:
        np.testing.assert_allclose(a[name], b[name], rtol=1e-11, err_msg=name)


@pytest.fixture(scope="module")
def data():
    return dg.sweep({"a": A, "small": SMALL, "b": B}, ["dg-etc", "rgl"], [1e5, 1e9], 24)


def test_layout(data):
    assert data["regret"].dims == ("instance", "policy", "horizon", "seed")
    assert data["tau"].dims == data["p"].dims == (*data["regret"].dims, "item")
    padding = data.sel(instance="small").isel(item=slice(2, None))
    assert (padding["tau"] == 0).all() and padding["p"].isnull().all()
    assert data["done"].all() and data.attrs["status"] == "finished"


def test_a_run_depends_only_on_its_own_cell(data):
    alone = dg.sweep({"renamed": B}, "dg-etc", 1e9, 10, shard_size=3)
    assert_same_runs(alone, data.isel(instance=[2], policy=[0], horizon=[1], seed=slice(10)))
    other = dg.sweep({"renamed": B}, "dg-etc", 1e9, 10, seed=1, shard_size=3)
    assert not np.isin(other["regret"], alone["regret"]).any()


def test_cells_are_independent():
    tau = dg.sweep(A, "dg-etc", [1e9, 1e10], 4096)["tau"].values[0, 0, :, :, -1]
    assert scipy.stats.pearsonr(*tau).pvalue > LEVEL


def test_new_values_of_the_same_shape_do_not_recompile():
    dg.sweep(A, dg.DGETC(), 1e9, 4096)
    compiled = program.compiled_batch.count_programs()
    dg.sweep(dg.Problem(B.f.with_labels("vwxyz"), dg.Gaussian(2), c=9), dg.DGETC(0.1), 1e13, 4096)
    assert program.compiled_batch.count_programs() == compiled


@pytest.mark.long
def test_four_devices_give_the_same_runs(tmp_path):
    (tmp_path / "problem").write_bytes(pickle.dumps(SMALL))
    done = python(
        "import jax, pickle, jaxdg as dg; jax.config.update('jax_num_cpu_devices', 4)\n"
        "dg.sweep(pickle.load(open('problem', 'rb')), 'rgl', 1e9, 24, shard_size=3, out='out')",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    stored = dg.open_results(tmp_path / "out")
    assert "4 devices" in stored.attrs["devices"]
    assert_same_runs(stored, dg.sweep(SMALL, "rgl", 1e9, 24))


@pytest.mark.long
def test_a_process_pool_gives_the_same_runs():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        remote = dg.sweep(SMALL, "rgl", 1e9, 24, shard_size=3, executor=pool)
    assert_same_runs(remote, dg.sweep(SMALL, "rgl", 1e9, 24))


def test_batches_follow_an_accelerators_memory(monkeypatch):
    monkeypatch.setattr(program, "compile_for", lambda _, __, size, *___: size)
    monkeypatch.setattr(program, "bytes_of", lambda size: 2**20 * size[1])
    batch, size = small_batch(A, ENGINES["leap"]), (1, 1 << 18)

    class GPU(typing.NamedTuple):
        memory: int
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": self.memory}

    for bits, fits in ((27, 512), (32, 16384), (8, 1)):
        lanes = program.batch_shape(batch, size, GPU(5 << bits))[1]
        assert 0.9 * fits <= lanes <= fits


def test_summary_is_what_scipy_says(data):
    table = dg.summarize(data).set_index(["instance", "policy", "horizon"])
    row, runs = table.loc["small", "dg-etc", 10**9], data.isel(instance=1, policy=0, horizon=1)
    for name, x in (("regret", runs["regret"].values), ("exploration", runs["tau"].values.sum(1))):
        interval = scipy.stats.ttest_1samp(x, 0).confidence_interval()
        expected = [x.mean(), scipy.stats.sem(x), *interval, np.quantile(x, 0.05)]
        columns = [f"{name}_{s}" for s in ("mean", "se", "ci_low", "ci_high", "q05")]
        np.testing.assert_allclose(row[columns].to_numpy(float), expected, rtol=1e-9)
    assert (row["committed"], row["stopped_early"], row["runs"]) == (1, 0.5, 24)
    np.testing.assert_array_equal(table["committed"], data["committed"].mean("seed").values.ravel())
    assert dg.summarize(runs)["regret_mean"].item() == row["regret_mean"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seeds": 0}, "seeds"),
        ({"seeds": 10**9}, "limit"),
        ({"seeds": 10**8}, "give out="),
        ({"horizons": []}, "empty"),
        ({"horizons": [1e6, 10**6]}, "2 times"),
        ({"policies": ["rgl", dg.RGL()]}, "2 times"),
        ({"policies": "dgetc"}, "Did you mean 'dg-etc'"),
        ({"device": "cpu:99"}, "no device"),
        ({"shard_size": 0}, "shard_size"),
    ],
)
def test_bad_sweeps_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        dg.sweep(**{"problems": A, "policies": "rgl", "horizons": 1e9} | options)


@pytest.mark.parametrize(
    ("policy", "engine"), [("rgl", "leap"), ("rgl", "batch"), ("rgl", "step"), ("r-etcg", "step")]
)
def test_runs_that_beat_the_optimum_are_reported_whatever_the_checkpoints(policy, engine):
    # Exploring loses more than the commit gains, so the regret never falls between checkpoints.
    low = dg.Problem(dg.Table([0, 1]), dg.Gaussian(0.1))
    low = low._replace(optimum=0.999, _sources=np.int8([0, 2]))
    with pytest.warns(UserWarning, match="worth more than its optimum"):
        dg.sweep(low, policy, 1e4, 2, engine=engine, checkpoints=[1e4])


@pytest.mark.parametrize(
    "name", sorted(set(dg.plot.__all__) - {"gains", "walk", "regret_by_parameter"})
)
def test_plots_take_and_return_axes(data, name):
    for selection in (data, data.sel(instance="a", policy="rgl")):
        ax = Figure().subplots()
        assert getattr(dg.plot, name)(selection, ax) is ax
        assert len(ax.get_legend().get_texts()) == selection["engine"].size // 2
        ax.figure.draw_without_rendering()


def test_plots_show_negative_values_and_bounds(data):
    one, bounds = data.sel(instance=["a"]), dg.bounds(A, [1e5, 1e9])
    ax = dg.plot.regret_by_horizon(one, Figure().subplots(), measure="half_regret", bounds=bounds)
    means = one["half_regret"].mean("seed").values[0, 0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means)
    assert ax.get_ylim()[0] < means.min() < 0 < bounds.half_regret.max() < ax.get_ylim()[1]
    ax = dg.plot.exploration_by_item(one, Figure().subplots(), bounds=bounds)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), bounds.tau[1])
    ax = dg.plot.regret_by_round(one, Figure().subplots(), measure="half_regret")
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(means[1])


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
