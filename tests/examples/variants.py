"""Quick ways to write a user's class."""

import jax
import jax.numpy as jnp

import jaxdg as dg


def variant(parent, *arguments, **hooks):
    return type("Mine", (parent,), hooks)(*arguments)


def rule(**hooks):
    return variant(dg.DoubleGreedyPolicy, **hooks)


class Phased(dg.Policy):
    """Draws an item once, asks for it alone m times, and reports the mean reward as its p."""

    def __init__(self, m):
        self.m = m

    def init(self, setting, *, key):
        return jnp.arange(setting.d) == jax.random.randint(key, (), 0, setting.d), 0.0, False

    def ask(self, key, state):
        return dg.Repeat(state[0], jnp.where(state[2], jnp.inf, self.m))

    def tell(self, state, mask, reward):
        return mask, reward, jnp.array(True)

    def read_progress(self, key, state):
        return dg.Progress(state[0], jnp.full(2, state[1]), state[0], state[2])


PROBLEM = dg.Problem(dg.Table([0, 1, 1, 0.5]))


def start(thing):
    """Hands a function, a noise or a policy to jaxdg, with little to compile."""
    if isinstance(thing, dg.SetFunction):
        return dg.Problem(thing)
    if isinstance(thing, dg.Noise):
        return dg.trace(dg.Problem(PROBLEM.f, thing), dg.UniformRandom(), 1)
    return dg.Live(thing, 2, 100, 1, 1)
