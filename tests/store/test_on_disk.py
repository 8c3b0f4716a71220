"""A stored sweep resumes after a kill, a full disk or a lost worker."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
import zarr
from examples.stores import TIE, interrupted, tie_sweep
from support import python

import jaxdg as dg
from jaxdg._src.base import files
from jaxdg._src.store import on_disk


def sweep(out=None, seeds=24, **options):
    return tie_sweep(out, seeds, **options)


def test_plain_xarray_opens_the_store_without_jaxdg(tmp_path):
    data = sweep(tmp_path)
    assert not data["tau"].variable._in_memory
    xr.testing.assert_identical(data.load(), sweep().assign_attrs(data.attrs))
    done = python(
        "import sys, warnings, xarray; warnings.simplefilter('error', RuntimeWarning)\n"
        "data = xarray.open_zarr('results.zarr').sel(instance='tie', policy='rgl', horizon=1e9)\n"
        "print(float(data.regret.mean()), data.status, data.engine.values, 'jaxdg' in sys.modules)",
        cwd=tmp_path,
    )
    mean, *facts = done.stdout.split()
    assert facts == ["finished", "leap", "False"], done.stderr
    assert float(mean) == pytest.approx(float(data["regret"][0, 0, 1].mean()))
    assert len(json.loads(data.attrs["experiment"])["instance"]["tie"]["fingerprint"]) == 32


def test_more_seeds_adds_only_those_and_fewer_loses_none(tmp_path, computed):
    sweep(tmp_path, 10)
    computed.clear()
    grown = sweep(tmp_path, 24).load()
    assert sorted(x.seed for x in computed) == sorted([*range(10, 24)] * 2)
    computed.clear()
    assert sweep(tmp_path, 5).sizes["seed"] == 5 and not computed
    xr.testing.assert_equal(dg.open_results(tmp_path), grown)
    xr.testing.assert_equal(grown, sweep())


def test_instances_of_several_shapes_resume_with_another_shard_size(tmp_path):
    other = dg.Problem(dg.Table([0, 2, 1, 1]), dg.Gaussian(0.5))
    problems = {"a": TIE, "b": dg.Problem(dg.Table([0, 1])), "c": other}
    sweep(tmp_path, 3, problems=problems, shard_size=6)
    xr.testing.assert_allclose(
        sweep(tmp_path, 7, problems=problems), sweep(None, 7, problems=problems)
    )


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"seed": 1}, "seed is 0 there, but 1 here"),
        ({"checkpoints": 8}, "checkpoints is 32"),
        ({"paired": True}, "paired is False"),
        ({"policies": {"rgl": dg.DGETC()}}, r"policy 'rgl' is 'RGL\(\)' there"),
        ({"engine": "leap"}, "engine is 'auto'"),
        ({"problems": {"tie": dg.Problem(TIE.f, dg.Gaussian(1))}}, r"noise is .*sigma=0.1"),
        ({"problems": {"tie": dg.Problem(dg.Table([0, 1, 1, 0]))}}, "'tie' has another function"),
    ],
)
def test_a_different_experiment_is_refused(tmp_path, change, difference):
    before = sweep(tmp_path, 3).load()
    with pytest.raises(ValueError, match=difference):
        sweep(tmp_path, 6, **change)
    xr.testing.assert_identical(dg.open_results(tmp_path), before)


def test_a_half_grown_store_is_mended(tmp_path):
    before = sweep(tmp_path, 6).load()
    zarr.open_array(tmp_path / "results.zarr/regret", mode="r+").resize((1, 1, 2, 99))
    with pytest.warns(UserWarning, match="regret/zarr.json is cut short or altered"):
        xr.testing.assert_identical(sweep(tmp_path, 6), before)
    assert zarr.open_array(tmp_path / "results.zarr/regret").shape == (1, 1, 2, 6)


def test_a_callable_is_known_by_what_it_returns(tmp_path):
    def problems(scale):
        return dg.Problem(dg.FromCallable(lambda mask: scale * jnp.sqrt(mask.sum()), 2), c=9)

    sweep(tmp_path, 3, problems=problems(1))
    sweep(tmp_path, 3, problems=problems(1))
    with pytest.raises(ValueError, match="fingerprint"):
        sweep(tmp_path, 3, problems=problems(2))


def test_a_second_writer_is_refused(tmp_path, monkeypatch):
    errors, write = [], on_disk.OnDisk.write

    def intrude(self, *arguments):
        with pytest.raises(RuntimeError, match="another sweep is writing") as caught:
            sweep(tmp_path)
        errors.append(caught)
        write(self, *arguments)

    monkeypatch.setattr(on_disk.OnDisk, "write", intrude)
    sweep(tmp_path, 3)
    assert errors


@pytest.mark.parametrize("files_before_failure", [1, 3, 12, 24, 27, 33])
def test_a_full_disk_loses_no_finished_shard(tmp_path, monkeypatch, files_before_failure):
    before = sweep(tmp_path, 6).load()
    put, written = files.write_whole, iter(range(files_before_failure))

    def fill_up(*arguments, **options):
        if next(written, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return put(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_whole", fill_up)
        with pytest.raises(OSError, match=r"No space left.*Finished shards are kept"):
            sweep(tmp_path)
    kept = xr.open_zarr(tmp_path / "results.zarr", chunks=None)
    xr.testing.assert_equal(kept.isel(seed=slice(6)), before)
    assert (kept.attrs["status"] == "finished") == bool(kept["done"].all())
    xr.testing.assert_equal(sweep(tmp_path), sweep())


# The parent imports everything but starts no JAX backend, so each forked writer starts quickly.
KILLER = """
import os, random, signal, sys, time
import jaxdg as dg, numpy as np, xarray as xr
from jaxdg._src.store import on_disk
from jaxdg._src.sweep import workers

