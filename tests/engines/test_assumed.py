import jax
import pytest
import xarray as xr
from examples.hard_cases import TIE, Doubling

import jaxdg as dg
from jaxdg._src.cli.main import main
from jaxdg._src.engines.leap import tolerances

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def marked(monkeypatch):
    """The arguments of a sweep whose tie outlasts the single blocks, which are cut to 1,024."""
    monkeypatch.setattr(tolerances, "SINGLE_BLOCKS_AN_ITEM", 1024)
    problems = {"clear": dg.Problem(dg.Table([0, 1])), "tie": TIE}
    return problems, {"looks": Outlasted(38.0, 1e7)}, 1e12


class Outlasted(Doubling):
    """Only tests with `marked` compile it."""


def test_what_was_assumed_is_marked_in_every_report(marked, tmp_path, capsys):
    with pytest.warns(UserWarning, match="'looks' on 'tie'.*approximate.*smooth in τ.*'batch'"):
        data = dg.sweep(*marked, 2, out=tmp_path)
    clear, tie = data["approximate"].values.ravel()
    assert clear == "" and "smooth in τ" in tie
    assert dg.summarize(data)["approximate"].tolist() == ["", tie]
    assert dg.latex_table(data).count("^*") == 2
    assert xr.open_zarr(tmp_path / "results.zarr")["approximate"].values.ravel()[1] == tie
    assert main(["report", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("leap*") == 1 and tie in printed
    assert tie in (tmp_path / "summary.csv").read_text()

    unmarked = data.assign_coords(approximate=xr.full_like(data["approximate"], ""), seed=[2, 3])
    joined = xr.concat([unmarked, data], "seed", coords="different", compat="equals")
    assert dg.summarize(joined)["approximate"].tolist() == ["", tie]
    other = unmarked.assign_coords(policy=["other"], seed=[0, 1])
    both = xr.concat([other, data], "policy", coords="different", compat="equals")
    assert dg.compare(both, "other", "looks")["approximate"].tolist() == ["", tie]


def test_marks_outlive_resuming_damage_and_merging(marked, tmp_path):
    with pytest.warns(UserWarning, match="approximate"):
        in_memory = dg.sweep(*marked, 2)
        dg.sweep(*marked, 2, out=tmp_path / "a")
    dg.sweep({"clear": marked[0]["clear"]}, *marked[1:], range(2, 4), out=tmp_path / "b")
    (tmp_path / "a/results.zarr/approximate/c/0/0/0").unlink()
    with pytest.warns(UserWarning) as heard:
        assert dg.sweep(*marked, 2, out=tmp_path / "a").equals(in_memory)
    assert ["damaged" in str(x.message) for x in heard] == [True, False]  # The second is the mark.
    with pytest.warns(UserWarning, match="unfinished"):
        merged = dg.merge([tmp_path / "b", tmp_path / "a"], tmp_path / "both")
    assert merged["approximate"].equals(in_memory["approximate"])


def test_one_run_and_a_prediction_say_what_they_assumed(marked):
    policy = marked[1]["looks"]
    with pytest.warns(UserWarning, match="this run is approximate"):
        assert dg.simulate(jax.random.key(0), TIE, policy, 1e12).approximate
    assert not dg.simulate(jax.random.key(0), marked[0]["clear"], policy, 1e12).approximate
    with pytest.warns(UserWarning, match="this prediction is approximate.*smooth"):
        dg.predict(TIE, policy, 1e12)
