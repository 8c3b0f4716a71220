import itertools
import zipfile

import numpy as np
import pytest
import stored
import xarray as xr
from support import ROOT

import jaxdg as dg


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:cannot show")
@pytest.mark.parametrize(
    ("version", "study"), [*itertools.product([1, 2], ["families", "noises", "policies"])]
)
def test_every_family_noise_and_kind_of_code_resumes(tmp_path, computed, version, study):
    zipfile.ZipFile(ROOT / f"tests/fixtures/studies-v{version}.zip").extractall(tmp_path)
    plain = xr.open_zarr(tmp_path / study / "results.zarr", chunks=None).load()
    opened, arguments = dg.open_results(tmp_path / study).load(), stored.studies()[study]
    for name, variable in plain.variables.items():
        np.testing.assert_array_equal(opened[name].values.tolist(), variable.values.tolist())
    resumed = dg.sweep(**arguments, out=tmp_path / study)
    assert not computed
    xr.testing.assert_equal(resumed.drop_vars(set(resumed.coords) - set(opened.coords)), opened)


@pytest.mark.filterwarnings("ignore:cannot show")
@pytest.mark.parametrize(("version", "name"), [*itertools.product([1, 2], stored.live_policies())])
def test_live_files_of_each_version_restore(tmp_path, version, name):
    zipfile.ZipFile(ROOT / f"tests/fixtures/studies-v{version}.zip").extractall(tmp_path)
    live = dg.Live.restore(tmp_path / f"{name}.npz", stored.live_policies()[name])
    assert live.played == 14 and np.all(live.ask() == np.load(tmp_path / f"{name}-next.npy"))
