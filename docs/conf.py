"""Builds the site from the README, this folder, the notebooks and the docstrings: `make docs`."""

from typing import Any

import jaxdg

project, release = "jaxdg", jaxdg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*", "notebooks/*.ipynb"]
html_theme, html_show_copyright = "furo", False
html_extra_path = ["index.html"]  # It sends the site's root to the first page.
default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def _escape_bars(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """In the docstrings' prose, bars mean absolute values, and not substitutions."""
    lines[:] = [x if ">>>" in x or "`|`" in x else x.replace("|", r"\|") for x in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _escape_bars)
