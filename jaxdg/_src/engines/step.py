"""The step engine: one round or one request at a time, for any policy, function and noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.interface import Engine, Outcome, Pause, Slice
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.flips import numbers_for_value
from jaxdg._src.functions.local import gains_along, values_along
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.policies import ask_tell
from jaxdg._src.xla.control import (
    batched_like,
    computed_once,
    in_any_lane,
    on_cpu,
    restored,
    resumed,
    select,
)
from jaxdg._src.xla.lanes_last import with_lanes_last
from jaxdg._src.xla.streams import Stream

# The rounds, or the requests, that a GPU plays before the host looks at it again.
_BETWEEN_WAITS, _REQUESTS_BETWEEN_WAITS = 64, 16
_A_ROUND, _A_NUMBER = 5e-8, 2e-9  # Seconds on one CPU core: for a round, and for each number of f.
# A request, and a round with full information, take about so many times as long as a round.
_A_REQUEST, _FOR_ALL_GAINS = 4, 8


class Game:
    """One run's policy and instance, with the random numbers of each round."""

    def __init__(self, stream: Stream, cell: Cell) -> None:
        self.instance, self.policy, self.d = cell.instance, cell.policy, cell.d
        self.asks, self.noise = stream.child(0), stream.child(1)
        self.first = ask_tell.init(cell.policy, cell.setting(), stream.child(2).key())

    def ask(self, t: Array, state: Any) -> tuple[Array, Any]:
        """Returns the set of round t, and how often the policy wants it."""
        mask, rounds = ask_tell.ask(self.policy, self.asks.shifted(t).key(), state, self.d)
        return computed_once(mask), rounds  # Or each of its readers would draw it again.

    def answer(self, t: Array, state: Any, mask: Array, rounds: Any = None) -> tuple[Any, ...]:
        """Plays a set, and returns the next state, the set's value and the reward."""
        instance, noise = self.instance, self.noise.shifted(t)
        value = with_lanes_last(instance.values, mask)
        if rounds is None:
            reward = rewards.draw(instance, noise.key(), value, lambda: mask)
        else:
            reward = rewards.mean_reward(instance, noise, value, mask, rounds)
        return self.tell(t, state, mask, reward, 1.0 if rounds is None else rounds), value, reward

    def tell(self, t: Array, state: Any, mask: Array, reward: Array, rounds: Any) -> Any:
        """Returns the state once the set of round t has earned this mean over so many rounds."""
        key = self.asks.shifted(t).key()
        gains = functools.partial(self._gains, self.noise.shifted(t), mask)
        return ask_tell.tell(self.policy, state, mask, reward, key=key, rounds=rounds, gains=gains)

    def is_forbidden(self, mask: Array) -> Any:
        """Tells whether a set breaks the constraint."""
        constraint = self.instance.constraint
        return bool(constraint) and ~with_lanes_last(constraint.allows, mask)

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
    regret: Array  # In `_rounds`, that of each span between checkpoints. Otherwise the curve.
    least_gap: Array
    breaks_constraint: Any  # Whether any of the sets is not allowed.


class _Saved(NamedTuple):
    """A run so far."""

    rounds: Array  # float[], without those of a request that is not yet answered.
    played: _Played
    drawn: Any  # That request's rewards so far, if they are drawn one by one. Otherwise None.


def _beginning(state: Any, cell: Cell, checkpoints: Array) -> _Saved:
    """Returns a run before its first round, with the policy in this state."""
    zero = jnp.zeros(())
    is_drawn = cell.facts.asks_by_repeat and not cell.instance.facts.noise.mean_in_one_draw
    nothing = _Played(state, jnp.zeros(checkpoints.shape), zero, jnp.array(False))
    return _Saved(zero, nothing, rewards.Drawn.none() if is_drawn else None)


def _rounds(game: Game, checkpoints: Array, first: _Played, saved: _Saved, count: Array) -> _Saved:
    """Plays so many more rounds, or up to the last checkpoint."""
    zero = batched_like(jnp.zeros(()), game.asks.low)
    begun = restored(saved.rounds, checkpoints[-1])
    bounds = jnp.clip(jnp.pad(checkpoints, (1, 0)), begun, begun + count).astype(int)

    def play_span(before: _Played, span: tuple[Array, ...]) -> tuple[_Played, Array]:
        first, end, regret = span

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

        start = (first, before._replace(regret=regret + zero))
        _, after = jax.lax.while_loop(lambda outer: outer[0] < end, play_stride, start)
        return after, after.regret

    def play_spans(played: _Played) -> tuple[_Played, Array]:
        return jax.lax.scan(play_span, played, (bounds[:-1], bounds[1:], saved.played.regret))

    first, so_far = first._replace(regret=zero, least_gap=zero), saved.played._replace(regret=zero)
    last, regrets = resumed(play_spans, first, so_far, has_begun=begun > 0)
    return _Saved(bounds[-1].astype(float), last._replace(regret=regrets), None)


