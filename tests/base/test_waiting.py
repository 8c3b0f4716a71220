import io
import sys

import pytest
from examples.programs import afresh

import jaxdg as dg
from jaxdg._src.base import waiting


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "quiet", "is_shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 600, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 600, True),
    ],
)
def test_progress_shows_where_someone_waits(monkeypatch, stream, progress, quiet, is_shown):
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", quiet)
    monkeypatch.setenv("TERM", "xterm")
    dg.sweep(dg.Problem(dg.Table([0, 1])), "rgl", 1e6, 4, progress=progress)
    assert ("Sweeping" in screen.getvalue()) == is_shown
    assert not progress or screen.getvalue().count("4/4 runs") == screen.getvalue().count("\n") == 1


def test_work_says_when_it_is_compiling(folder):
    said = []
    with waiting.announced("Probing") as work:
        afresh(lambda x: said.append(str(work)) or x, 0.0)
    assert said[0].startswith("Probing (compiling)") and "compiling" not in str(work)
