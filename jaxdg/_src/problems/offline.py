"""Offline maximisation, which sees exact values: Double Greedy (Algorithm 1), and annealing."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.precision import as_arrays, in_x64
from jaxdg._src.functions.base import SetFunction, local_gains_of
from jaxdg._src.functions.flips import BestSet, flip_gains, no_set, numbers_for_flips
from jaxdg._src.functions.local import LocalGains
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.kernels.update import greedy_probability
from jaxdg._src.xla.control import select
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.slices import in_slices
from jaxdg._src.xla.streams import Stream

T = TypeVar("T")
_TO_AVOID = "it is looking for the best set, and does less if given the optimum"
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
    decide = functools.partial(_decide, local, stream)
    _, mask = jax.lax.scan(decide, local.start(), jnp.arange(f.d))
    return Solution(mask, f(mask), jnp.asarray(1 / 3 if stream is None else 1 / 2))


def _decide(local: LocalGains, stream: Stream | None, memo: Any, item: Array) -> tuple[Any, Array]:
    """Takes or leaves one item as Algorithm 1 does, and returns the next memo and the choice."""
    alpha, beta = local.gains(memo, item)
    if stream is None:
        takes = alpha >= beta
    else:
        takes = stream.uniform(item) < greedy_probability(alpha, beta)
    return local.settle(memo, item, takes), takes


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
    lanes = max(1, min(repeats, 4096, _NUMBERS_AT_ONCE // f.numbers_touched()))
    runs = with_code_digest(f), Stream.of(key), np.arange(lanes), repeats
    with waiting.announced("Solving"):
        mask, value = in_slices(_more_runs, runs, no_set(f.d), -(-repeats // lanes))
    return Solution(mask, value, jnp.asarray(max(share, 0.0)))


def _more_runs(runs: Any, best: BestSet, start: Array, stop: Array) -> BestSet:
    """Makes some groups of runs of randomised Double Greedy, and returns the best set so far."""
    f, stream, lanes, repeats = runs

    def improve(group: Array, best: BestSet) -> BestSet:
        indices = jnp.minimum(group * len(lanes) + lanes, repeats - 1)
        found = jax.vmap(lambda k: run_double_greedy(f, stream.child(k)))(indices)
        return best.or_better(found.mask, found.value)

    return jax.lax.fori_loop(start, stop, improve, best)


def search(f: SetFunction, *, is_only_a_check: bool = False) -> tuple[Any, Any]:
    """Returns the least value and the best set met by Double Greedy and annealing from there.

    The search is seeded, so the same function always gets the same answer. A check of a given
    optimum gets less time: for a dear function, one run of Double Greedy.
    """
    budget = _CHECK_BUDGET if is_only_a_check else _BUDGET
    sweeps = int(min(_SWEEPS, budget / (_CHAINS * numbers_for_flips(f, f.has_shortcut.mean))))
    anneals = sweeps >= _FEWEST_SWEEPS or not is_only_a_check
    chains = _CHAINS if anneals else 1
    memo = jax.eval_shape(lambda f: local_gains_of(as_arrays(f)).start(), f)
    memos = jax.tree.map(lambda x: np.zeros((chains, *x.shape), x.dtype), memo)
    empty = memos, np.zeros((chains, f.d), bool)
    numbers_an_item = 4 * chains * f.numbers_touched()  # Its gains take up to four evaluations.
    _, masks = in_slices(_more_items, f, empty, f.d, _TO_AVOID, numbers_an_item)
    least = np.inf
    if anneals:
        sweeps, zeros = max(sweeps, _FEWEST_SWEEPS), np.zeros(chains)
        start = _Chain(masks, BestSet(masks, zeros), zeros, zeros)
        end = in_slices(_more_sweeps, (f, sweeps), start, sweeps, _TO_AVOID)
        masks, least = end.best.mask, end.least
    return _extremes(f, masks, least, skip_optimisation=True)


def _for_each_chain(work: Callable[[Stream, T], T], states: T) -> T:
    """Applies some work to each chain's state, with the chain's own stream."""
    chains = jnp.arange(len(jax.tree.leaves(states)[-1]))
    return jax.vmap(lambda k, state: work(Stream.from_seed(0).child(k), state))(chains, states)


def _more_items(f: SetFunction, states: Any, start: Array, stop: Array) -> Any:
    """Takes each chain's run of Double Greedy, as its memo and its set, through some more items."""
    local = local_gains_of(as_arrays(f))

    def chain(stream: Stream, state: tuple[Any, Array]) -> tuple[Any, Array]:
        def decide(item: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            memo, mask = state
            memo, takes = _decide(local, stream.child(0), memo, item)
            return memo, jax.lax.dynamic_update_index_in_dim(mask, takes, item, 0)

        memo, mask = state
        return jax.lax.fori_loop(
            start, stop, decide, (select(start == 0, local.start(), memo), mask)
        )

    return _for_each_chain(chain, states)


class _Chain(NamedTuple):
    """One chain of annealing."""

    mask: Any
    best: BestSet
    least: Any  # Of the values that it has met.
    hottest: Any  # Its first temperature.


def _more_sweeps(annealing: Any, chains: _Chain, start: Array, stop: Array) -> _Chain:
    """Anneals each chain for some more of its sweeps. At the start, only its mask has a meaning."""
    f, sweeps = as_arrays(annealing)
    items, by_slope = jnp.arange(f.d), f.has_shortcut.mean

    def begin(chain: _Chain) -> _Chain:
        value, gains = f(chain.mask), flip_gains(f, chain.mask, by_slope)
        return _Chain(chain.mask, BestSet(chain.mask, value), value, 0.2 * jnp.abs(gains).mean())

    def anneal(stream: Stream, chain: _Chain) -> _Chain:
        def sweep(k: Array, chain: _Chain) -> _Chain:
            # Only some items may flip at once, as neighbours that flip together undo each other.
            turn, uniform = stream.child(k + 1).uniform_pair(items)
            temperature = chain.hottest * jnp.maximum(1 - 1.1 * k / sweeps, 0)
            is_accepted = flip_gains(f, chain.mask, by_slope) >= temperature * jnp.log(uniform)
            value = f(mask := chain.mask ^ ((turn < 0.25) & is_accepted))
            best = chain.best.or_better(mask[None], value[None])
            return _Chain(mask, best, jnp.minimum(chain.least, value), chain.hottest)

        return jax.lax.fori_loop(
            start, stop, sweep, jax.lax.cond(start == 0, begin, lambda x: x, chain)
        )

    return _for_each_chain(anneal, chains)


@cached_jit
def _extremes(f: SetFunction, masks: Array, least: Any) -> tuple[Array, Array]:
    """Returns the least value and the best set, with the empty and the full set counted in."""
    sets = jnp.vstack([masks, jnp.zeros(f.d, bool), jnp.ones(f.d, bool)])
    values = as_arrays(f)(sets)
    return jnp.append(least, values).min(), sets[values.argmax()]
