import json
import zipfile

import jax
import numpy as np
import pytest
from examples.stores import tie_sweep
from support import ROOT, golden_problem

import jaxdg as dg
from jaxdg._src.compat import format_1

PROBLEM = golden_problem("averaged-tie")


def test_live_format_version_1_still_restores():
    live = dg.Live.restore(ROOT / "tests/fixtures/live-v1.npz", dg.DGETC())
    assert live.played == 10 and live.progress.tau.tolist() == [2, 0]
    assert live.ask().tolist() == [True, True]  # The third round of the third block.


def sweep(out=None, seeds=24, **options):
    arguments = {"problems": {"tie": PROBLEM}, "policies": "rgl", "horizons": [1e6, 1e9]}
    return dg.sweep(**arguments | {"shard_size": 3} | options, seeds=seeds, out=out)


def test_format_version_1_still_opens_whole(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/store-v1.zip").extractall(tmp_path)
    expected = json.loads((ROOT / "tests/fixtures/store-v1.json").read_text())
    data = dg.open_results(tmp_path)
    for name, values in expected.items():
        np.testing.assert_array_equal(data[name].values.tolist(), values, err_msg=name)
    assert dg.summarize(data)["runs"].tolist() == [3] * 4
    resumed = sweep(tmp_path, 4, policies=["dg-etc", "rgl"])
    np.testing.assert_array_equal(resumed["regret"][..., :3], expected["regret"])


def test_format_1_still_refuses_another_function_and_notices_plain_damage(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/store-v1.zip").extractall(tmp_path)
    with pytest.raises(ValueError, match="'tie' has another function"):
        tie_sweep(tmp_path, problems={"tie": dg.Problem(dg.Table([0, 1, 1, 0]), dg.Gaussian(0.1))})
    (tmp_path / "results.zarr/tau/c/0/1/0/0/0").unlink()
    with pytest.raises(ValueError, match="tau/c/0/1/0/0/0 is missing"):
        dg.open_results(tmp_path)
    with pytest.warns(UserWarning, match="being mended"):
        assert (tie_sweep(tmp_path, 3)["tau"] > 0).all()


def test_format_1_still_knows_matrices_that_are_now_laid_out_otherwise():
    rng = np.random.default_rng(0)
    small, wide = rng.random((3, 4)), rng.random((3, 40)) * (rng.random((3, 40)) < 0.3)
    wide[0] = 1
    ties, order = np.arange(12.0).reshape(3, 4) % 5, [2, 0, 3, 1]
    labelled = dg.FacilityLocation(ties).with_labels("abcd").reorder(order)
    twice = (2 * labelled + dg.Coverage(ties > 2)).reorder([1, 0, 2, 3])
    recorded_by_release_0_1 = {
        "d5050ea0e7709422a8aff7b5612f02ba": labelled,
        "20f4e91d35c2cfa17adefc61085fac08": jax.device_get(twice),
        "f18d0d671ae928fa1f04f37bfae16731": dg.FacilityLocation(small).reorder(order),
        "88121f965e3a4c8f041fabb45a9ee74b": dg.FacilityLocation(wide),
    }
    for fingerprint, f in recorded_by_release_0_1.items():
        assert format_1._of_function(f) == fingerprint
