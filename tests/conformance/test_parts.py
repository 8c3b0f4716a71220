"""The tests that `jaxdg check` makes of families and noises pass here, and can fail."""

import jax
import pytest
from support import LEVEL

import jaxdg as dg
from jaxdg._src.base.declared import classes_in
from jaxdg._src.conformance import parts, reference
from jaxdg._src.functions.cut import CutGains


def test_every_built_in_noise_is_checked():
    assert {type(x).__name__ for x in parts.CHECKED_NOISES} == {
        x.class_name for x in classes_in("noises").values()
    }


@pytest.mark.long
@pytest.mark.longest
def test_every_family_noise_and_learner_passes():
    trials = [*parts.trials(), *(x for x in reference.trials() if x.case in reference.LEARNERS)]
    assert not [x.case for x in trials if not x.p_value(None) > LEVEL / len(trials)]


@pytest.mark.long
@pytest.mark.longest
def test_a_wrong_fast_path_value_or_variance_fails(monkeypatch):
    moments, value, of_noise = CutGains.moments, dg.Coverage.value, dg.Uniform.moments
    monkeypatch.setattr(CutGains, "moments", lambda *x: tuple(1.01 * y for y in moments(*x)))
    monkeypatch.setattr(
        dg.Uniform, "moments", lambda self, values, c: (values, 2 * of_noise(self, values, c)[1])
    )
    jax.clear_caches()
    try:
        assert parts._of_gains("directed-cut", None) < 1e-9
        with pytest.raises(AssertionError, match="variance"):
            parts._of_noise(dg.Uniform(1.0), None)
        made = parts._function("coverage", 17)
        monkeypatch.setattr(parts, "_function", lambda *_: made)
        monkeypatch.setattr(dg.Coverage, "value", lambda *x: 1.01 * value(*x))
        assert parts._of_values("coverage", None) < 1e-9
    finally:
        jax.clear_caches()
