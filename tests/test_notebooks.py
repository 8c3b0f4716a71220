import pytest
from support import ROOT

# What each notebook's text claims, as code that runs after its last cell.
CLAIMS = {
    "1_first_sweep": """
regret = table["regret_mean"].unstack()
growth = regret.loc[10**15] / regret.loc[10**12]
assert 1.1 < growth["dg-etc"] < 1.3 and 100 < growth["rgl"] < 115  # log T, and T^(2/3).
assert (table.xs("dg-etc", level="policy")["half_regret_mean"] < 0).all()
""",
    "2_hardness_maps": """
early, late = exponents
assert 0.66 < early < 0.72 and late < 0.05
assert np.mean((share > 0.999) == (horizons < np.c_[change])) > 0.98
""",
    "3_probing": """
ratio = {goal: (explored[goal] / explored["start"]).median() for goal in ("harder", "easier")}
assert ratio["harder"] > 10 and ratio["easier"] < 0.01 and cut > 100
assert worst_share > -0.01
assert trap.objective.min() > 4 * trap.history[:, 0].max()
assert 0.2 < lost.loc["gradient", 10**6] < 0.35
assert abs(adversary_share) < 0.02 and adversary.history[:, 0].max() < -0.2
""",
    "4_claims": """
assert (table["simulated"] / table["paper"]).between(3.98, 4.02).all()
assert (second.min("seed") > bounds.tau[:, 1]).all()
assert (abs(worst_cases["simulated"] - worst_cases["predicted"]) < 0.02).all()
assert not (worst_cases["simulated"] > worst_cases["bound"]).any()
late = worst_cases.query("T >= 1e9")
assert (late.loc["dg-etc", "bound"] / late.loc["dg-etc", "simulated"]).between(1, 3).all()
assert (late.loc[["rgl", "settled-dg-etc"], "simulated"] < -0.1).all()
""",
    "5_rgl_paper": """
assert table["ratio"].drop("r-etcg", level="policy").between(0.93, 1.07).all()
""",
    "6_designing_a_rule": """
assert (pairs["exploration"]["difference"] < 0).all() and (pairs["regret"]["difference"] > 0).all()
assert found.mean > 3 * table.loc["banked", "regret_mean"]
""",
    "7_at_most_k": """
ratios = (cover_table["regret_mean"] / cover_table["published"]).dropna()
assert len(ratios) == 5 and np.allclose(ratios, 1, atol=2 * 115 / 630)  # The one published error.
assert ((karate_table["mean"] - karate_table["published"]).abs() < 0.01).all()
assert name == "karate" or np.allclose(spreads["spread"], published, atol=2.5)
assert all(0.65 < exponent < 0.68 for exponent in exponents.values())
assert searched.optimum >= by_greedy.optimum and ends_on_greedy[-1] == 1
shorter, longer = budgeted["regret"].mean("seed").values.ravel()[-2:]
assert 0.65 < np.log(longer / shorter) / np.log(100) < 0.68
""",
    "8_changing_worlds": """
table = a_round("regret")
best = table.drop(full_information).idxmin()[["still", "switched", "corrupted"]]
assert best.tolist() == ["confident-dg", "bandit-balancer", "gradient"]
assert (table.loc[committing, ["switched", "corrupted"]] > 0.5).all(axis=None)
assert (halves.loc[[*bounds]] < 0).all(axis=None) and halves.loc["dg-etc", "switched"] > 0
assert fewest["dg-etc"] == 31_623 and fewest["rgl"] >= 1e8
""",
}


@pytest.mark.long
@pytest.mark.longest
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_to_its_claims_and_is_stored_with_its_figures(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    if path.name[0] in "345678":  # These take so many steps that optimising pays.
        monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    assert '"stderr"' not in path.read_text(encoding="utf-8")
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert figures(notebook) == stored > 0
