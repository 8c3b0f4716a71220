"""Stores that are damaged, grown and merged."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from examples.stores import TIE, interrupted, tie_sweep

import jaxdg as dg
from jaxdg._src.base import files
from jaxdg._src.cli.main import main
from jaxdg._src.store import root

OTHER, SMALL = dg.Problem(dg.Table([0, 2, 1, 1]), dg.Gaussian(0.5)), dg.Problem(dg.Table([0, 1]))


def flipped(data):
    return data[: len(data) // 2] + bytes([data[len(data) // 2] ^ 1]) + data[len(data) // 2 + 1 :]


HARMS = {"deleted": None, "cut": lambda data: data[: len(data) // 2], "altered": flipped}


@pytest.mark.long
@pytest.mark.parametrize("harm", HARMS)
def test_damage_to_any_file_is_noticed_and_mended(tmp_path, computed, harm):
    original = tie_sweep(tmp_path / "whole").load()
    names = [
        x.relative_to(tmp_path / "whole")
        for x in tmp_path.glob("whole/results.zarr/**/*")
        if x.is_file()
    ]
    assert len(names) > 50
    for k, name in enumerate(names):
        path = shutil.copytree(tmp_path / "whole", folder := tmp_path / str(k)) / name
        path.write_bytes(HARMS[harm](path.read_bytes())) if HARMS[harm] else path.unlink()
        with pytest.raises(ValueError, match="damaged") as caught:
            dg.open_results(folder)
        assert "/".join(name.parts[1:]) in str(caught.value)
        if name.parts[1:] == ("zarr.json",) and HARMS[harm]:
            with pytest.raises(ValueError, match=r"cannot be recovered.*Delete that one file"):
                tie_sweep(folder)
            path.unlink()
        computed.clear()
        with pytest.warns(UserWarning, match="being mended"):
            tie_sweep(folder)
        xr.testing.assert_equal(dg.open_results(folder), original)
        if name.parts[1:3] == ("tau", "c"):
            assert len(computed) == 6 and len({x.horizon for x in computed}) == 1


def test_a_value_rewritten_through_zarr_is_noticed(tmp_path):
    tie_sweep(tmp_path)
    zarr.open_array(tmp_path / "results.zarr/regret", mode="r+")[0, 0, 1, 2] += 1
    with pytest.raises(ValueError, match="regret/c/0/0/1/0 is altered"):
        dg.open_results(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_run_counts_only_after_its_files_are_on_the_device(tmp_path, monkeypatch):
    tie_sweep(tmp_path, 3, horizons=1e6)
    flushed, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda fd: (flushed.append(os.readlink(f"/proc/self/fd/{fd}")), fsync(fd))
    )
    tie_sweep(tmp_path, 3)
    before = flushed[: flushed.index(str(tmp_path / "results.zarr/done/ledger"))]
    for chunk in tmp_path.glob("results.zarr/*/c/0/0/1/**/0"):
        assert chunk.is_dir() or {f"{chunk}.partial", str(chunk.parent)} <= set(before)


def test_a_study_grows_by_just_its_new_cells_in_any_order(tmp_path, computed):
    early = tie_sweep(tmp_path, problems={"small": SMALL})
    expected = early.compute()
    computed.clear()
    more = {
        "problems": {"tie": TIE, "small": SMALL},
        "policies": ["dg-etc", "rgl"],
        "horizons": [1e9, 1e7, 1e6],
    }
    grown = tie_sweep(tmp_path, **more)
    assert len(computed) == 6 * (12 - 2) and dg.open_results(tmp_path).attrs["status"] == "finished"
    xr.testing.assert_equal(grown, tie_sweep(**more))
    xr.testing.assert_equal(early, expected)  # A lazy dataset outlives the store's new layout.
    computed.clear()
    assert tie_sweep(tmp_path, horizons=1e7).sizes["horizon"] == 1 and not computed


def test_a_changed_cell_is_refused_briefly(tmp_path):
    problems = dict.fromkeys(map(str, range(2000)), SMALL)
    tie_sweep(tmp_path, 1, problems=problems, horizons=1e6, shard_size=None)
    with pytest.raises(ValueError, match="instance '1999' d is 1 there, but 2 here") as caught:
        tie_sweep(tmp_path, 1, problems=problems | {"1999": TIE, "new": TIE})
    assert len(str(caught.value)) < 200 + len(str(tmp_path))


def test_a_grown_pilot_has_the_files_of_a_fresh_store(tmp_path):
    options = {"problems": [TIE, OTHER], "horizons": 1e9, "shard_size": None}
    pilot = tie_sweep(tmp_path / "grown", 64, **options).load()
    for name in ("grown", "fresh"):
        tie_sweep(tmp_path / name, 40_000, **options)
    grown, fresh = (
        {x.relative_to(tmp_path / k) for x in (tmp_path / k).rglob("*")} for k in ("grown", "fresh")
    )
    assert grown == fresh
    xr.testing.assert_equal(dg.open_results(tmp_path / "grown").isel(seed=slice(64)), pilot)


def test_jobs_merge_into_what_one_sweep_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problems = {"tie": TIE, "small": SMALL}
    tie_sweep("a", range(3, 9), problems=problems)
    for name in problems:
        tie_sweep(name, 3, problems={name: problems[name]})
    assert main(["merge", "a", "tie", "small", "--out", "all", "--json", "--figures", "svg"]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "finished"
    assert len(list(tmp_path.glob("all/*.svg"))) == 4
    xr.testing.assert_equal(dg.open_results("all"), tie_sweep(None, 9, problems=problems))
    tie_sweep("other", range(9, 12), problems={"tie": OTHER})
    for folders, cause in (
        (["tie", "all"], "overlap: both hold seed 0 of 'tie'"),
        (["a", "other"], "different experiment.*'tie' has another function"),
    ):
        with pytest.raises(ValueError, match=cause):
            dg.merge(folders, "none")
    with pytest.raises(ValueError, match="already holds results"):
        dg.merge(["a"], "all")
    tie_sweep("late", range(12, 15))
    with pytest.warns(UserWarning, match="unfinished"):
        assert dg.summarize(dg.merge(["tie", "late"], "gaps"))["runs"].tolist() == [6, 6]


def test_fewer_variables_can_be_kept(tmp_path):
    data = tie_sweep(tmp_path, keep=[])
    assert set(data) == {"regret", "half_regret", "committed", "done"}
    row, right = (dg.summarize(x).iloc[0] for x in (data, tie_sweep()))
    assert row["regret_mean"] == right["regret_mean"] and np.isnan(row["exploration_mean"])


def test_stored_results_join_and_a_tilde_is_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    a, b = tie_sweep("~/a"), tie_sweep("~/b", problems={"small": SMALL})
    assert (tmp_path / "a/results.zarr").exists()
    right = dg.summarize(tie_sweep(problems={"small": SMALL, "tie": TIE}))
    for joined in (
        xr.merge([a, b], join="outer", compat="no_conflicts"),
        xr.concat([b, a], "instance", join="outer"),
    ):
        pd.testing.assert_frame_equal(
            dg.summarize(joined), right, check_dtype=False, check_like=True
        )


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_a_marker_left_by_another_host_is_taken_over(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "no locks on this file system")

    monkeypatch.setattr("fcntl.flock", no_locks)
    (lock := tmp_path / ".lock").write_text("1\nanother-host\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(RuntimeError, match=r"or delete .*\.lock"):
            tie_sweep(tmp_path)
        os.utime(lock, (time.time() - 600,) * 2)
        assert tie_sweep(tmp_path)["done"].all()


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_ends_a_script_during_a_long_batch():
    script = (
        "import signal, jaxdg as dg; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "problem = dg.Problem(dg.Table([0, 1])); dg.sweep(problem, 'uniform', 1e7, 2)\n"
        "print(flush=True); dg.sweep(problem, 'uniform', 2e10, 2)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        time.sleep(1.5)
        errors = interrupted(run)
    assert run.returncode in (130, -signal.SIGINT) and b"KeyboardInterrupt" in errors


@pytest.mark.long
def test_dask_compiles_a_scripts_callable_once(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    problem = dg.Problem(dg.FromCallable(lambda mask: mask.sum() ** 0.5, 12))
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        tie_sweep(None, 24, problems=problem, executor=client)
        programs = client.run(
            lambda: sys.modules["jaxdg._src.sweep.program"].run_batch.count_programs()
        )
    assert list(programs.values()) == [1]


def test_one_more_cell_flushes_no_old_chunk(tmp_path, monkeypatch):
    flushes, whole = [], []
    monkeypatch.setattr(os, "fsync", flushes.append)
    monkeypatch.setattr(files, "sync_file_system", whole.append)

    def count(cells):
        horizons = 1e6 + np.arange(cells + 1)
        tie_sweep(tmp_path / str(cells), 3, horizons=horizons[:-1])
        flushes.clear()
        tie_sweep(tmp_path / str(cells), 3, horizons=horizons)
        return len(flushes)

    assert count(2) == count(12) and len(whole) == 2


def test_no_two_folders_differ_only_in_case_and_parameters_keep_their_names(tmp_path, monkeypatch):
    def sweep(values):
        policies = dg.grid(lambda **_: dg.RGL(), C=values, aux=[3], K=[4], k=[5])
        return tie_sweep(tmp_path, 3, policies=policies, horizons=1e6)

    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(root, "folder_names", lambda names, _: {x: x for x in names})
        sweep([1])
    for data in (sweep([1, 2]), dg.open_results(tmp_path)):
        assert [data[name].values.tolist() for name in ("C", "aux", "K", "k")] == [
            [1, 2],
            [3, 3],
            [4, 4],
            [5, 5],
        ]
    names = [path.name.casefold() for path in (tmp_path / "results.zarr").iterdir()]
    assert len(set(names)) == len(names) and "aux" not in names
    assert xr.open_zarr(tmp_path / "results.zarr", chunks=None)["policy_C"].values.tolist() == [
        1,
        2,
    ]
