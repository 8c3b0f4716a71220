"""Runs a user's code on inputs that never change, and condenses the results.

Results that differ show an edit where digests cannot be compared, as under another JAX. Results
that agree prove nothing, except for a function that is run on every set. Stores hold these results,
so neither the inputs nor the names and order of the outputs may change.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module
from jaxdg._src.base.streams import Stream
from jaxdg._src.functions import base as functions
from jaxdg._src.functions.local import gains_along
from jaxdg._src.noises import calls as noise_calls
from jaxdg._src.noises.base import Noise
from jaxdg._src.policies import calls
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.policies.double_greedy import plays_blocks
from jaxdg._src.policies.rule import GainEstimates, Rule, first_memory

EVERY_SET_UP_TO = 16  # A function with no more items is run on all its sets.
WEIGHTED_SUMS = 8  # Each result is kept as its norm and this many sums.


def fixed_uniforms(*shape: int) -> np.ndarray:
    """Returns numbers in (0, 1) that look random, from a stream that NumPy keeps for good."""
    return np.random.RandomState(0).random_sample(shape)


def fixed_masks(count: int, d: int) -> np.ndarray:
    """Returns bool[count, d], from the empty set to the full one."""
    return fixed_uniforms(count, d) < np.linspace(0, 1, count)[:, None]


@functools.partial(jax.jit, static_argnums=1)
def run_on_fixed_inputs(part: Module, d: int) -> tuple[dict[str, Any], Array]:
    """Returns each certain result condensed, and the random ones' means and standard errors."""
    part, results, draws = as_arrays(part), {}, jnp.zeros((2, 0))
    if isinstance(part, functions.SetFunction):
        results = _of_function(part)
    elif isinstance(part, Noise):
        results, draws = _of_noise(part, d)
    elif plays_blocks(part):  # type: ignore[arg-type]
        settings = [as_arrays(Setting(d, horizon, c=1.5, sigma=0.3)) for horizon in (1e4, 1e12)]
        results = {"rule": [_of_rule(part, setting) for setting in settings]}
    else:
        draws = _of_rounds(part, d)  # type: ignore[arg-type]
    condensed = {name: [*map(_condensed, jax.tree.leaves(x))] for name, x in results.items()}
    return condensed, jnp.stack([draws.mean(axis=0), draws.std(axis=0) / len(draws) ** 0.5])


def _condensed(leaf: Any) -> Array:
    values = jnp.nan_to_num(jnp.ravel(leaf).astype(float), posinf=1e100, neginf=-1e100)
    weights = fixed_uniforms(WEIGHTED_SUMS, values.size) - 0.5
    return jnp.append(jnp.linalg.norm(values), weights @ values)


def _of_function(f: functions.SetFunction) -> dict[str, Any]:
    has, x = f.has_shortcut, jnp.asarray(fixed_uniforms(f.d))
    found: dict[str, Any] = {
        "bound": functions.upper_bound_of(f),
        "best": functions.maximiser_of(f),
    }
    if f.d <= EVERY_SET_UP_TO:
        found["value"] = functions.table_of(f)
    else:
        found["value"] = jax.lax.map(f, fixed_masks(256, f.d), batch_size=16)
    if has.mean:
        found["mean"] = f.mean(x)
    walks = {"mean_gains": (functions.mean_gains_of(f), x)} if has.mean_gains else {}
    if has.local_gains:
        walks["local_gains"] = functions.local_gains_of(f), jnp.round(x)
    for name, (local, p) in walks.items():
        found[name] = gains_along(local, p)
        if local.has_moments:
            found["moments"] = local.moments(local.start(), jnp.array(0))
            found["totals"] = local.total_moments(p, *found[name])
    return found


def _of_noise(noise: Noise, d: int) -> tuple[dict[str, Any], Array]:
    has, values, c = noise.has_shortcut, jnp.linspace(0, 2, 5), jnp.asarray(2.0)

    def masks() -> Array:
        return jnp.asarray(fixed_masks(len(values), d))

    def draw(k: Array) -> Array:
        key = Stream.from_seed(0).child(k).key()
        rewards = noise_calls.sample(noise, key, values, c, masks)
        means = []
        if has.sample_mean:
            means = [noise_calls.sample_mean(noise, key, values, c, 0 * values + 9, masks)]
        return jnp.concatenate([rewards, *means, jnp.abs(rewards - values)])

    found: dict[str, Any] = {"sigma": noise_calls.sub_gaussian(noise, c)}
    found["flags"] = jnp.array([has.unbiased, has.is_normal])
    if has.moments:
        found["moments"] = noise_calls.moments(noise, values, c, masks)
    return found, jax.vmap(draw)(jnp.arange(4096))


def _of_rule(policy: Any, setting: Setting) -> Any:
    """Applies the rule to 64 pairs of gains at up to 8 items, and finds from which τ it stops."""
    of_alpha, of_beta, of_size, of_tau, of_variance = fixed_uniforms(5, 64)
    alpha, beta = (jnp.asarray((2 * x - 1) * 10 ** (-2 * of_size)) for x in (of_alpha, of_beta))
    tau = jnp.asarray(np.ceil(10 ** (6 * of_tau)))
    estimates = GainEstimates(alpha, beta, tau, alpha**2 + of_variance, beta**2 + of_variance)

    def one_item(memory: Any, item: Array) -> tuple[Any, Any]:
        rule = Rule(policy, setting, item, memory)

        def halve(k: Array, log_tau: Array) -> Array:  # Over log τ from 0 to 32.
            stops = rule.stops(estimates._replace(tau=jnp.exp(log_tau)))
            return log_tau + jnp.where(stops, -8.0, 8.0) * 0.5**k

        first_stop = jax.lax.fori_loop(0, 40, halve, 16 + 0 * alpha)
        chances = [rule.probability(estimates, jnp.array(stopped)) for stopped in (False, True)]
        memory = rule.remember(jax.tree.map(lambda x: x[0], estimates))
        return memory, (rule.cap, first_stop, chances, jnp.array(policy.fixed_set))

    items = np.unique(np.linspace(0, setting.d - 1, 8).astype(int))
    return jax.lax.scan(one_item, first_memory(policy, setting), jnp.asarray(items))


def _of_rounds(policy: Policy, d: int) -> Array:
    """Plays 64 runs of 1,024 requests, and sums up each eighth's sets and their lengths."""
    setting = as_arrays(Setting(d, 1000, c=1.5, sigma=0.3))
    weights = jnp.asarray(fixed_uniforms(d) - 0.5)

    def one_request(state: Any, stream: Stream) -> tuple[Any, Array]:
        mask, rounds = calls.ask(policy, stream.key(), state, d)
        reward = 0.5 + weights @ mask / d + 0.3 * stream.child(0).uniform(0)
        extras: Any = {"key": stream.key(), "rounds": 1.0, "gains": lambda: (weights, -weights)}
        state = calls.tell(policy, state, mask, reward, **extras)
        length = 0 if rounds is None else jnp.minimum(rounds, 1000)
        return state, jnp.stack([weights @ mask, length])

    def one_run(k: Array) -> Array:
        run = Stream.from_seed(0).child(k)
        streams = jax.vmap(run.child)(jnp.arange(1024) + 1)
        _, played = jax.lax.scan(one_request, calls.init(policy, setting, run.key()), streams)
        return played.reshape(8, 128, 2).mean(axis=1).ravel()

    return jax.lax.map(one_run, jnp.arange(64))
