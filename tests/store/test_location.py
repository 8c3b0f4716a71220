"""A stored result behaves like any dataset, wherever it is kept, and no sweep can harm it."""

import copy
import errno
import itertools
import os
import pickle
import shutil
import stat
import sys
import warnings
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
import stored_grids
import xarray as xr
import zarr
from support import ROOT

import jaxdg as dg
from jaxdg._src.cli.main import main
from jaxdg._src.store import records
from jaxdg._src.store.layout import Mark
from jaxdg._src.store.on_disk import OnDisk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs flock and links")
PROBLEMS = {f"g{k}": dg.Problem(dg.Table([0, 1 + 9 * k])) for k in range(2)}


def sweep(out=None, seeds=4, policies="dg-etc", **options):
    return dg.sweep(PROBLEMS, policies, 1e6, seeds, out=out, **{"shard_size": 8} | options)


def contents(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file()}


CALLS = {
    "copy": lambda data: data.copy(deep=True),
    "deepcopy": copy.deepcopy,
    "pickle": lambda data: pickle.loads(pickle.dumps(data)),
    "align": lambda data: xr.align(data, data.isel(seed=[3, 1]))[0],
    "sortby": lambda data: data.sortby("seed", ascending=False),
    "reindex": lambda data: data.reindex(seed=[3, 9]),
    "points": lambda data: data.isel(instance=("k", [1, 0]), seed=("k", [2, 3])),
    "dask": lambda data: data.chunk(),
}


@pytest.mark.parametrize("call", CALLS)
def test_xarray_treats_a_stored_result_as_one_in_memory(tmp_path, call):
    xr.testing.assert_equal(CALLS[call](sweep(tmp_path)), CALLS[call](sweep()))


def test_a_lazy_result_keeps_to_its_own_runs_or_refuses(tmp_path):
    # Chunks hold 2 × 8,192 runs and then 1 × 16,384, so that Zarr alone would not notice.
    options = {"shard_size": None, "keep": []}
    right = sweep(tmp_path / "cluster", 8192, **options).load()
    shutil.copytree(tmp_path / "cluster", tmp_path / "laptop")
    pilot, late = (dg.open_results(tmp_path / "laptop") for _ in range(2))
    sweep(tmp_path / "cluster", 16384, **options)
    shutil.copytree(tmp_path / "cluster", tmp_path / "laptop", dirs_exist_ok=True)
    xr.testing.assert_equal(pilot, right)
    shutil.rmtree(tmp_path / "laptop")
    sweep(tmp_path / "laptop", 8192, seed=1, **options)
    with pytest.raises(ValueError, match="no longer holds the runs that were opened"):
        late.load()


def test_plain_xarray_saves_a_store_as_netcdf(tmp_path):
    right = sweep(tmp_path)
    xr.open_zarr(tmp_path / "results.zarr", chunks=None).to_netcdf(tmp_path / "all.nc")
    with xr.open_dataset(tmp_path / "all.nc") as saved:
        assert dg.summarize(saved)["regret_mean"].equals(dg.summarize(right)["regret_mean"])


@pytest.mark.parametrize("release", ["0.2", "this"])
@pytest.mark.parametrize("name", stored_grids.studies())
def test_a_grids_axis_and_a_policys_parameter_keep_their_own_values(tmp_path, name, release):
    first, second = stored_grids.studies()[name]
    if release == "this":
        stored_grids.sweep(*first, tmp_path / name)
        stored_grids.sweep(*second, tmp_path / name)
    else:
        zipfile.ZipFile(ROOT / "tests/fixtures/grids-v2.zip").extractall(tmp_path)
    everything = {str(k): x for sweep in (first, second) for k, x in sweep[0].items()}

    def is_mended():
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            table = dg.summarize(dg.open_results(tmp_path / name))
        of_policies = [
            0.25 if "0.25" in x else 0.5 if "0.5" in x else np.nan for x in table["policy"]
        ]
        if "by hand" in name:
            assert table["scale"].tolist() == of_policies and "policy_scale" not in table
        else:
            of_instances = [np.nan if x == "plain" else everything[x].c for x in table["instance"]]
            np.testing.assert_array_equal(table["scale"], of_instances)
            np.testing.assert_array_equal(table["policy_scale"], of_policies)
        return any("mixed a grid's 'scale'" in str(x.message) for x in heard)

    assert is_mended() == (release == "0.2" and "sound" not in name)
    stored_grids.sweep(*first, tmp_path / name)
    assert not is_mended()


@pytest.mark.long
def test_a_sweep_that_fails_leaves_the_store_as_it_was(tmp_path, monkeypatch):
    class Broken(dg.DGETC):
        def probability(self, alpha, beta, stopped):
            return jnp.nan * alpha

    before = sweep(tmp_path).load()
    files = contents(tmp_path)
    with pytest.raises(ValueError, match="gave NaN"):
        sweep(tmp_path, 8, {"mine": Broken()})
    assert contents(tmp_path) == files

    with pytest.raises(ValueError, match="gave NaN"):
        sweep(tmp_path, 4, {"other": dg.DGETC(0.5), "mine": Broken()})
    kept = dg.open_results(tmp_path)  # It would warn if it were unfinished.
    xr.testing.assert_equal(kept.sel(policy=["dg-etc"]), before)
    assert sweep(tmp_path, 4, {"mine": dg.DGETC()})["done"].all()

    def joined_wrongly(first, second, joined=records.joined):
        both = joined(first, second)
        both.coordinates["scale"] = ("instance",), np.zeros(7)
        return both

    files = contents(tmp_path)
    monkeypatch.setattr(records, "joined", joined_wrongly)
    with pytest.raises(ValueError, match="conflicting sizes"):
        sweep(tmp_path, 8)
    assert contents(tmp_path) == files