def _requests(
    game: Game, checkpoints: Array, first: _Saved, part: Slice, a_request: float
) -> _Saved:
    """Answers more requests while the work lasts."""
    horizon, instance = checkpoints[-1], game.instance

    def request(_: Array, carry: tuple[Array, _Saved]) -> tuple[Array, _Saved]:
        work, before = carry
        t, (state, curve, least_gap, breaks), drawn = before
        mask, rounds = game.ask(now := t.astype(int), state)
        is_whole = t + rounds <= horizon
        wanted = jnp.where(is_whole, rounds, 0)
        if drawn is None:
            told, value, _ = game.answer(now, state, mask, wanted)
        else:
            value, noise = with_lanes_last(instance.values, mask), game.noise.shifted(now)
            work, drawn = rewards.draw_more(instance, noise, value, mask, wanted, drawn, work)
            told = game.tell(now, state, mask, drawn.total / jnp.maximum(wanted, 1), wanted)
        lost = instance.gap(value)
        curve += lost * jnp.clip(checkpoints - t, 0, rounds)
        least_gap = jnp.minimum(least_gap, jnp.where(t < horizon, lost, 0))
        breaks |= (t < horizon) & game.is_forbidden(mask)
        played = _Played(select(is_whole, told, state), curve, least_gap, breaks)
        after = _Saved(jnp.minimum(t + rounds, horizon), played, first.drawn)
        if drawn is not None:
            after = select(drawn.rounds < wanted, before._replace(drawn=drawn), after)
        return work - a_request, after

    def some_requests(carry: tuple[Array, _Saved]) -> tuple[Array, _Saved]:
        return jax.lax.fori_loop(0, _REQUESTS_BETWEEN_WAITS, request, carry)

    def goes_on(carry: tuple[Array, _Saved]) -> Array:
        work, now = carry
        return (work > 0) & in_any_lane(now.rounds < horizon)  # Later requests change nothing.

    def all_requests(now: _Saved) -> tuple[_Saved, None]:
        _, last = jax.lax.while_loop(goes_on, some_requests, (part.work, now))
        return last, None

    has_begun = part.state.rounds > 0
    if first.drawn is not None:
        has_begun |= part.state.drawn.rounds > 0
    last, _ = resumed(all_requests, first, part.state, in_any_lane(has_begun))
    return last


class Step(Engine):
    """Plays one round, or one request, at a time."""

    name, cpu_lanes, plays_rules = "step", 256, False
    why_slow = "engine 'step' plays one round or request at a time, so a shorter horizon is quicker"

    def blank(self, cell: Cell, checkpoints: Array) -> _Saved:
        state = ask_tell.init(cell.policy, cell.setting(), Stream.from_seed(0).key())
        return jax.tree.map(jnp.zeros_like, _beginning(state, cell, checkpoints))

    def play(self, stream: Stream, cell: Cell, checkpoints: Array, part: Slice) -> Outcome:
        game, horizon, a_round = Game(stream, cell), checkpoints[-1], _seconds_a_round(cell)
        first = _beginning(game.first, cell, checkpoints)
        if cell.facts.asks_by_repeat:
            last = _requests(game, checkpoints, first, part, _A_REQUEST * a_round)
            curve = last.played.regret
        else:
            last = _rounds(
                game, checkpoints, first.played, part.state, jnp.ceil(part.work / a_round)
            )
            curve = jnp.cumsum(last.played.regret)
        is_over, played = ~in_any_lane(last.rounds < horizon), last.played
        key = game.asks.shifted(horizon.astype(int)).key()
        progress = ask_tell.progress(cell.policy, key, played.state, cell.d)
        pause = Pause(last, 1.0 * is_over, last.rounds, not cell.facts.asks_by_repeat)
        breaks = played.breaks_constraint
        return Outcome(progress, curve, played.least_gap, breaks_constraint=breaks, pause=pause)

    def seconds(self, cell: Cell) -> float:
        instance, d, horizon, a_round = cell.instance, cell.d, cell.horizon, _seconds_a_round(cell)
        if not cell.facts.asks_by_repeat:
            return horizon * a_round
        # A policy that repeats is taken to explore as ETCG does: dk sets, T^(2/3) rounds an item.
        drawn = 0 if instance.facts.noise.mean_in_one_draw else horizon ** (2 / 3) * d
        requests = min(horizon, d * (instance.constraint.most_items or d))
        return requests * _A_REQUEST * a_round + drawn * rewards.SECONDS_A_DRAW

    def numbers(self, cell: Cell) -> float:
        return 4 * _numbers_a_value(cell.instance)

    def shares_horizons(self, cell: Cell) -> bool:
        facts = cell.facts
        return facts.asks_by_repeat and facts.commits and cell.instance.facts.noise.mean_in_one_draw


def _seconds_a_round(cell: Cell) -> float:
    """Returns a rough time for one round of one run."""
    plain = _A_ROUND + _A_NUMBER * _numbers_a_value(cell.instance)
    return plain * (_FOR_ALL_GAINS if cell.facts.has_full_information else 1)


def _numbers_a_value(instance: Instance) -> int:
    """Returns about how many numbers the value of an allowed set touches."""
    return numbers_for_value(instance.f, instance.constraint.most_items)
