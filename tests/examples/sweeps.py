"""Three instances of two shapes, and a sweep of them."""

import pytest
from support import golden_problem

import jaxdg as dg

A, SMALL = golden_problem("directed-cut-5"), golden_problem("averaged-tie")
B = dg.Problem(dg.Table(2 * A.f.values), dg.Gaussian(1.0))


@pytest.fixture(scope="module")
def swept():
    return dg.sweep({"a": A, "small": SMALL, "b": B}, ["dg-etc", "rgl"], [1e5, 1e9], 24)