runs = dict(np.load("runs.npz"))
def replay(shard, task, *_):
    found = {name: runs[name][None, shard.runs.seeds] for name in runs if name != "done"}
    flags = np.zeros(task.wanted.shape, "u1")
    return workers.Report(found | {"flags": flags}, task.wanted, [], 0.0, None)
workers.run_task = replay
import zarr
dg.sweep, dg.Problem, dg.Table, dg.Gaussian
longest_wait = 0.4
for attempt in range(21):
    ready, tell = os.pipe()
    if (child := os.fork()) == 0:
        problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), dg.Gaussian(0.1), c=1)
        opening = on_disk.OnDisk.__init__
        on_disk.OnDisk.__init__ = lambda *a: (os.write(tell, b"."), opening(*a))[1]
        seeds = 200 + 20 * attempt
        dg.sweep({"tie": problem}, "rgl", 1e9, seeds, shard_size=7, out="out")
        os._exit(0)
    os.close(tell)
    os.read(ready, 1)
    if attempt < 20:
        time.sleep(random.Random(attempt).uniform(0, longest_wait))
        os.kill(child, signal.SIGKILL)
    print(status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    # The wait follows the writer's own time, so that on any machine about 7 kills in 8 are in time.
    longest_wait *= 1.1 if status else 0.5
    if (child := os.fork()) == 0:
        if os.path.exists("out/results.zarr"):
            data = xr.open_zarr("out/results.zarr", chunks=None).load().squeeze()
            done = data["done"].values
            assert done.all() or data.attrs["status"] == "unfinished"
            dg.open_results("out")  # A kill is no damage.
            assert all((data[x].values[done] == runs[x][: len(done)][done]).all() for x in runs)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and SIGKILL")
def test_twenty_kills_at_random_moments_change_nothing(tmp_path):
    # The writers replay precomputed runs, so that nearly every kill lands in the store's code.
    expected = sweep(None, 600, horizons=1e9)
    np.savez(tmp_path / "runs.npz", **{name: x.values[0, 0, 0] for name, x in expected.items()})
    done = python(KILLER, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split().count("-9") > 10 and done.stdout.split()[-1] == "0"
    xr.testing.assert_equal(dg.open_results(tmp_path / "out"), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.long
def test_ctrl_c_says_how_to_resume_and_report_shows_the_part(tmp_path):
    # A shell's background jobs ignore SIGINT, and so would their children.
    start = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('jaxdg', run_name='__main__')"
    )
    command = [sys.executable, "-c", start]
    flags = ["--policy", "rgl", "--horizon", "1e9", "--seeds", "1e6", "--shard-size", "64"]
    options = {"cwd": tmp_path, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    arguments = [*command, "run", *flags, "--out", "out"]
    with subprocess.Popen(arguments, **options) as run:
        while run.poll() is None and not any(tmp_path.glob("out/results.zarr/done/c/0/0/0/0")):
            time.sleep(0.05)
        errors = interrupted(run)
    assert run.returncode == 130 and "again to resume" in errors and "Traceback" not in errors
    report = subprocess.run([*command, "report", "out"], **options)
    assert "UNFINISHED" in report.stdout and "nan" not in report.stdout
    assert (tmp_path / "out/regret_by_round.png").exists()


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_runs(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    options["env"] = {"JAX_PLATFORMS": "cpu"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims, write = list(client.run(os.getpid).values())[:1], on_disk.OnDisk.write

        def write_then_kill(self, *arguments):
            write(self, *arguments)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(on_disk.OnDisk, "write", write_then_kill)
        remote = sweep(tmp_path, executor=client)
    assert not victims and "Dask" in remote.attrs["devices"]
    xr.testing.assert_equal(remote, sweep())


def test_other_folders_are_left_alone(tmp_path):
    sweep(tmp_path, 3)
    root = tmp_path / "results.zarr/zarr.json"
    root.write_text(root.read_text().replace('"format_version": 2', '"format_version": 99'))
    with pytest.raises(ValueError, match="upgrade jaxdg"):
        dg.open_results(tmp_path)
    root.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        sweep(tmp_path, 3)
    assert root.read_text() == "{"
