import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_mean,
    assert_same_law,
    optimise,
)

import jaxdg as dg
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.engines.leap.walls import first_passage
from jaxdg._src.xla.streams import Stream

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("alpha", "beta", "sd", "correlation", "g"),
    [
        (1.0, -0.5, 1.0, 0.0, 10),  # An end zone.
        (1.0, 0.0, 1.0, 0.3, 10),  # On the ridge at β = 0.
        (0.9, 0.3, 1.0, 0.0, 4),  # On the crease at α = 3β.
        (2.0, 1.0, 0.5, -0.9, 4),  # The curved zone.
        (2.0, 1.0, 0.5, -1.0, 4),  # No noise but the prefix's.
        (0.5, 0.5, 1.0, 0.0, 0.3),  # A tie, which a low g lets stop on either side.
        (0.0, 0.0, 1.0, 0.0, 1.2),  # No gain at all.
        (1.0, -1.0, 0.01, 0.0, 10),  # A nearly certain τ.
    ],
)
def test_first_passage_matches_a_walk_of_single_steps(alpha, beta, sd, correlation, g):
    runs, limit, rng = 6000, 800, np.random.default_rng(0)
    sums, tau = np.zeros((2, runs)), np.zeros(runs)
    mix = sd * np.array([[1, 0], [correlation, (1 - correlation**2) ** 0.5]])
    is_open, update = np.ones(runs, bool), jax.jit(dg.update_exploration)
    while is_open.any():
        sums += is_open * (np.array([[alpha], [beta]]) + mix @ rng.normal(size=(2, runs)))
        tau += is_open
        is_open = ~np.asarray(update(*sums / tau, tau, float(g), limit)[1])

    law = BlockLaw((), alpha, beta, sd**2, sd**2, correlation * sd**2, 0.0, 0.0, 0.0)
    optimise()
    walk = passages(law, float(g), float(limit))
    leapt = np.column_stack([walk.tau, *walk.sums(law)])
    assert_same_law(leapt, np.column_stack([tau, *sums]))
    assert_mean(leapt[:, 0], tau.mean(), tau.std(), runs)


@jax.jit
def passages(law, g, limit):
    streams = jax.vmap(Stream.from_seed(0).child)(jnp.arange(50_000))
    return jax.vmap(lambda stream: first_passage(stream, law, g, Walk.origin(law), limit)[0])(
        streams
    )
