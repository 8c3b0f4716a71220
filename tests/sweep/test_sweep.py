"""A sweep's layout, and that a run depends on its own cell alone."""

import concurrent.futures
import multiprocessing
import pickle

import numpy as np
import pytest
import scipy.stats
from examples.sweeps import SMALL, A, B
from support import LEVEL, python

import jaxdg as dg
from jaxdg._src.sweep import program


def assert_same_runs(a, b):
    for name in a.data_vars:
        np.testing.assert_allclose(a[name], b[name], rtol=1e-11, err_msg=name)


def test_layout(swept):
    assert swept["regret"].dims == ("instance", "policy", "horizon", "seed")
    assert swept["tau"].dims == swept["p"].dims == (*swept["regret"].dims, "item")
    padding = swept.sel(instance="small").isel(item=slice(2, None))
    assert (padding["tau"] == 0).all() and padding["p"].isnull().all()
    assert swept["done"].all() and swept.attrs["status"] == "finished"


def test_a_run_depends_only_on_its_own_cell(swept):
    alone = dg.sweep({"renamed": B}, "dg-etc", 1e9, 10, shard_size=3)
    assert_same_runs(alone, swept.isel(instance=[2], policy=[0], horizon=[1], seed=slice(10)))
    other = dg.sweep({"renamed": B}, "dg-etc", 1e9, 10, seed=1, shard_size=3)
    assert not np.isin(other["regret"], alone["regret"]).any()


def test_cells_are_independent():
    tau = dg.sweep(A, "dg-etc", [1e9, 1e10], 4096)["tau"].values[0, 0, :, :, -1]
    assert scipy.stats.pearsonr(*tau).pvalue > LEVEL


def test_new_values_of_the_same_shape_do_not_recompile():
    dg.sweep(A, dg.DGETC(), 1e9, 4096)
    compiled = program.run_batch.count_programs()
    dg.sweep(dg.Problem(B.f.with_labels("vwxyz"), dg.Gaussian(2), c=9), dg.DGETC(0.1), 1e13, 4096)
    assert program.run_batch.count_programs() == compiled


@pytest.mark.long
def test_four_devices_give_the_same_runs(tmp_path):
    (tmp_path / "problem").write_bytes(pickle.dumps(SMALL))
    done = python(
        "import jax, pickle, jaxdg as dg; jax.config.update('jax_num_cpu_devices', 4)\n"
        "dg.sweep(pickle.load(open('problem', 'rb')), 'rgl', 1e9, 24, shard_size=3, out='out', "
        "device='cpu')",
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
