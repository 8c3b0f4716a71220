"""The policies that DG-ETC is compared with."""

import jax.numpy as jnp
from jax import Array

from jaxdg._src.kernels.constants import rgl_blocks
from jaxdg._src.kernels.sampling import sample_sets
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy


class RGL(DoubleGreedyPolicy):
    """Randomized Greedy Learning (Fourati, Aggarwal, Quinn and Alouini, AISTATS 2023).

    It plays ⌈(T √(25/32 · log T))^(2/3)⌉ blocks on each item, then draws that item once with
    probability α₊ / (α₊ + β₊). It ends on one fixed set, which is its `p`.
    """

    fixed_set = True

    def max_blocks(self, setting: Setting) -> Array:
        return rgl_blocks(setting.horizon)

    def _default_name(self) -> str:
        return "rgl" if type(self) is RGL else super()._default_name()


class UniformRandom(Policy):
    """Plays a uniformly random set in every round. It runs on the `step` engine."""

    def init(self, setting: Setting) -> Array:
        return jnp.full(setting.d, 0.5)

    def ask(self, key: Array, state: Array) -> Array:
        return sample_sets(key, state, state.shape[0])[0]

    def tell(self, state: Array, mask: Array, reward: Array) -> Array:
        return state

    def _default_name(self) -> str:
        return "uniform" if type(self) is UniformRandom else super()._default_name()
