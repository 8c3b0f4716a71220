"""Two instances, and a study over a grid."""

import pytest
from support import (
    golden_problem,
)

import jaxdg as dg

EXAMPLE, CUT = golden_problem("example-4"), golden_problem("directed-cut-5")


@pytest.fixture(scope="module")
def study():
    problems = dg.grid(
        lambda sigma, gap: dg.Problem(dg.Table([0, gap]), dg.Gaussian(sigma)),
        sigma=[0.1, 1],
        gap=[1, 2],
    )
    policies = [dg.DGETC(), dg.DGETC(0.5, 2.0), dg.RGL()]
    return dg.sweep(problems, policies, [1e9, 1e12], 24, checkpoints=[100, 1e10])
