import pickle
import zipfile

import jax
import jax.extend.core
import numpy as np
import pytest
import stored_code
from examples.editable import TWO, sweep
from support import ROOT

import jaxdg as dg


@pytest.mark.filterwarnings("error::UserWarning")
def test_release_0_2s_leaps_with_users_code_are_marked(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/leap-v2.zip").extractall(tmp_path)
    data = dg.open_results(tmp_path)
    assert ["0.2" in text for text in data["approximate"].values.ravel()] == [False, True]
    assert data["policy_approximate"].values[1] == 0.5  # A parameter had that name.


@pytest.fixture
def release_0_2(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/code-v2.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.long
@pytest.mark.parametrize("study", ["functions", "policies"])
def test_users_code_in_a_store_of_release_0_2_resumes_and_grows(release_0_2, study):
    before = dg.open_results(release_0_2 / study).load()
    with pytest.warns(UserWarning, match="cannot show"):
        grown = dg.sweep(**stored_code.studies()[study] | {"seeds": 3}, out=release_0_2 / study)
    assert grown["done"].all() and grown.isel(seed=slice(2)).equals(before)


def test_runs_of_a_rule_that_release_0_2_got_wrong_are_not_added_to(release_0_2):
    arguments = {"horizons": 40, "seeds": 2, "engine": "step", "checkpoints": 2}
    with pytest.raises(ValueError, match="code has changed"):
        dg.sweep({"new": TWO}, stored_code.Narrow(), **arguments, out=release_0_2 / "lost rule")


@pytest.mark.parametrize("name", stored_code.live_policies())
def test_users_code_in_a_live_file_of_release_0_2_restores(release_0_2, name):
    with pytest.warns(UserWarning, match="cannot show"):
        live = dg.Live.restore(release_0_2 / f"{name}.npz", stored_code.live_policies()[name])
    assert live.played == 14 and np.all(live.ask() == np.load(release_0_2 / f"{name}-next.npy"))


def test_a_problem_pickled_by_release_0_2_loads():
    loaded = pickle.loads((ROOT / "tests/fixtures/problems-v2.pickle").read_bytes())
    assert sweep(loaded, "uniform", 4).equals(sweep(stored_code.problems(), "uniform", 4))
    assert loaded["sum"].c_source == "given"


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_reordered_matrix_that_release_0_2_pickled_is_put_in_order():
    f = object.__new__(dg.FacilityLocation)
    state = {"d": 3, "costs": np.zeros(3), "benefits": np.array([[1.0, 2, 3]])}
    f.__setstate__(state | {"_items": np.array([[1, 2, 0]], np.int32)})
    assert jax.jit(lambda f: f.benefits)(f).tolist() == [[3, 1, 2]] and f([True, False, False]) == 3
