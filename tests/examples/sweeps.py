"""Three instances of two shapes, and a sweep of them."""

import numpy as np
import pytest
from support import golden_problem

import jaxdg as dg
from jaxdg._src.engines.interface import Slice
from jaxdg._src.engines.slicing import Slicer
from jaxdg._src.sweep import program

A, SMALL = golden_problem("directed-cut-5"), golden_problem("averaged-tie")
B = dg.Problem(dg.Table(2 * A.f.values), dg.Gaussian(1.0))


@pytest.fixture(scope="module")
def swept():
    return dg.sweep({"a": A, "small": SMALL, "b": B}, ["dg-etc", "rgl"], [1e5, 1e9], 24)


@pytest.fixture
def calls(monkeypatch):
    """The shape of the batch in every compiled call of a sweep."""
    shapes, timed = [], program.run_batch.timed

    def noted(batch, *others, **options):
        shapes.append((len(batch.rows.id), len(batch.seeds)))
        return timed(batch, *others, **options)

    monkeypatch.setattr(program.run_batch, "timed", noted)
    return shapes


@pytest.fixture
def slices_of(monkeypatch):
    """Gives a function that fixes every slice's work, and the seconds that it seems to take."""

    def fix(work, seconds=lambda lanes: 0.0):
        def play(self, compiled, arguments, state, **options):
            (results, pause), _ = compiled.timed(
                *arguments, Slice(state, np.float64(work)), **options
            )
            return results, pause, seconds(np.size(pause.rounds))

        monkeypatch.setattr(Slicer, "play", play)

    return fix
