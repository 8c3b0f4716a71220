"""Offline maximisation, which sees exact values: Double Greedy (Algorithm 1), and annealing."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import as_arrays, in_x64
from jaxdg._src.functions.base import SetFunction, local_gains_of
from jaxdg._src.functions.flips import flip_gains, numbers_for_flips
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.kernels.update import greedy_probability
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

MAX_REPEATS = 10**7
_NUMBERS_AT_ONCE = 1 << 22
_CHAINS = 8
_SWEEPS, _FEWEST_SWEEPS = 1500, 20
_BUDGET, _CHECK_BUDGET = 2e9, 5e7  # Numbers touched, over all sweeps and chains.


class Solution(NamedTuple):
    """A set found offline.

    Attributes:
        mask: bool[d], the set.
        value: float[], f of the set.
        guarantee: float[], the share of the optimum that it is proved to reach if f is submodular.

    Example:
        >>> dg.double_greedy(dg.Modular([2.0, -1.0])).value.item()
        3.0
    """

    mask: Array
    value: Array
    guarantee: Array


@in_x64
def double_greedy(f: SetFunction, key: Array | None = None) -> Solution:
    """Double Greedy, Algorithm 1 (Buchbinder, Feldman, Naor and Schwartz, FOCS 2012).

    Args:
        f: The function.
        key: A JAX key, for the randomised algorithm, which reaches ½ of the optimum on average.
            Without one, an item is taken when α ≥ β, which always reaches ⅓.

    Example:
        >>> dg.double_greedy(dg.Modular([2.0, -1.0, 3.0])).mask.tolist()
        [True, False, True]
    """
    checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
    return run_double_greedy(with_code_digest(f), None if key is None else Stream.of(key))


@jax.jit
def run_double_greedy(f: SetFunction, stream: Stream | None) -> Solution:
    """Runs Algorithm 1 on a checked function."""
    f = as_arrays(f)
    local = local_gains_of(jax.lax.stop_gradient(f))

    def decide(memo: Any, item: Array) -> tuple[Any, Array]:
        alpha, beta = local.gains(memo, item)
        if stream is None:
            takes = alpha >= beta
        else:
            takes = stream.uniform(item) < greedy_probability(alpha, beta)
        return local.settle(memo, item, takes), takes

    mask = jax.lax.scan(decide, local.start(), jnp.arange(f.d))[1]
    return Solution(mask, f(mask), jnp.asarray(1 / 3 if stream is None else 1 / 2))


@in_x64
def solve(f: SetFunction, key: Array, repeats: int = 1024, delta: float = 0.01) -> Solution:
    """Returns the best of many runs of randomised Double Greedy, vmapped.

    With probability 1 - δ it exceeds (½ - log(1/δ) / repeats) of the optimum, as the paper proves
    for repeats > 2 log(1/δ). That share is the result's `guarantee`, or 0 with too few repeats.

    Args:
        f: The function.
        key: A JAX key.
        repeats: The number of runs.
        delta: The chance that the guarantee may fail, in (0, 1].

    Example:
        >>> best = dg.solve(dg.Table([0, 1, 2, 0.5]), jax.random.key(0))
        >>> best.mask.tolist(), round(float(best.guarantee), 4)
        ([False, True], 0.4955)
    """
    checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
    repeats = checks.count("repeats", repeats, 1, MAX_REPEATS)
    share = 0.5 + math.log(checks.real("delta", delta, 0, 1, above=True)) / repeats
    with waiting.announced("Solving"):
        mask, value = jax.block_until_ready(_best_of(with_code_digest(f), Stream.of(key), repeats))
    return Solution(mask, value, jnp.asarray(max(share, 0.0)))


@functools.partial(cached_jit, static_argnums=2)
def _best_of(f: SetFunction, stream: Stream, repeats: int) -> tuple[Array, Array]:
    """Returns the best set of so many runs of randomised Double Greedy, and its value."""
    lanes = max(1, min(repeats, 4096, _NUMBERS_AT_ONCE // f.numbers_touched()))

    def improve(group: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        indices = jnp.minimum(group * lanes + jnp.arange(lanes), repeats - 1)
        runs = jax.vmap(lambda k: run_double_greedy(f, stream.child(k)))(indices)
        top = jnp.argmax(runs.value)
        better = ~(runs.value[top] <= best[1])  # A NaN wins, so that it is seen.
        return jnp.where(better, runs.mask[top], best[0]), jnp.maximum(runs.value[top], best[1])

    start = (jnp.zeros(f.d, bool), jnp.asarray(-jnp.inf, float))
    return jax.lax.fori_loop(0, -(-repeats // lanes), improve, start)


def search(f: SetFunction, *, is_only_a_check: bool = False) -> tuple[Array, Array]:
    """Returns the least value and the best set met by Double Greedy and annealing from there.

    The search is seeded, so the same function always gets the same answer. A check of a given
    optimum gets less time: for a dear function, one run of Double Greedy.
    """
    return _search(f, _CHECK_BUDGET if is_only_a_check else _BUDGET, not is_only_a_check)


@functools.partial(cached_jit, static_argnums=(1, 2))
def _search(f: SetFunction, budget: float, must_anneal: bool) -> tuple[Array, Array]:
    f = as_arrays(f)
    items = jnp.arange(f.d)
    work = numbers_for_flips(f, by_slope := f.has_shortcut.mean)
    sweeps = int(min(_SWEEPS, budget / (_CHAINS * work)))
    anneals = sweeps >= _FEWEST_SWEEPS or must_anneal
    sweeps = max(sweeps, _FEWEST_SWEEPS)

    def chain(stream: Stream) -> tuple[Array, Array, Array]:
        start = run_double_greedy(f, stream.child(0))
        if not anneals:
            return start.mask, start.value, start.value
        hottest = 0.2 * jnp.abs(flip_gains(f, start.mask, by_slope)).mean()

        def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # Only some items may flip at once, as neighbours that flip together undo each other.
            mask, best, least, most = state
            turn, uniform = stream.child(k + 1).uniform_pair(items)
            temperature = hottest * jnp.maximum(1 - 1.1 * k / sweeps, 0)
            mask ^= (turn < 0.25) & (
                flip_gains(f, mask, by_slope) >= temperature * jnp.log(uniform)
            )
            value = f(mask)
            best = jnp.where(value > most, mask, best)
            return mask, best, jnp.minimum(least, value), jnp.maximum(most, value)

        state = (start.mask, start.mask, start.value, start.value)
        return jax.lax.fori_loop(0, sweeps, sweep, state)[1:]

    root, ends = Stream.from_seed(0), jnp.stack([items < 0, items >= 0])
    best, least, most = jax.vmap(lambda k: chain(root.child(k)))(
        jnp.arange(_CHAINS if anneals else 1)
    )
    values = f(ends)
    sets, highest = jnp.vstack([best, ends]), jnp.append(most, values)
    return jnp.append(least, values).min(), sets[highest.argmax()]
