import math
import traceback

import jax.numpy as jnp
import numpy as np
import pytest
from examples.variants import rule, start, variant
from support import golden_problem

import jaxdg as dg

TIE = golden_problem("averaged-tie")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (
            rule(margin=lambda self, a, b: a),
            r"Mine.margin must take \(self, alpha, beta, tau, setting\)",
        ),
        (
            rule(stop=lambda self, a, b, tau, s, *, itme: a),
            "after a \\* any of item, memory, var_alpha",
        ),
        (variant(dg.UniformRandom, tell=lambda self, state: state), r"Mine.tell must take"),
    ],
)
def test_a_wrong_signature_is_named(policy, message):
    with pytest.raises(TypeError, match=message):
        dg.sweep(TIE, policy, 100, 1)


@pytest.mark.parametrize(
    ("thing", "advice"),
    [
        (variant(dg.DGETC, stop=lambda s, a, b, tau, c: tau > 5 and a > 0), "Mine.stop.*jnp.where"),
        (variant(dg.RGL, max_blocks=lambda s, c: math.log(c.horizon)), "max_blocks.*math module"),
        (variant(dg.Gaussian, 1, sample=lambda s, k, v, c: np.sqrt(v)), "Mine.sample.*jax.numpy"),
        (dg.FromCallable(lambda mask: jnp.ones(2)[mask].sum(), 2), r"tabulate.*jnp.where\(mask"),
    ],
    ids=["if", "math", "numpy", "mask"],
)
def test_python_on_a_traced_value_shows_the_users_line_and_not_jaxdgs_program(thing, advice):
    with pytest.raises(TypeError, match=advice) as caught:
        start(thing)
    shown = "".join(traceback.format_exception(caught.value))
    assert "test_hooks.py, line" in str(caught.value) and "jax.errors" not in shown
