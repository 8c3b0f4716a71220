"""An empty cache of compiled programs, and a function that is compiled afresh."""

import pytest

from jaxdg._src.xla import jit


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE", str(tmp_path))
    return tmp_path


def afresh(fn, *arguments):
    """Calls a function as a new process would."""
    return jit.cached_jit(fn)(*arguments)
