"""The engines agree in law on seeded random rules, functions and noises."""

import pytest
import random_cases
import random_noises
import random_rules
from support import LEVEL, optimise

from jaxdg._src.conformance.check_policy import difference

long = pytest.mark.long
longest = pytest.mark.longest


@pytest.mark.filterwarnings("error::UserWarning")
@long
@pytest.mark.parametrize("k", [2, 4, pytest.param(5, marks=longest)])
def test_auto_agrees_with_batch_on_random_rules(k):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    name, found = random_rules.compare(k)
    assert found.engine == "leap" and not found.approximate, name
    assert found.difference.p_value > LEVEL, (name, found)


@long
@pytest.mark.parametrize(
    ("k", "d", "runs"), [(4, 5, 1024), (22, 12, 512), pytest.param(38, 40, 128, marks=longest)]
)
def test_auto_agrees_with_an_exact_engine(k, d, runs):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    case = random_cases.case(k, d)
    (auto, engine), (exact, _) = (
        random_cases.columns(case, x, runs, n) for n, x in enumerate(["auto", "batch"])
    )
    assert engine == "leap" and difference(auto, exact).p_value > LEVEL, case.name


@long
@pytest.mark.parametrize("k", [0, 1, 2, 5])
@longest
def test_leap_agrees_with_batch_where_the_noise_sees_the_set(k):
    """A part of the sweep in bench/accuracy.py."""
    optimise()
    case = random_noises.case(k)
    (leap, mark), (exact, _) = (
        random_noises.columns(case, x, 128, n) for n, x in enumerate(["leap", "batch"])
    )
    assert not mark and difference(leap, exact).p_value > LEVEL, case.name
