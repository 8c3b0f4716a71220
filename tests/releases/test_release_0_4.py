"""What release 0.4 stored still opens and resumes."""

import pickle
import zipfile

import numpy as np
import pytest
import stored_changing
import xarray as xr
from support import ROOT

import jaxdg as dg

# Under another JAX, users' code cannot be shown to be the same.
pytestmark = pytest.mark.filterwarnings("ignore:cannot show")
STUDIES = ["changing", "constrained"]


@pytest.fixture
def stored(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/changing-v2.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("study", STUDIES)
def test_a_store_opens_whole(stored, study):
    plain = xr.open_zarr(stored / study / "results.zarr", chunks=None)
    data = dg.open_results(stored / study)
    for name in plain.variables:
        np.testing.assert_array_equal(data[name].values.tolist(), plain[name].values.tolist())
    shortfall = plain["optimum_shortfall"].isel(checkpoint=-1)
    np.testing.assert_allclose(data["dynamic_regret"], plain["regret"] + shortfall)


@pytest.mark.long
@pytest.mark.parametrize("study", STUDIES)
def test_a_store_resumes_and_grows(stored, computed, study):
    before, arguments = dg.open_results(stored / study).load(), stored_changing.studies()[study]
    assert dg.sweep(**arguments, out=stored / study).equals(before) and not computed
    name, problem = next(iter(arguments["problems"].items()))
    last = {"problems": {name: problem}, "policies": arguments["policies"][-1:], "seeds": 3}
    grown = dg.sweep(**arguments | last, out=stored / study)
    assert grown["done"].all()
    for variable in grown.data_vars:
        kept = before[variable].isel(instance=[0], policy=[-1])
        np.testing.assert_array_equal(grown[variable].isel(seed=slice(2)), kept)


def test_a_live_file_restores_with_its_budget(stored):
    greedy = dg.Live.restore(stored / "etcg.npz", dg.ETCG())
    assert greedy.played == 14 and np.all(greedy.ask() == np.load(stored / "etcg-next.npy"))
    uniform = dg.Live.restore(stored / "uniform.npz", dg.UniformRandom())
    assert stored_changing.COSTS @ uniform.ask() == 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["shares", "matroid", "code", "both"])
def test_a_pickled_problem_loads(name):
    loaded = pickle.loads((ROOT / "tests/fixtures/changing-v2.pickle").read_bytes())[name]
    old, new = (dg.sweep(x, "uniform", 40, 2) for x in (loaded, stored_changing.problems()[name]))
    assert old.equals(new)
