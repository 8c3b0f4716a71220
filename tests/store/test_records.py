"""A refused cell's message names the argument that differs."""

import numpy as np
import pytest

import jaxdg as dg
from jaxdg._src.store import records
from jaxdg._src.sweep.description import header_to_store
from jaxdg._src.sweep.experiment import Experiment

PATH = np.eye(3, k=1)


class Weighted(dg.RGL):
    def __init__(self, weights):
        self.weights = np.array(weights)


def record(f, policy="rgl"):
    problem = dg.Problem(dg.Table(np.arange(8.0) > 0), c=9)
    problem = problem._replace(f=f, _checksum=None)
    experiment = Experiment(problem, {"p": policy}, 1e6, 1, 0, "step", 1, False, [])
    experiment.resolve()
    header, _ = header_to_store(experiment, "cpu", None)
    return header.record


@pytest.mark.parametrize(
    ("stored", "asked", "cause"),
    [
        (
            dg.SignedPower([1, 1, 1], 0.8),
            dg.SignedPower([1, 1, 1], 0.9),
            "its nu is 0.8 there, but 0.9 here",
        ),
        (dg.Cut(PATH, True), dg.Cut(PATH.T, True), "in its adjacency"),
        (dg.Coverage(PATH > 0), dg.Coverage(PATH > 0, costs=0.1), "in its costs"),
        (dg.Coverage(PATH > 0), dg.Coverage(PATH.T > 0), "in its covers"),
        (dg.Influence(PATH, 0.5), dg.Influence(PATH, 0.4), "in its chance"),
        (dg.Influence(PATH, 0.5), dg.Influence(PATH, 0.5, seed=1), "its seed is 0 there, but 1"),
        (dg.Modular([1, 2, 3]), dg.Cut(PATH, True), "it is 'Modular' there, but 'Cut' here"),
        (
            dg.Cut(PATH, True) + dg.Modular([1, 2, 3]),
            dg.Cut(PATH, True) + dg.Modular([1, 2, 4]),
            "parts[1].weights",
        ),
    ],
)
def test_a_functions_argument_is_named(stored, asked, cause):
    assert cause in records.difference(record(stored), record(asked))


def test_a_policys_array_is_named():
    stored, asked = (record(dg.Modular([1, 2, 3]), Weighted([1.0, x])) for x in (1.0, 2.0))
    assert "it differs in its weights" in records.difference(stored, asked)