@on_posix
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks_has_one_writer(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "not on this file system")

    def fsync_files_only(descriptor, fsync=os.fsync):
        return refuse() if stat.S_ISDIR(os.fstat(descriptor).st_mode) else fsync(descriptor)

    def intrude(*arguments, write=OnDisk.write):
        with pytest.raises(RuntimeError, match="another sweep is writing"):
            sweep(tmp_path)
        write(*arguments)

    sweep(tmp_path)  # On a host that has them, which leaves its lock's file.
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(os, "fsync", fsync_files_only)
    monkeypatch.setattr(OnDisk, "write", intrude)
    xr.testing.assert_equal(sweep(tmp_path, 8), sweep(None, 8))


@on_posix
def test_a_store_behind_a_link_grows_where_it_lies(tmp_path):
    sweep(tmp_path / "scratch")
    (tmp_path / "home").mkdir()
    (link := tmp_path / "home/results.zarr").symlink_to(tmp_path / "scratch/results.zarr")
    sweep(tmp_path / "home", 8)
    assert link.is_symlink()
    xr.testing.assert_equal(dg.open_results(tmp_path / "scratch"), sweep(None, 8))


def test_a_renamed_store_opens_and_grows_and_keeps_the_users_files(tmp_path):
    sweep(tmp_path)
    store = (tmp_path / "results.zarr").rename(tmp_path / "figure 2")
    own = [store / "notes.txt", store / "analysis/c/draft.partial", store / "derived/zarr.json"]
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    xr.testing.assert_equal(dg.open_results(store), sweep())
    xr.testing.assert_equal(sweep(store, 8), sweep(None, 8))
    assert all(path.read_text() == "mine" for path in own) and not (store / "results.zarr").exists()
    assert main(["report", str(store)]) == 0 and (tmp_path / "figure 2-report/summary.csv").exists()


def test_a_users_file_is_kept_though_a_new_coordinate_takes_its_name(tmp_path):
    dg.sweep(dg.Problem(dg.Table([0, 1])), "rgl", 1e6, 2, out=tmp_path)
    store = tmp_path / "results.zarr"
    for name in ("nu", "zarr.json.bak"):
        (store / name).write_text("mine")
    more = dg.grid(lambda nu: dg.Problem(dg.Table([0, nu])), nu=[2.0])
    assert dg.sweep(more, "rgl", 1e6, 2, out=tmp_path)["nu"].item() == 2
    assert (store / "nu.kept").read_text() == (store / "zarr.json.bak").read_text() == "mine"


def test_windows_line_ends_are_no_damage(tmp_path):
    sweep(tmp_path, 3)
    for path, data in contents(tmp_path).items():
        if path.name in ("zarr.json", "ledger", "spare-root"):  # Those that Git takes for text.
            path.write_bytes(data.replace(b"\n", b"\r\n"))
    xr.testing.assert_equal(dg.open_results(tmp_path), sweep(None, 3))
    xr.testing.assert_equal(sweep(tmp_path, 4), sweep())


def test_the_users_zarr_settings_change_nothing(tmp_path):
    settings = {"default_zarr_format": 2, "array.order": "F", "json_indent": None}
    with zarr.config.set(settings | {"array.write_empty_chunks": False}):
        sweep(tmp_path)
        xr.testing.assert_equal(sweep(tmp_path, 8), sweep(None, 8))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "results.zarr", chunks=None), sweep(None, 8))


@on_posix
def test_a_link_to_an_empty_folder_is_a_place_for_a_store(tmp_path):
    for name in ("home", "scratch"):
        (tmp_path / name).mkdir()
    (tmp_path / "home/results.zarr").symlink_to(tmp_path / "scratch")
    xr.testing.assert_equal(sweep(tmp_path / "home"), sweep())


def test_a_writer_on_another_host_keeps_the_store_where_locks_are_local(tmp_path):
    (tmp_path / ".lock.held").write_text("locked on another host\n")
    with pytest.raises(RuntimeError, match="another sweep is writing"):
        sweep(tmp_path)


def test_plain_xarray_sees_the_marks_of_an_interrupted_sweep(tmp_path, monkeypatch):
    shards = itertools.count()

    def mark_the_second(sink, marks, mark=OnDisk.mark):
        if (shard := next(shards)) == 2:
            raise KeyboardInterrupt
        mark(sink, {Mark("g0", "dg-etc", 10**6, "assumed")} if shard else set())

    monkeypatch.setattr(OnDisk, "mark", mark_the_second)
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, 64)
    plain = xr.open_zarr(tmp_path / "results.zarr", chunks=None)
    assert plain["approximate"].values.ravel().tolist() == ["assumed", ""]
