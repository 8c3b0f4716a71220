"""Users' code that reads one global, which the fixture `edit` changes."""

import functools
import warnings

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdg as dg

ONE, TWO = dg.Problem(dg.Table([0, 1])), dg.Problem(dg.Table([0, 1, 1, 0.5]))
CONSTANT = 1.0


@pytest.fixture
def edit(monkeypatch):
    return functools.partial(monkeypatch.setitem, globals(), "CONSTANT")


@pytest.fixture
def silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def sweep(problems, policies, seeds=1, **options):
    return dg.sweep(problems, policies, 40, seeds, engine="step", checkpoints=1, **options)


class Capped(dg.DoubleGreedyPolicy):
    def max_blocks(self, setting):
        return CONSTANT


class Counting(dg.Policy):
    """Plays the empty set four rounds at a time, until a count passes 7."""

    def init(self, setting):
        return {"d": jnp.zeros(setting.d, bool), "count": 0.0, "other": 0.0}

    def ask(self, key, state):
        return dg.Repeat(state["d"] | (state["count"] > 7), 4)

    def tell(self, state, mask, reward, *, rounds):
        return state | {"count": state["count"] + rounds**CONSTANT}


def on_host(x):
    """Multiplies by the constant, where no trace can see it."""
    shape = jax.ShapeDtypeStruct(jnp.shape(x), jnp.float32)
    return jax.pure_callback(
        lambda x: np.float32(CONSTANT * x), shape, x, vmap_method="expand_dims"
    )


class Linear(dg.SetFunction):
    def __init__(self, weights):
        self.d, self.data = 1, {"weights": weights}

    def value(self, mask):
        return self.data["weights"] @ mask
