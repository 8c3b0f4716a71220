"""Rules and noises that strain what `leap` and the theory assume."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdg as dg

ONE, TIE = dg.Problem(dg.Modular([1.0])), dg.Problem(dg.Table([1, 1]))


class Gap(dg.DoubleGreedyPolicy):
    def __init__(self, width, cap=np.inf):
        self.width, self.cap = width, cap

    def margin(self, alpha, beta, tau, setting):
        return self.width - jnp.abs(alpha - beta) * jnp.sqrt(tau)

    def max_blocks(self, setting):
        return self.cap


class Doubling(Gap):
    fixed_set = True

    def stop(self, alpha, beta, tau, setting):
        is_look = tau == 100 * 2 ** jnp.round(jnp.log2(tau / 100))
        return is_look & (tau >= 100) & super().stop(alpha, beta, tau, setting)


class Bernstein(dg.DGETC):
    def margin(self, alpha, beta, tau, setting, *, var_alpha, var_beta):
        log = jnp.log(4 * setting.d * setting.horizon**2 / self.delta)
        variance, reach = jnp.maximum(var_alpha, var_beta), setting.c + 4 * setting.sigma
        error = jnp.sqrt(2 * variance * log / tau) + 7 / 3 * reach * log / tau
        return dg.smallest_loss(alpha, beta)[1] + 1.5 * self.scale * error


class Told(dg.Bernoulli):
    def sub_gaussian(self, c):
        return 0.01 * c


class RareJumps(dg.Noise):
    unbiased = True

    def __init__(self, chance):
        self.chance = chance

    def sample(self, key, values, c):
        return values + (jax.random.uniform(key, values.shape) < self.chance) - self.chance

    def moments(self, values, c):
        return values, self.chance * (1 - self.chance)

    def sub_gaussian(self, c):
        return self.chance**0.5


class TTest(dg.DoubleGreedyPolicy):
    def __init__(self, z):
        self.z = z

    def margin(self, alpha, beta, tau, setting, *, var_alpha, var_beta):
        error = jnp.sqrt((var_alpha + var_beta) / tau)
        return jnp.maximum(self.z * error - jnp.abs(alpha - beta), 10 - tau)

    def probability(self, alpha, beta, stopped):
        return 1.0 * (alpha > beta)


CLICKS = dg.Problem(dg.Table([0.01, 0.05]), dg.Bernoulli(), c=1.0)
