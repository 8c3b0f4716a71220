import pytest
from support import FORMULAS

import jaxdg as dg
from jaxdg._src.kernels import constants


@pytest.mark.parametrize("case", FORMULAS["constants"])
def test_constants_match_the_reference(case):
    setting = [case[name] for name in ("d", "horizon", "c", "sigma", "delta")]
    assert dg.confidence_width(*setting) == pytest.approx(case["g"], rel=1e-12)
    assert constants.estimation_width(*setting) == pytest.approx(case["gamma"], rel=1e-12)
    assert dg.tau_max(*setting[:2]) == pytest.approx(case["tau_max"], rel=1e-12)
    assert constants.rgl_blocks(case["horizon"]) == case["rgl_blocks"]
