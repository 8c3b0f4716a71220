"""Runs a user's code on inputs that never change, and condenses the results.

Results that differ show an edit where digests cannot be compared, as under another JAX. Results
that agree prove nothing, except for a function that is run on every set. Stores hold these results,
so neither the inputs nor the names and order of the outputs may change. That is the only reason for
the exact numbers here: each was free to choose, within what its comment says.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.functions import base as functions
from jaxdg._src.functions.local import gains_along
from jaxdg._src.kernels.bisection import bisect
from jaxdg._src.noises import draws
from jaxdg._src.noises.base import Noise
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy, Setting, setting_for
from jaxdg._src.policies.double_greedy import plays_blocks, rules_of
from jaxdg._src.policies.rule import GainEstimates
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

EVERY_SET_UP_TO = 16  # A function with no more items is run on all its sets.
WEIGHTED_SUMS = 8  # Each result is kept as its norm and this many sums.
_FOR_INFINITY = 1e100  # Its square is still finite, for the norm.

# Counts, each small enough that the whole takes a fraction of a second.
_SETS, _SETS_AT_ONCE = 256, 16  # For a larger function.
_NOISE_VALUES, _NOISE_DRAWS = 5, 4096  # The means' errors are then 1/64 of the noise's spread.
_GAIN_PAIRS, _RULE_ITEMS = 64, 8
_RUNS, _STRETCHES, _REQUESTS_A_STRETCH = 64, 8, 128

# Neither 0 nor 1, so that a lost factor or power shows.
_C, _SIGMA, _NOISE_C, _MEAN_OF_ROUNDS = 1.5, 0.3, 2.0, 9
_RULE_HORIZONS = (1e4, 1e12)  # Most items reach the cap at the first, and few at the second.
_POLICY_HORIZON = 1000  # The requests reach its end.
_GAIN_DECADES, _TAU_DECADES = 2, 6  # Gains run from 0.01 to 1, and τ from 1 to a million.
_LARGEST_LOG_TAU, _HALVINGS = 32.0, 40  # They place a stop up to τ = 8e13, to 10 digits.


def fixed_uniforms(*shape: int) -> np.ndarray:
    """Returns numbers in (0, 1) that look random, from a stream that NumPy keeps for good."""
    return np.random.RandomState(0).random_sample(shape)


def fixed_masks(count: int, d: int) -> np.ndarray:
    """Returns bool[count, d], from the empty set to the full one."""
    return fixed_uniforms(count, d) < np.linspace(0, 1, count)[:, None]


@cached_jit
def run_on_fixed_inputs(part: Module, actions: ActionSet) -> tuple[dict[str, Any], Array]:
    """Returns each certain result condensed, and the random ones' means and standard errors."""
    part, results, drawn = as_arrays(part), {}, jnp.zeros((2, 0))
    if isinstance(part, functions.SetFunction):
        results = _of_function(part)
    elif isinstance(part, Noise):
        results, drawn = _of_noise(part, actions.d)
    elif isinstance(part, Constraint):
        results = {"allows": _of_constraint(part, actions.d)}
    elif plays_blocks(part):  # type: ignore[arg-type]
        settings = [as_arrays(setting_for(actions, x, _C, _SIGMA)) for x in _RULE_HORIZONS]
        results = {"rule": [_of_rule(part, setting) for setting in settings]}
    else:
        drawn = _of_rounds(part, actions)  # type: ignore[arg-type]
    condensed = {name: [*map(_condensed, jax.tree.leaves(x))] for name, x in results.items()}
    return condensed, jnp.stack([drawn.mean(axis=0), drawn.std(axis=0) / len(drawn) ** 0.5])


def _condensed(leaf: Any) -> Array:
    """Returns an array's norm, and some sums of its entries with fixed weights."""
    values = jnp.ravel(leaf).astype(float)
    values = jnp.nan_to_num(values, posinf=_FOR_INFINITY, neginf=-_FOR_INFINITY)
    weights = fixed_uniforms(WEIGHTED_SUMS, values.size) - 0.5
    return jnp.append(jnp.linalg.norm(values), weights @ values)


