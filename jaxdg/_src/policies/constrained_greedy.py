"""ETCG under a constraint, where it tries only the additions that are allowed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.policies.base import Progress, Repeat
from jaxdg._src.xla.control import select, update_if

_NO_ITEM = -1  # In place of an addition, it stands for the chosen set alone.


class Tried(NamedTuple):
    """An addition that was played."""

    item: Array  # int[]
    reward: Array  # float[], its mean.
    score: Array  # float[], what it is ranked by.

    @classmethod
    def nothing(cls) -> "Tried":
        """Returns what any addition is better than."""
        return cls(jnp.array(_NO_ITEM), jnp.array(-jnp.inf), jnp.array(-jnp.inf))

    def or_better(self, other: "Tried") -> "Tried":
        """Returns the one with the higher score. This one wins a tie."""
        return select((other.score > self.score) | (self.item == _NO_ITEM), other, self)


class State(NamedTuple):
    """A greedy search in passes, each of which plays every allowed addition and keeps the best."""

    allowed: AllowedSets
    chosen: Array  # bool[d]
    reward: Array  # float[], the chosen set's mean reward, when it was played.
    left: Array  # int[], the most additions still to make.
    repeats: Array  # float[], how often each set is played.
    untried: Array  # bool[d], the additions that this pass has yet to play.
    needs_reward: Array  # bool[], whether the empty set is yet to be played, to work out gains.
    leader: Tried  # The best addition so far in this pass.
    best_single: Tried  # The item that earned most alone.

    @property
    def trying(self) -> Array:
        """The addition to play next, int[]."""
        return jnp.where(self.untried.any() & ~self.needs_reward, self.untried.argmax(), _NO_ITEM)


def init(allowed: AllowedSets, d: int, k: Array, repeats: Array) -> State:
    """Returns the state before a search for up to k items."""
    nothing = jnp.zeros(d, bool)
    return State(
        allowed,
        chosen=nothing,
        reward=jnp.zeros(()),
        left=k,
        repeats=repeats,
        untried=allowed.additions(nothing) & (k > 0),
        needs_reward=jnp.array(allowed.prices() is not None),
        leader=Tried.nothing(),
        best_single=Tried.nothing(),
    )


def ask(state: State) -> Repeat:
    """Returns the next set to try, or the one to play for ever."""
    mask = state.chosen | (jnp.arange(len(state.chosen)) == state.trying)
    return Repeat(mask, jnp.where(state.untried.any(), state.repeats, jnp.inf))


def tell(state: State, reward: Array) -> State:
    """Notes the mean reward of the set that `ask` gave, and ends the pass if that was its last."""
    item, prices = state.trying, state.allowed.prices()
    score = reward
    if prices is not None:
        score = (reward - state.reward) / look_up(prices, jnp.maximum(item, 0))
    as_single = state.best_single.or_better(Tried(item, reward, score=reward))
    after_addition = state._replace(
        untried=state.untried & (jnp.arange(len(state.chosen)) != item),
        leader=state.leader.or_better(Tried(item, reward, score)),
        best_single=select(state.chosen.any(), state.best_single, as_single),
    )
    after_chosen = state._replace(reward=reward, needs_reward=jnp.array(False))
    state = select(item == _NO_ITEM, after_chosen, after_addition)
    return update_if((item != _NO_ITEM) & ~state.untried.any(), _after_pass, state)


def _after_pass(state: State) -> State:
    """Keeps a pass's best addition, and starts the next pass or else settles on a set."""
    items, leader = jnp.arange(len(state.chosen)), state.leader
    chosen: Any = state.chosen | (items == leader.item)
    untried = state.allowed.additions(chosen) & (state.left > 1)
    if state.allowed.prices() is not None:
        is_beaten = ~untried.any() & (state.best_single.reward > leader.reward)
        chosen = jnp.where(is_beaten, items == state.best_single.item, chosen)
    return state._replace(
        chosen=chosen,
        reward=leader.reward,
        left=state.left - 1,
        untried=untried,
        leader=Tried.nothing(),
    )


def progress(state: State) -> Progress:
    """Returns the set once it is settled. Until then a single item may still replace it."""
    is_over, undecided = ~state.untried.any(), Progress.none(len(state.chosen))
    is_kept = state.chosen & (state.allowed.prices() is None)
    p = jnp.where(is_over | is_kept, state.chosen, undecided.p)
    return undecided._replace(p=p, committed=is_over)
