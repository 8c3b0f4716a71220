"""The policies that DG-ETC is compared with."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.declared import Declared
from jaxdg._src.base.inheritance import overrides
from jaxdg._src.constraints.random_sets import draw_allowed
from jaxdg._src.kernels.constants import etcg_repeats, rgl_blocks
from jaxdg._src.kernels.sampling import sample_sets, toss_fairly
from jaxdg._src.kernels.subsets import draw_subset
from jaxdg._src.policies import balancers, constrained_greedy
from jaxdg._src.policies.base import Policy, Progress, Repeat, Setting, allowed_in
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.xla.control import update_if
from jaxdg._src.xla.streams import Stream


class RGL(DoubleGreedyPolicy):
    """Randomized Greedy Learning (Fourati, Aggarwal, Quinn and Alouini, AISTATS 2023).

    It plays ⌈(T √(25/32 · log T))^(2/3)⌉ blocks on each item, then draws that item once with
    probability α₊ / (α₊ + β₊). It ends on one fixed set, which is its `p`.

    Example:
        >>> dg.predict(dg.Problem(dg.Modular([1.0, -1.0])), dg.RGL(), 1e6).tau.tolist()
        [22100.0, 22100.0]
    """

    _declared = Declared("rgl", commits=True, place=3)
    fixed_set = True

    def max_blocks(self, setting: Setting) -> Array:
        return rgl_blocks(setting.horizon)


class UniformRandom(Policy):
    """Plays a uniformly random set in every round, on `step`. With `max_size`, it has that size.

    Under a constraint it goes through the items in a random order, and takes each that is allowed.
    No item can be added to that set. Under a partition matroid alone all such sets are equally
    likely, and otherwise they need not be. Its `p` is k/d with `max_size`, and NaN under a
    constraint.

    Example:
        >>> dg.sweep(dg.Problem(dg.Table([1, 1])), dg.UniformRandom(), 100, 1)["engine"].item()
        'step'
    """

    _declared = Declared("uniform", place=6)

    def init(self, setting: Setting) -> Array | Setting:
        return jnp.full(setting.d, 0.5) if not allowed_in(setting) else setting

    def ask(self, key: Array, state: Any) -> Array:
        if isinstance(state, Setting) and state.constraint is not None:
            return draw_allowed(
                Stream.of(key), allowed_in(state), state.d, state.max_size or state.d
            )
        if isinstance(state, Setting):
            return draw_subset(Stream.of(key), state.d, state.max_size or state.d)
        d, is_unfair = len(state), jnp.any(jnp.asarray(state) != 0.5)  # A subclass may pass any p.
        fair = toss_fairly(Stream.of(key), d)
        return update_if(is_unfair, lambda _: sample_sets(key, state, d)[0], fair)

    def tell(self, state: Any, mask: Array, reward: Array) -> Any:
        return state

    def read_progress(self, key: Array, state: Any) -> Progress | None:
        has_one_size = isinstance(state, Setting) and state.constraint is None
        if not has_one_size or overrides(self, UniformRandom, "ask"):
            return None
        share = (state.max_size or state.d) / state.d
        return Progress.none(state.d)._replace(p=jnp.full(state.d, share, float))


class _Greedy(NamedTuple):
    chosen: Array  # bool[d]
    left: Array  # int[], additions still to make.
    repeats: Array  # float[]
    trying: Array  # int[], the addition being played.
    leader: Array  # int[], the best addition so far in this pass.
    lead: Array  # float[], its mean reward.


class RETCG(Policy):
    """The RGL paper's baseline: Explore-then-Commit Greedy (Nie et al., UAI 2022), of random size.

    From the empty set, k times, it plays each possible addition m times in a row and keeps the
    best, with m = ⌈(T√(2 log T) / (d + 2dk√(2 log T)))^(2/3)⌉. With Gaussian or Bernoulli rewards a
    run costs about dk draws at any horizon. Its `p` is the set that it ends on, and its τ is 0.

    Args:
        k: The set's size. By default each run draws it once, uniformly from 0 to d, or to the k
            of `ETCG`, whose way of keeping to a constraint it shares. **It does not limit the
            optimum,** which is over all the allowed sets. For the best k items, use `ETCG`.

    Example:
        >>> problem = dg.Problem(dg.Modular([1.0, 3.0, 2.0]))
        >>> dg.sweep(problem, dg.RETCG(k=2), 1e15, seeds=1)["p"].values.ravel().tolist()
        [0.0, 1.0, 1.0]
    """

    _declared = Declared("r-etcg", ("k",), commits=True, place=4)

    def __init__(self, k: int | None = None) -> None:
        self.k = None if k is None else checks.count("k", k, 0)

    def init(self, setting: Setting, *, key: Array) -> Any:  # type: ignore[override]
        d, first = setting.d, jnp.zeros((), int)
        k = jnp.asarray(self._size(setting, key)).astype(int)
        repeats = etcg_repeats(d, k, setting.horizon)
        if setting.constraint is not None:
            return constrained_greedy.init(allowed_in(setting), d, k, repeats)
        chosen, lead = jnp.zeros(d, bool), jnp.array(-jnp.inf)
        return _Greedy(chosen, left=k, repeats=repeats, trying=first, leader=first, lead=lead)

    def _size(self, setting: Setting, key: Array) -> Array | int:
        most = setting.max_size or setting.d
        if self.k is None:
            return jnp.floor(
                Stream.of(key).uniform(0) * (allowed_in(setting).size_bound(setting.d) + 1)
            )
        if self.k > most:
            limit = "" if setting.max_size is None else f", with max_size = {most}"
            raise ValueError(f"RETCG cannot choose k = {self.k} of d = {setting.d} items{limit}")
        return self.k

    def ask(self, key: Array, state: Any) -> Repeat:
        if isinstance(state, constrained_greedy.State):
            return constrained_greedy.ask(state)
        exploring = state.left > 0
        addition = exploring & (jnp.arange(len(state.chosen)) == state.trying)
        return Repeat(state.chosen | addition, jnp.where(exploring, state.repeats, jnp.inf))

    def tell(self, state: Any, mask: Array, reward: Array) -> Any:
        if isinstance(state, constrained_greedy.State):
            return constrained_greedy.tell(state, reward)
        items = jnp.arange(len(mask))
        leader = jnp.where(reward > state.lead, state.trying, state.leader)
        untried = ~state.chosen & (items > state.trying)
        ends = ~untried.any() & (state.left > 0)
        chosen = state.chosen | (ends & (items == leader))
        trying = jnp.argmax(jnp.where(ends, ~chosen, untried))
        lead = jnp.where(ends, -jnp.inf, jnp.maximum(reward, state.lead))
        return _Greedy(chosen, state.left - ends, state.repeats, trying, leader, lead)

    def read_progress(self, key: Array, state: Any) -> Progress:
        if isinstance(state, constrained_greedy.State):
            return constrained_greedy.progress(state)
        done = state.left == 0
        p = jnp.where(state.chosen | done, state.chosen, 0.5)
        return Progress.none(len(p))._replace(p=p, committed=done)


def __getattr__(name: str) -> Any:
    """Finds `Balancer` for the pickles that name this module."""
    if name != "Balancer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return balancers.Balancer
