import pytest
from support import ROOT


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_is_stored_with_its_figures(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    if "rgl" in path.name:  # It plays so many rounds that optimising pays.
        monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    assert '"stderr"' not in path.read_text(encoding="utf-8")
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert figures(notebook) == stored > 0