def _of_function(f: functions.SetFunction) -> dict[str, Any]:
    """Returns a function's values, and what each of its shortcuts gives, on fixed inputs."""
    has, x = f.has_shortcut, jnp.asarray(fixed_uniforms(f.d))
    found: dict[str, Any] = {
        "bound": functions.upper_bound_of(f),
        "best": functions.maximiser_of(f),
    }
    if f.d <= EVERY_SET_UP_TO:
        found["value"] = functions.table_of(f)
    else:
        found["value"] = jax.lax.map(f, fixed_masks(_SETS, f.d), batch_size=_SETS_AT_ONCE)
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
    """Returns what a noise states of itself, and statistics of its draws, on fixed inputs."""
    has, c = noise.has_shortcut, jnp.asarray(_NOISE_C)
    values = jnp.linspace(0, _NOISE_C, _NOISE_VALUES)

    def masks() -> Array:
        return jnp.asarray(fixed_masks(len(values), d))

    def draw(k: Array) -> Array:
        key = Stream.from_seed(0).child(k).key()
        rewards = draws.sample(noise, key, values, c, masks)
        means = []
        if has.sample_mean:
            rounds = jnp.full_like(values, _MEAN_OF_ROUNDS)
            means = [draws.sample_mean(noise, key, values, c, rounds, masks)]
        return jnp.concatenate([rewards, *means, jnp.abs(rewards - values)])

    found: dict[str, Any] = {"sigma": draws.sub_gaussian(noise, c)}
    found["flags"] = jnp.array([has.unbiased, has.is_normal])
    if has.moments:
        found["moments"] = draws.moments(noise, values, c, masks)
    return found, jax.vmap(draw)(jnp.arange(_NOISE_DRAWS))


def _of_constraint(constraint: Constraint, d: int) -> Array:
    """Tells which sets a constraint allows: of them all, or of some with sizes from 1 to d."""
    if d <= EVERY_SET_UP_TO:
        masks = np.arange(1 << d)[:, None] >> np.arange(d) & 1 == 1
    else:
        masks = fixed_uniforms(_SETS, d) < np.geomspace(1 / d, 1, _SETS)[:, None]
    return AllowedSets(constraint=constraint).allows(jnp.asarray(masks))


def _of_rule(policy: Any, setting: Setting) -> Any:
    """Applies the rule to pairs of gains at a few items, and finds from which τ it stops."""
    of_alpha, of_beta, of_size, of_tau, of_variance = fixed_uniforms(5, _GAIN_PAIRS)
    size = 10 ** (-_GAIN_DECADES * of_size)
    alpha, beta = (jnp.asarray((2 * x - 1) * size) for x in (of_alpha, of_beta))
    tau = jnp.asarray(np.ceil(10 ** (_TAU_DECADES * of_tau)))
    estimates = GainEstimates(alpha, beta, tau, alpha**2 + of_variance, beta**2 + of_variance)
    rules = rules_of(policy, setting)

    def one_item(memory: Any, item: Array) -> tuple[Any, Any]:
        rule = rules.at(item, memory)

        def stops(log_tau: Array) -> Array:
            return rule.stops(estimates._replace(tau=jnp.exp(log_tau)))

        low, high = bisect(stops, 0 * tau, 0 * tau + _LARGEST_LOG_TAU, _HALVINGS)
        first_stop = (low + high) / 2
        chances = [rule.probability(estimates, jnp.array(stopped)) for stopped in (False, True)]
        memory = rule.remember(jax.tree.map(lambda x: x[0], estimates))
        return memory, (rule.cap, first_stop, chances, jnp.array(policy.fixed_set))

    items = np.unique(np.linspace(0, setting.d - 1, _RULE_ITEMS).astype(int))
    return jax.lax.scan(one_item, rules.first_memory(), jnp.asarray(items))


def _of_rounds(policy: Policy, actions: ActionSet) -> Array:
    """Plays some runs, and sums up the sets of each stretch of requests, and their lengths."""
    d, setting = actions.d, as_arrays(setting_for(actions, _POLICY_HORIZON, _C, _SIGMA))
    weights = jnp.asarray(fixed_uniforms(d) - 0.5)

    def one_request(state: Any, stream: Stream) -> tuple[Any, Array]:
        mask, rounds = ask_tell.ask(policy, stream.key(), state, d)
        reward = 0.5 + weights @ mask / d + _SIGMA * stream.child(0).uniform(0)
        extras: Any = {"key": stream.key(), "rounds": 1.0, "gains": lambda: (weights, -weights)}
        state = ask_tell.tell(policy, state, mask, reward, **extras)
        length = 0 if rounds is None else jnp.minimum(rounds, _POLICY_HORIZON)
        return state, jnp.stack([weights @ mask, length])

    def one_run(k: Array) -> Array:
        run = Stream.from_seed(0).child(k)
        streams = jax.vmap(run.child)(jnp.arange(_STRETCHES * _REQUESTS_A_STRETCH) + 1)
        _, played = jax.lax.scan(one_request, ask_tell.init(policy, setting, run.key()), streams)
        return played.reshape(_STRETCHES, _REQUESTS_A_STRETCH, -1).mean(axis=1).ravel()

    return jax.lax.map(one_run, jnp.arange(_RUNS))
