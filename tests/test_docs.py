"""Runs the examples in the docstrings, the README and the manual."""

import doctest
import inspect
import operator
import re

import jax
import jax.numpy as jnp
import pytest
from support import ROOT, optimise

import jaxdg as dg
from jaxdg._src.cli.experiments import read_experiment, sweep_arguments

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMES = [*dg.__all__, *(f"plot.{name}" for name in dg.plot.__all__)]
HEAVY = ("extending", "walkthrough")  # Their sweeps are so long that optimising pays.
SLOW = ("expected_regret", "ExpectedRegret", "probe", "Probe", "simulate", "Run", "tune", "Tuning")
LONGEST = (*HEAVY, "expected_regret")


def marks(name):
    return [pytest.mark.long] * (name in SLOW) + [pytest.mark.longest] * (name in LONGEST)


@pytest.mark.parametrize("name", [pytest.param(x, marks=marks(x)) for x in NAMES])
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(operator.attrgetter(name)(dg))
    assert f"`{name.removeprefix('plot.')}`" in (ROOT / "docs/api.md").read_text()
    test = doctest.DocTestParser().get_doctest(
        text, {"dg": dg, "jax": jax, "jnp": jnp}, name, "", 0
    )
    failed, tried = doctest.DocTestRunner().run(test)
    assert not failed and (tried or name == "plot")


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=marks(x.stem)) for x in PAGES], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    optimise(page.stem in HEAVY)
    text, names = page.read_text(), {"__name__": "example"}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    blocks = re.findall(
        r"(<!-- not run -->\n)?```(\w+)(?: title=(\S+))?\n(.*?)```", text, re.DOTALL
    )
    for skipped, language, title, code in blocks:
        if title:
            (tmp_path / title).write_text(code)
        if language == "toml":
            assert sweep_arguments(read_experiment(title), tmp_path)["problems"]
        elif language == "python":
            compiled = compile(code, str(page), "exec")
            if not skipped:
                exec(compiled, names)
