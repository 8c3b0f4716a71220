import re
import shutil
import subprocess

import pytest
import xarray as xr
from examples.results import cells, with_regrets
from matplotlib.figure import Figure

import jaxdg as dg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("mean", "error", "digits", "text"),
    [
        (6.674211e10, 5e4, 3, r"$6.67 \times 10^{10}$"),
        (6.674211e10, 5e4, 7, r"$(6.674211 \pm 0.000005) \times 10^{10}$"),
        (6.674211e10, 3e8, 3, r"$(6.67 \pm 0.03) \times 10^{10}$"),
        (999.7, 20, 3, r"$(1.00 \pm 0.02) \times 10^{3}$"),
        (-31.26, 0.4, 3, r"$-31.3 \pm 0.4$"),
        (0.0123, 0.002, 2, r"$(1.2 \pm 0.2) \times 10^{-2}$"),
    ],
)
def test_a_table_has_the_digits_asked_for(data, mean, error, digits, text):
    spread = error * 255**0.5
    assert cells(with_regrets(data, a=[mean - spread, mean + spread]), digits=digits) == [text]


@pytest.mark.parametrize(
    ("regrets", "bold"),
    [
        ({"a": [9, 11], "b": [0, 10], "c": [19, 21]}, [False, True, False]),
        ({"a": [0, 10], "b": [0.1, 10], "c": [19, 21]}, [False] * 3),
        ({"a": [0, 10], "equal and far above": [50]}, [True, False]),
        ({"a": [48, 51.9], "equal and just above": [50.5]}, [False, False]),
        ({"a": [40, 60], "equal, so a rare loss may be unseen": [1]}, [False, False]),
    ],
)
def test_only_a_significant_best_is_bold(data, regrets, bold):
    assert ["mathbf" in cell for cell in cells(with_regrets(data, **regrets))] == bold


def test_a_table_says_when_its_digits_hide_the_best_ones_lead(data):
    close = with_regrets(data, a=[1000, 1001], b=[1002, 1003])
    assert "later digits" in dg.latex_table(close)
    assert "later digits" not in dg.latex_table(close, digits=4)


GREEK = "αβγδεζηθικλμνξοπρςστυφχψω ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ ϵϑϕℓ∞√≤≥≠≈−"


def test_names_in_a_table_stay_text(data):
    table = dg.latex_table(data.assign_coords(instance=["a_b & 5% \\x σ=Δ"]))
    assert r"a\_b \& 5\% \textbackslash{}x $\sigma$=$\Delta$ & $10^{9}$ & " in table
    assert dg.latex_table(data.assign_coords(instance=[GREEK])).isascii()
    with pytest.warns(UserWarning, match="pdflatex needs a package for '中'"):
        dg.latex_table(data.assign_coords(instance=["中"]))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_compiles(data, tmp_path):
    named = with_regrets(data, **{"[*é_1": [0, 10], GREEK: [50]}).assign_coords(instance=["*σ<1"])
    body = dg.latex_table(named)
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body
    (tmp_path / "table.tex").write_text(source + r"\end{document}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, re.findall("^!.*", done.stdout, re.MULTILINE)


def test_a_table_shows_a_single_run_and_an_unfinished_sweep(data):
    text = dg.latex_table(data.where(data["seed"] == 0))
    assert "dagger" in text.splitlines()[4] and "unfinished" not in text
    partial = data.assign(done=data["done"] & (data["seed"] < 100)).assign_coords(policy=["b"])
    partial.attrs = data.attrs | {"status": "unfinished"}
    joined = xr.concat([data, partial], "policy")
    assert "unfinished" in dg.latex_table(joined)
    assert "unfinished" in dg.latex_table(partial.where(partial["done"]))
    assert "UNFINISHED" in dg.plot.regret_by_round(joined, Figure()).get_title()
    with pytest.warns(UserWarning, match="needs a package for 'ę'"):
        dg.latex_table(data.assign_coords(instance=["Wałęsa"]))
