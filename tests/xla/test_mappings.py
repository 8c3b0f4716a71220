import sys
from unittest import mock

import jax
import pytest
from examples.programs import afresh

import jaxdg as dg
from jaxdg._src.kernels import update
from jaxdg._src.xla import mappings


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_programs_are_unloaded_before_the_memory_mappings_run_out(folder, monkeypatch):
    problem, really_used = dg.Problem(dg.Table([0, 1, 0.9, 0.5])), mappings.share_used
    first = dg.sweep(problem, ["rgl", "uniform"], 1000, 7)
    before = really_used()
    monkeypatch.setattr(mappings, "_not_freed", 0.0)
    monkeypatch.setattr(mappings, "share_used", lambda: 0.6 + really_used() / 100)
    afresh(update.loss, 1.0, -0.5, 1.0)
    assert really_used() < before
    # Clearing again would not help with mappings that are someone else's.
    monkeypatch.setattr(jax, "clear_caches", mock.Mock(side_effect=AssertionError))
    assert dg.sweep(problem, ["rgl", "uniform"], 1000, 7).equals(first)
