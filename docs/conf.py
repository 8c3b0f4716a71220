"""Builds the site from the README, this folder, the notebooks and the docstrings: `make docs`."""

import ast
import inspect
import re
import textwrap
from pathlib import Path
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
maximum_signature_line_length = 90
_IN_FULL = {"Array": "jax.Array", "Axes": "matplotlib.axes.Axes"}


def _add_groups(app: Any, page: str, source: list[str]) -> None:
    """Gives the reference a section for each row of the table of public names."""
    if page != "docs/reference":
        return
    table = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
    for purpose, row in re.findall(r"(?m)^\| (.+?) \| (.*`.*) \|$", table):
        source[0] += f"\n{purpose}\n{'-' * len(purpose)}\n"
        for name in (x for x in re.findall(r"`(\w+)`", row) if x in jaxdg.__all__):
            value = getattr(jaxdg, name)
            kind = "class" if inspect.isclass(value) else "function"
            kind = "module" if inspect.ismodule(value) else kind
            source[0] += f"\n.. auto{kind}:: jaxdg.{name}\n" + "   :members:\n" * (
                kind != "function"
            )


def _as_users_write(annotation: ast.expr | None) -> ast.expr | None:
    """Returns a type as the source spells it, or None if it would tell a user nothing."""
    text = ast.unparse(annotation).strip("'") if annotation else "Any"
    if re.search(r"\b(Any|State|T|Where|Objective|Shortcuts|_\w+)\b", text):
        return None
    return ast.Name(re.sub(r"(?<![\w.])\w+", lambda word: _IN_FULL.get(word[0], word[0]), text))


def _typed_signature(
    app: Any, what: str, name: str, obj: Any, options: Any, signature: str | None, _: Any
) -> tuple[str, str | None] | None:
    """Takes the types from the source. Python's own objects would name JAX's private modules."""
    function = obj.__init__ if what == "class" else getattr(obj, "__func__", obj)
    function = inspect.unwrap(function)
    if not signature or not inspect.isfunction(function):
        return None
    if "<" in function.__code__.co_filename:  # A dataclass made it, and shows a list as <factory>.
        return signature.replace("<factory>", "[]"), None
    (written,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    types = {x.arg: x.annotation for x in ast.walk(written.args) if isinstance(x, ast.arg)}
    if "horizon" in types and not _as_users_write(types["horizon"]):  # JAX may trace it.
        types["horizon"] = ast.Name("float | Array")
    (shown,) = ast.parse(f"def shown{signature}: ...").body
    for argument in (x for x in ast.walk(shown.args) if isinstance(x, ast.arg)):
        argument.annotation = _as_users_write(types.get(argument.arg))
    returned = None if what == "class" else _as_users_write(written.returns)
    return f"({ast.unparse(shown.args)})", returned and ast.unparse(returned)


def _tidy(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """In the docstrings' prose, bars mean absolute values, and not substitutions."""
    lines[:] = [x if ">>>" in x or "`|`" in x else x.replace("|", r"\|") for x in lines]
    lines[:] = [re.sub(r"jax\.jaxlib\.[\w.]*Array", "jax.Array", x) for x in lines]
    lines[:] = [re.sub(r"jaxdg\._src[\w.]*\.", "jaxdg.", x) for x in lines]


def _is_a_field(app: Any, what: str, name: str, obj: Any, skip: bool, options: Any) -> bool | None:
    """A record's docstring describes its fields."""
    return True if str(getattr(obj, "__doc__", "")).startswith("Alias for field") else None


def setup(app: Any) -> None:
    app.connect("source-read", _add_groups)
    app.connect("autodoc-process-signature", _typed_signature)
    app.connect("autodoc-process-docstring", _tidy)
    app.connect("autodoc-skip-member", _is_a_field)
