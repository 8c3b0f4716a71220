"""The step engine: one round or one request at a time, for any policy, function and noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.interface import Engine, Outcome
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.flips import numbers_for_value
from jaxdg._src.functions.local import gains_along, values_along
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.policies import ask_tell
from jaxdg._src.xla.control import batched_like, on_cpu, select
from jaxdg._src.xla.streams import Stream

# The rounds, or the requests, that a GPU plays before the host looks at it again.
_BETWEEN_WAITS, _REQUESTS_BETWEEN_WAITS = 64, 16
# Seconds on one CPU core: for a round, for each number of f, and for one more reward of a request.
_A_ROUND, _A_NUMBER, _A_DRAW = 5e-8, 2e-9, 2e-8
_FOR_ALL_GAINS = 8  # A round with full information takes about so many times as long.


class Game:
    """One run's policy and instance, with the random numbers of each round."""

    def __init__(self, stream: Stream, cell: Cell) -> None:
        self.instance, self.policy, self.d = cell.instance, cell.policy, cell.d
        self.asks, self.noise = stream.child(0), stream.child(1)
        self.first = ask_tell.init(cell.policy, cell.setting(), stream.child(2).key())

    def ask(self, t: Array, state: Any) -> tuple[Array, Any]:
        """Returns the set of round t, and how often the policy wants it."""
        return ask_tell.ask(self.policy, self.asks.shifted(t).key(), state, self.d)

    def answer(self, t: Array, state: Any, mask: Array, rounds: Any = None) -> tuple[Any, ...]:
        """Plays a set, and returns the next state, the set's value and the reward."""
        instance, noise = self.instance, self.noise.shifted(t)
        value = instance.values(mask)
        if rounds is None:
            reward = rewards.draw(instance, noise.key(), value, lambda: mask)
        else:
            reward = rewards.mean_reward(instance, noise, value, mask, rounds)
        rounds = 1.0 if rounds is None else rounds
        key, gains = self.asks.shifted(t).key(), functools.partial(self._gains, noise, mask)
        state = ask_tell.tell(self.policy, state, mask, reward, key=key, rounds=rounds, gains=gains)
        return state, value, reward

    def is_forbidden(self, mask: Array) -> Any:
        """Tells whether a set breaks the constraint."""
        return bool(self.instance.constraint) and ~self.instance.constraint.allows(mask)

    def _gains(self, noise: Stream, mask: Array) -> tuple[Array, Array]:
        """Returns the gains along a set in this round's function: one key serves all its sets."""
        f, items = self.instance.f, jnp.arange(self.d)
        if self.instance.facts.f.fast_path:
            values = values_along(f, 1.0 * mask, *gains_along(local_gains_of(f), mask))
        else:
            values = jax.lax.map(lambda i: f(block_sets(mask, i)), items, batch_size=32).T

        def observe(value: Array, k: Array, item: Array) -> Array:
            return rewards.draw(
                self.instance, noise.key(), value, lambda: block_sets(mask, item)[k]
            )

        each_item = jax.vmap(observe, (0, None, 0))
        return block_gains(jax.vmap(each_item, (0, 0, None))(values, jnp.arange(4), items))


class _Played(NamedTuple):
    """The policy's state after some rounds, with their regret and their least gap."""

    state: Any
    regret: Array
    least_gap: Array
    breaks_constraint: Any = False  # Whether any of the sets is not allowed.


def _rounds(game: Game, checkpoints: Array) -> _Played:
    zero = batched_like(jnp.zeros(()), game.asks.low)

    def play_span(before: _Played, span: tuple[Array, Array]) -> tuple[_Played, Array]:
        first, end = span

        def play_stride(outer: tuple[Array, _Played]) -> tuple[Array, _Played]:
            start, played = outer

            def play_round(k: Array, old: _Played) -> _Played:
                mask, _ = game.ask(t := start + k, old.state)
                state, value, _ = game.answer(t, old.state, mask)
                lost = game.instance.gap(value)
                breaks = old.breaks_constraint | game.is_forbidden(mask)
                new = _Played(state, old.regret + lost, jnp.minimum(old.least_gap, lost), breaks)
                return select(on_cpu() | (t < end), new, old)

            count = jnp.where(on_cpu(), end - first, _BETWEEN_WAITS)
            return start + count, jax.lax.fori_loop(0, count, play_round, played)

        start = (first, before._replace(regret=zero))
        _, after = jax.lax.while_loop(lambda outer: outer[0] < end, play_stride, start)
        return after, after.regret

    ends = checkpoints.astype(int)
    spans = (jnp.pad(ends[:-1], (1, 0)), ends)
    last, regrets = jax.lax.scan(play_span, _Played(game.first, zero, zero), spans)
    return last._replace(regret=jnp.cumsum(regrets))


def _requests(game: Game, checkpoints: Array) -> _Played:
    horizon = checkpoints[-1]

    def request(_: Array, before: tuple[Array, _Played]) -> tuple[Array, _Played]:
        t, (state, curve, least_gap, breaks) = before
        mask, rounds = game.ask(t.astype(int), state)
        is_whole = t + rounds <= horizon
        told, value, _ = game.answer(t.astype(int), state, mask, jnp.where(is_whole, rounds, 0))
        lost = game.instance.gap(value)
        curve += lost * jnp.clip(checkpoints - t, 0, rounds)
        least_gap = jnp.minimum(least_gap, jnp.where(t < horizon, lost, 0))
        breaks |= (t < horizon) & game.is_forbidden(mask)
        after = _Played(select(is_whole, told, state), curve, least_gap, breaks)
        return jnp.minimum(t + rounds, horizon), after

    def some_requests(before: tuple[Array, _Played]) -> tuple[Array, _Played]:
        return jax.lax.fori_loop(0, _REQUESTS_BETWEEN_WAITS, request, before)

    zero = jnp.zeros(())
    start = (zero, _Played(game.first, jnp.zeros_like(checkpoints), zero))
    _, played = jax.lax.while_loop(lambda before: before[0] < horizon, some_requests, start)
    return played


class Step(Engine):
    """Plays one round, or one request, at a time."""

    name, cpu_lanes, plays_rules = "step", 256, False

    def play(self, stream: Stream, cell: Cell, checkpoints: Array) -> Outcome:
        game = Game(stream, cell)
        played = (_requests if cell.facts.asks_by_repeat else _rounds)(game, checkpoints)
        key = game.asks.shifted(checkpoints[-1].astype(int)).key()
        progress = ask_tell.progress(cell.policy, key, played.state, cell.d)
        breaks = played.breaks_constraint
        return Outcome(progress, played.regret, played.least_gap, breaks_constraint=breaks)

    def seconds(self, cell: Cell) -> float:
        instance, d, horizon = cell.instance, cell.d, cell.horizon
        a_round = _A_ROUND + _A_NUMBER * _numbers_a_value(instance)
        if not cell.facts.asks_by_repeat:
            return horizon * a_round * (_FOR_ALL_GAINS if cell.facts.has_full_information else 1)
        # A policy that repeats is taken to explore as ETCG does: dk sets, T^(2/3) rounds an item.
        drawing = 0 if instance.facts.noise.mean_in_one_draw else _A_DRAW * horizon ** (2 / 3) * d
        return min(horizon, d * (instance.constraint.most_items or d)) * 4 * a_round + drawing

    def numbers(self, cell: Cell) -> float:
        return 4 * _numbers_a_value(cell.instance)


def _numbers_a_value(instance: Instance) -> int:
    """Returns about how many numbers the value of an allowed set touches."""
    return numbers_for_value(instance.f, instance.constraint.most_items)
