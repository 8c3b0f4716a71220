"""DG-ETC's rule as users might write it. Every release can run these."""

import jax.numpy as jnp

import jaxdg as dg


class Margin(dg.DoubleGreedyPolicy):
    def margin(self, alpha, beta, tau, setting):
        g = dg.confidence_width(setting.d, setting.horizon, setting.c, setting.sigma)
        return dg.smallest_loss(alpha, beta)[1] * jnp.sqrt(tau) + g


class Stop(dg.DoubleGreedyPolicy):
    def stop(self, alpha, beta, tau, setting):
        return Margin.margin(self, alpha, beta, tau, setting) <= 0


class Banked(dg.DoubleGreedyPolicy):
    def init_memory(self, setting):
        return 0.0

    def margin(self, alpha, beta, tau, setting, *, item, memory):
        own = Margin.margin(self, alpha, beta, tau, setting) / jnp.sqrt(tau)
        return own - memory / (setting.d - item)

    def update_memory(self, memory, alpha, beta, tau, setting):
        return memory - Margin.margin(self, alpha, beta, tau, setting) / jnp.sqrt(tau)
