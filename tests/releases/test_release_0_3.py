"""What release 0.3 stored still opens and resumes, and what it got wrong is marked."""

import pickle
import zipfile

import numpy as np
import pytest
import stored_limited
import xarray as xr
from support import ROOT

import jaxdg as dg

# Under another JAX, users' code cannot be shown to be the same.
pytestmark = pytest.mark.filterwarnings("ignore:cannot show", "ignore:the function is not submod")


@pytest.fixture
def stored(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/limited-v2.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("study", ["limited", "unlimited", "leap"])
def test_a_store_opens_whole(stored, study):
    plain = xr.open_zarr(stored / study / "results.zarr", chunks=None)
    data = dg.open_results(stored / study)
    for name in plain.variables.keys() - {"approximate"}:
        np.testing.assert_array_equal(data[name].values.tolist(), plain[name].values.tolist())


@pytest.mark.long
@pytest.mark.parametrize("study", ["limited", "unlimited"])
def test_a_store_resumes_and_grows(stored, study):
    before, arguments = dg.open_results(stored / study).load(), stored_limited.studies()[study]
    assert dg.sweep(**arguments, out=stored / study).equals(before)
    last = {"policies": arguments["policies"][-1:], "seeds": 3}
    grown = dg.sweep(**arguments | last, out=stored / study)
    assert grown["done"].all() and grown.isel(seed=slice(2)).equals(before.isel(policy=[-1]))


def test_only_the_cells_that_leap_could_pool_wrongly_are_marked(stored):
    def marked(folder):
        marks = dg.open_results(folder)["approximate"].to_series()
        return {cell[:2] for cell, text in marks.items() if "0.3" in text}

    assert marked(stored / "leap") == {("cascade", "dg-etc"), ("shifted", "dg-etc")}
    dg.merge([stored / "leap"], stored / "copy")
    assert marked(stored / "copy") == marked(stored / "leap") and not marked(stored / "unlimited")


@pytest.mark.parametrize("name", stored_limited.live_policies())
def test_a_live_file_restores(stored, name):
    live = dg.Live.restore(stored / f"{name}.npz", stored_limited.live_policies()[name])
    then, now = np.load(stored / f"{name}-next.npy"), live.ask()
    is_drawn = name in ("mse3", "og")  # A seed's random numbers may change between releases.
    assert live.played == 14 and (1 <= now.sum() <= 2 if is_drawn else np.all(now == then))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_reward_for_a_set_that_an_old_release_asked_for_gets_a_warning(stored, tmp_path):
    dg.Live.restore(stored / "mse3.npz", dg.MSE3()).save(again := tmp_path / "again.npz")
    live = dg.Live.restore(again, dg.MSE3())
    with pytest.raises(UserWarning, match=r"another release.*the set \[\d"):
        live.tell(0.5)
    live.ask()
    live.save(again)
    for game in (live, dg.Live.restore(again, dg.MSE3())):
        game.tell(0.5)
        assert game.played == 15


@pytest.mark.parametrize("name", ["greedy", "influence", "code", "shifted"])
def test_a_pickled_problem_loads(name):
    loaded = pickle.loads((ROOT / "tests/fixtures/limited-v2.pickle").read_bytes())[name]
    old, new = (dg.sweep(x, "uniform", 40, 2) for x in (loaded, stored_limited.problems()[name]))
    assert old.equals(new)
