"""Drops the notebooks' timestamps, and the empty outputs that cleared progress lines leave."""

from pathlib import Path

import nbformat

for path in Path(__file__).parent.glob("*.ipynb"):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.metadata.pop("execution", None)
            cell.outputs = [x for x in cell.outputs if x.get("data") != {"text/plain": ""}]
    nbformat.write(notebook, path)
