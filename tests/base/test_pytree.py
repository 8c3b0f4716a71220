import pytest
from examples.variants import start, variant

import jaxdg as dg


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (variant(dg.SetFunction, value=lambda s, m: 1), "set self.d to the number of items"),
        (variant(dg.SetFunction, value=lambda s, m: 1, d=2.0), "d must be a Python int"),
        (variant(dg.Cut, __init__=lambda s: None), r"call super\(\).__init__"),
        (variant(dg.DGETC, __init__=lambda s: None), r"'scale'.*call super\(\).__init__"),
        (variant(dg.Gaussian, __init__=lambda s: None), r"'sigma'.*call super\(\).__init__"),
    ],
    ids=["no d", "a float", "function", "policy", "noise"],
)
def test_a_constructor_that_leaves_something_out_is_named(thing, message):
    with pytest.raises(TypeError, match=message):
        start(thing)
